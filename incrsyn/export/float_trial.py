"""Tries the C controller in float against the same in double, in closed loop on the spec's scenarios."""

from __future__ import annotations

import io
import subprocess
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from incrsyn.base.arrays import Array
from incrsyn.base.files import write_files
from incrsyn.controller import Controller
from incrsyn.errors import Finding, InputError
from incrsyn.export.c import controller_code, example_files
from incrsyn.export.compiler import build, find_compiler

# Float will not do if a signal is off by more than this share of its range.
TOLERANCE = 0.01
# A signal that hardly moves is taken to have this share of its size as its range, since float itself has seven digits.
_LEAST_RANGE = 1e-2
_BLOWN_UP = 1e30


@dataclass(frozen=True)
class FloatComparison:
    """The worst difference between float and double, over the scenarios that were run."""

    scenarios: list[str]
    # Where it is: the scenario, and one of the controller's inputs or outputs.
    scenario: str
    signal: str
    difference: float
    span: float

    @property
    def share(self) -> float:
        """The difference as a share of the signal's range."""
        return self.difference / self.span

    def warning(self) -> Finding | None:
        """Return a warning if float is too far from double, and otherwise None."""
        if self.share <= TOLERANCE:
            return None
        return Finding(
            f"float will not do for this controller: in the scenario '{self.scenario}', {self.signal} is off by"
            f" {self.difference:.3g} from its value in double, where its range is {self.span:.3g}",
            "Export it without --float. Or count each signal that is far larger than its changes from its operating"
            " point, and design again. A larger synthesis.backoff also gives a better conditioned controller.",
        )


def try_float(controller: Controller) -> FloatComparison:
    """Compile and run the example program of each scenario in both precisions. Raises InputError if it cannot."""
    compiler, trials = find_compiler("the trial"), []
    with tempfile.TemporaryDirectory() as folder:
        single, double = (_Build(controller, each, compiler, Path(folder, str(each))) for each in (True, False))
        for name in controller.spec.scenarios:
            try:
                expected = double.run(name)
            except _NotRun:
                continue
            # A run that is lost in double too says nothing of float.
            if (np.abs(expected) < _BLOWN_UP).all():
                trials.append(_compared(name, single.run(name), expected, [*controller.inputs, *controller.outputs]))
    if not trials:
        raise InputError("the spec has no scenario that can be run", "Add one under `scenarios`, and synthesize again.")
    worst = max(trials, key=lambda trial: trial.share)
    return replace(worst, scenarios=[trial.scenario for trial in trials])


def _compared(scenario: str, found: Array, expected: Array, names: list[str]) -> FloatComparison:
    differences = np.nan_to_num(np.abs(found - expected), nan=np.inf).max(axis=0)
    spans = np.maximum(np.ptp(expected, axis=0), _LEAST_RANGE * np.abs(expected).max(axis=0))
    # A signal that is zero throughout, up to rounding, has no range of its own.
    spans = np.where(spans > 1e-9 * spans.max(), spans, spans.max() or 1.0)
    worst = int(np.argmax(differences / spans))
    return FloatComparison([scenario], scenario, names[worst], float(differences[worst]), float(spans[worst]))


class _NotRun(Exception):
    """Raised for a scenario that `simulate` refuses too."""


class _Build:
    """The controller, compiled once in one precision."""

    def __init__(self, controller: Controller, single: bool, compiler: list[str], folder: Path) -> None:
        self._controller, self._compiler, self._folder = controller, compiler, folder
        self._code = controller_code(controller, "trial", single)
        write_files({folder / name: text for name, text in self._code.files.items()})
        build(compiler, ["-std=c99", "-O1", "-c", "trial_controller.c"], str(folder), "controller.o", "the trial")

    def run(self, scenario: str) -> Array:
        """The controller's inputs and outputs, one row a step."""
        try:
            files = example_files(self._controller, self._code, scenario)
        except InputError:
            raise _NotRun from None
        write_files({self._folder / name: text for name, text in files.items()})
        arguments = ["-std=c99", "trial_example.c", "controller.o", "-lm"]
        build(self._compiler, arguments, str(self._folder), "example.exe", "the trial")
        try:
            printed = subprocess.run([self._folder / "example.exe"], capture_output=True, text=True, check=True).stdout
        except (OSError, subprocess.CalledProcessError):
            cause = f"what {self._compiler[0]} builds does not run on this computer"
            raise InputError(cause, "Name a compiler for this computer in the variable CC.") from None
        return np.loadtxt(io.StringIO(printed), delimiter=",", skiprows=1, ndmin=2)[:, 2:]
