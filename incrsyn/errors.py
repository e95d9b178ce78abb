"""One family of errors, each with its exit code and a remedy."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sympy import Expr


@dataclass(frozen=True)
class Finding:
    """A cause, its remedy and, where known, its place as `file:line`."""

    cause: str
    remedy: str
    place: str = ""

    def __str__(self) -> str:
        return f"{self.place}{': ' if self.place else ''}{self.cause}\n  {self.remedy}"


class IncrsynError(Exception):
    """Base of every error that incrsyn raises on purpose.

    Code that knows no file says what the error is about: a `key` of the spec, or a `term` of its equations.
    `spec.places.located` turns that into the place.
    """

    exit_code = 1

    def __init__(
        self, cause: str, remedy: str, place: str = "", *, key: tuple[str, ...] = (), term: Expr | None = None
    ) -> None:
        super().__init__(cause, remedy, place)
        self.key, self.term = key, term
        self.findings = [Finding(cause, remedy, place)]

    def __str__(self) -> str:
        return "\n".join(map(str, self.findings))


class InputError(IncrsynError):
    """A bad spec, file or option."""

    exit_code = 2

    @classmethod
    def of(cls, findings: Iterable[Finding]) -> InputError:
        """Build one error from several findings, leaving out repeats."""
        error = cls("", "")
        error.findings = list(dict.fromkeys(findings))
        return error


class NeedsRange(InputError):
    """A term is unbounded or undefined on the region. `names` are those that are to blame for having no range."""

    names: Sequence[str] = ()


class InfeasibleError(IncrsynError):
    """The conditions have no solution.

    `suggested_region`, if there is one, is a `plant.region` that has one. `suggested_rates` are likewise entries for
    `plant.rates`, which gave `suggested_gamma` in the velocity realization.
    """

    exit_code = 3
    suggested_region: dict[str, list[float]] | None = None
    suggested_rates: dict[str, float] | None = None
    suggested_gamma: float | None = None


class GuaranteeError(IncrsynError):
    """A guarantee does not hold.

    From `verify_robust`, `worst_parameters` are values at which the loop is unstable. If that takes a model error too,
    `worst_model_error` has its frequency, and the gain and phase of Delta at each signal.
    """

    exit_code = 4
    worst_parameters: dict[str, float] | None = None
    worst_model_error: dict[str, Any] | None = None


class SolverError(IncrsynError):
    """The solvers failed or ran out of time; a solution may exist. The suggestions are as in `InfeasibleError`.

    After a search for a robust or a small controller, `best` has what was measured on the best one that it found.
    """

    exit_code = 5
    best: dict[str, Any] | None = None
    suggested_rates: dict[str, float] | None = None
    suggested_gamma: float | None = None


class TimeLimitError(SolverError):
    """The time ran out, so no other solver is tried."""


class CrossCheckError(IncrsynError):
    """Plain evaluation of the spec's equations contradicts a result that was taken for proven."""

    def __init__(self, seen: str) -> None:
        remedy = "This is a fault in incrsyn, and the result must not be used. Please report it with the spec."
        super().__init__(f"internal error: a proven result fails its cross-check: {seen}", remedy)
        self.args = (seen,)


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A question that offers the nearest known word, with a trailing space; empty if none is near."""
    match = nearest(word, known)
    return f"Did you mean '{match}'? " if match else ""


def nearest(word: str, known: Iterable[str]) -> str | None:
    """Return the known word that is most like this one, ignoring case; None if none is near."""
    folded = {name.casefold(): name for name in known}
    matches = get_close_matches(word.casefold()[:80], folded, n=1, cutoff=0.5 if len(word) < 3 else 0.6)
    return folded[matches[0]] if matches else None
