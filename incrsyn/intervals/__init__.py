"""Proven bounds, and proofs of smoothness, for any expression on a region. It knows no plant."""
