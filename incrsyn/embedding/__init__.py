"""The plant's Jacobian as an LPV model: scheduling variables, their ranges and polytopes."""
