"""Attacks on a simulation of the audit's own, which measure what a server can learn.

Attacks read only the server's view: one client's upload, or the unmasked sum. Intervals come from
resampling targets, or patients for membership and accuracy. An attack on one round gives that round
the whole ε, which is as much as a full run can reveal.

Gradient matching, the attack on rhythm features and the curves against ε need windows of one lead,
and the synthetic cohorts need `rhythm`. Elsewhere they are left out, and the page says so. With
leads, a trace is all leads together, and reconstruction cuts a client to 640 windows. With several
findings, macro-AUC stands for accuracy. Patients' gradients are sent only in the main private run.
"""
