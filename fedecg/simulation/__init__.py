"""Whole runs on one machine or many: planning, training, scoring, the run folder, and sweeps."""
