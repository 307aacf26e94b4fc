"""Real sites and their coordinator, as the nodes of a Flower SuperLink."""
