"""Figures, as PNG bytes. They use no pyplot and so need no display, and they ignore the user's matplotlib settings."""

import os
from importlib import import_module

# matplotlib refuses to load if this names a backend that is not installed, as it may in a shell started by Jupyter.
_backend = os.environ.pop("MPLBACKEND", None)
try:
    import_module("matplotlib")
finally:
    if _backend is not None:
        os.environ["MPLBACKEND"] = _backend
