"""From an LPV model to a proven control law: the families of LMIs, and the routes that solve them."""
