"""Figures, as PNG bytes. They use no pyplot and so need no display."""
