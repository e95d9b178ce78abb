"""Certified incremental LPV controllers for nonlinear plants.

The names in `__all__` are the public API. Each is imported on first use, so that `incrsyn --help` loads no
numerical library and running a stored controller loads no solver.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from incrsyn.controller import Controller
    from incrsyn.controller_file.document import save_controller
    from incrsyn.controller_file.robust_verification import RobustVerification, verify_robust
    from incrsyn.controller_file.verification import Verification, load_controller, verify
    from incrsyn.errors import GuaranteeError, IncrsynError, InfeasibleError, InputError, SolverError
    from incrsyn.export.c import export_c
    from incrsyn.export.fmu import export_fmu
    from incrsyn.export.python_control import to_control
    from incrsyn.pipeline import Analysis, analyze, synthesize
    from incrsyn.review.gather import review_controller
    from incrsyn.review.result import Review
    from incrsyn.runtime.state import Status
    from incrsyn.simulation.run import Run, simulate, steady_state
    from incrsyn.spec.loader import load_spec
    from incrsyn.spec.model import Spec
    from incrsyn.tuning.result import Tuning
    from incrsyn.tuning.tuner import tune

__version__ = "0.1.0"
__all__ = [
    "Analysis",
    "Controller",
    "GuaranteeError",
    "IncrsynError",
    "InfeasibleError",
    "InputError",
    "Review",
    "RobustVerification",
    "Run",
    "SolverError",
    "Spec",
    "Status",
    "Tuning",
    "Verification",
    "analyze",
    "export_c",
    "export_fmu",
    "load_controller",
    "load_spec",
    "review_controller",
    "save_controller",
    "simulate",
    "steady_state",
    "synthesize",
    "to_control",
    "tune",
    "verify",
    "verify_robust",
]

_HOMES = {
    "errors": ["GuaranteeError", "IncrsynError", "InfeasibleError", "InputError", "SolverError"],
    "export.c": ["export_c"],
    "export.fmu": ["export_fmu"],
    "export.python_control": ["to_control"],
    "pipeline": ["Analysis", "analyze", "synthesize"],
    "controller": ["Controller"],
    "review.gather": ["review_controller"],
    "review.result": ["Review"],
    "runtime.state": ["Status"],
    "simulation.run": ["Run", "simulate", "steady_state"],
    "spec.loader": ["load_spec"],
    "spec.model": ["Spec"],
    "tuning.result": ["Tuning"],
    "tuning.tuner": ["tune"],
    "controller_file.document": ["save_controller"],
    "controller_file.robust_verification": ["RobustVerification", "verify_robust"],
    "controller_file.verification": ["Verification", "load_controller", "verify"],
}

# Hidden from type checkers, for which a misspelt name should stay an error.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for module, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"incrsyn.{module}"), name)
        raise AttributeError(f"module 'incrsyn' has no attribute '{name}'")
