"""The formats of ECG carts and Holter recorders. The fields about the patient are never kept."""
