"""Wires a spec's blocks into the paper's generalized plant: filters, sampling and inserted filters."""
