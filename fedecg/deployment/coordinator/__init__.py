"""The coordinator of real sites: `fedecg serve`."""
