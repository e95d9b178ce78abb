"""From an LPV model to a proven `Design`, or to the reason why there is none."""
