"""The formats of wearables that do not export a table."""
