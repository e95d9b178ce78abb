"""Rigorous checks of a finished design. Nothing here calls a solver or trusts a rounded number."""
