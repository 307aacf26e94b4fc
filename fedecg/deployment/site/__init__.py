"""A real site: `fedecg join`."""
