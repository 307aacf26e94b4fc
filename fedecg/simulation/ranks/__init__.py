"""`simulate` and `sweep` under torchrun. Rank 0 leads, and the others follow.

In `simulate`, rank 0 runs the server, its share of the clients and any baseline of one client. It
alone reads the data, and sends each rank its own clients' windows, which wait in `TMPDIR` if they
have leads. Ranks keep their clients' memories in `--out`. In `sweep`, every rank reads the data at
the same path, and writes the folders of its own runs. The cache need not be shared.

By default a machine's ranks divide its cores, and take one GPU each while those last. A machine
that is silent for two minutes counts as killed. If input is at fault on any rank, rank 0 prints one
message and all exit with status 2, to which torchrun adds its own report and status 1.
"""
