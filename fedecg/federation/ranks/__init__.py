"""A Grid over the ranks of a torchrun job. Only bytes cross, and none of them are unpickled."""
