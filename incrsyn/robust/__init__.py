"""Designs for uncertain parameters, unmeasured states and a chosen order: a local search, then a convex analysis."""
