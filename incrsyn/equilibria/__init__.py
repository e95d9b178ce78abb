"""Equilibria of a set of equations, for constant inputs. It knows no plant, only the equations."""
