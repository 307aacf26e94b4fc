"""Masking for other people's Flower apps. `fedecg.flower` is its public face."""
