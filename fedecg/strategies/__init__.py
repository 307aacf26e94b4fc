"""Federated optimisation on flat vectors: a client's half and a server's, with no Flower."""
