"""Objectives as LMIs, their scaling, the solvers, and the search for the least gamma. It knows only matrices."""
