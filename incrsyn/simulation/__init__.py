"""Runs of the true nonlinear loop, and their metrics."""
