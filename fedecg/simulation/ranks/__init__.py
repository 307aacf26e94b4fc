"""`simulate` and `sweep` under torchrun. Rank 0 leads, and the others follow."""
