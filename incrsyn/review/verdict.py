"""The review in sentences: what is proven, under which assumptions, and what to look at."""

from __future__ import annotations

from collections.abc import Iterator

from incrsyn.base.wording import decay_factor, in_words
from incrsyn.design import Design
from incrsyn.guarantee import sentences
from incrsyn.guarantee.assumptions import Assumptions
from incrsyn.margins.loop_cautions import THIN
from incrsyn.review.evidence import Evidence, Measured
from incrsyn.review.model_error import ModelError

# A disk margin that allows a third less gain or 23 degrees. Below it, a model must be better than most are.
MODEST = 0.4


def proven(design: Design, assumptions: Assumptions) -> Iterator[str]:
    """Yield the sentences that state what the certificate proves."""
    yield sentences.bound(design, assumptions)
    yield sentences.convergence(design, assumptions)
    if design.objective.decay < 1:
        subject = "Without the model errors, the error" if assumptions.model_errors else "The error"
        yield f"{subject} shrinks by a factor of {decay_factor(design.objective.decay)} or better at each step."
    yield f"The certificate holds {design.law.proof}, with rounding errors accounted for."


def assumed(design: Design, assumptions: Assumptions) -> Iterator[str]:
    """Yield the sentences that state what the certificate assumes of the model and of the loop."""
    yield from sentences.of_the_model(design, assumptions)
    yield from sentences.of_the_loop(design, assumptions)


def concerns(evidence: Evidence) -> list[str]:
    """List in sentences what to look at: in the margins, in the runs, and on the changed plants."""
    found = [*_of_margins(evidence.own), *_of_runs(evidence.own)]
    return found + (list(_of_model_error(evidence.model_error, evidence.own)) if evidence.model_error else [])


def _of_margins(own: Measured) -> Iterator[str]:
    if own.survey and own.survey.unstable:
        where = in_words(own.survey.worst_point)
        yield f"With the observer's path, the frozen loop is unstable{f' where {where}' * bool(where)}."
        return
    for name, margins in own.survey.worst.items() if own.survey else ():
        if margins.disk < MODEST:
            yield f"The disk margin at {name} falls to {margins.disk:.2g}, so the model must be accurate there."
        if margins.delay <= 1:
            yield f"The delay margin at {name} is {margins.delay:.0%} of a sample, so apply each output at once."


def _of_runs(own: Measured) -> Iterator[str]:
    for name, cause in own.refusals.items():
        yield f"The scenario '{name}' cannot be run: {cause}."
    for name, run in own.runs.items():
        if run.diverged is not None:
            yield f"The scenario '{name}' diverges at step {run.diverged}."
        elif run.left_region is not None:
            yield f"The scenario '{name}' leaves what the proof covers at step {run.left_region}."
        elif run.settled is False:
            yield f"The scenario '{name}' does not settle."


def _of_model_error(found: ModelError, own: Measured) -> Iterator[str]:
    count, weakest = len(found.trials), found.least_robust
    if unstable := sum(trial.disk_margin == 0 for trial in found.trials):
        assert weakest is not None
        yield f"A frozen loop is unstable on {unstable} of {count} changed plants, as with {in_words(weakest.values)}."
    elif weakest and own.survey and (weakest.disk_margin or 0) < min(MODEST, own.survey.disk_margin / 2):
        yield f"With {in_words(weakest.values)} the disk margin falls to {weakest.disk_margin:.2g}."
    for name, nominal in own.runs.items():
        runs = [run for _, run in found.runs_of(name)]
        if diverged := sum(run.diverged for run in runs):
            yield f"The scenario '{name}' diverges on {diverged} of {count} changed plants."
        elif nominal.left_region is None and (left := sum(run.left_region for run in runs)):
            yield f"The scenario '{name}' leaves the region on {left} of {count} changed plants."
    if refused := [trial for trial in found.trials if trial.refusals]:
        example = f"with {in_words(refused[0].values)}, {refused[0].refusals[0]}"
        yield f"{len(refused)} of {count} changed plants could not be run in full: {example}."
    for name in found.unused:
        yield f"The uncertain parameter {name} changes nothing in the plant, and the controller stays fixed."


def comparison(evidence: Evidence) -> str:
    """Say in a few sentences how the best linear design at the centre compares, which is what scheduling buys."""
    own, linear = evidence.own, evidence.linear
    if linear is None:
        return f"There is no linear design to compare with: {evidence.no_linear}."
    words = "The best linear design at the centre "
    if linear.survey and linear.survey.unstable:
        words += f"is unstable at {linear.survey.unstable} of {len(linear.survey.loops)} frozen points."
    elif linear.frozen_gain is not None and own.frozen_gain is not None:
        words += f"has a gain of {linear.frozen_gain:.3g} at its worst frozen point, against {own.frozen_gain:.3g}."
    else:
        words += "is stable at every frozen point."
    if diverged := [f"'{name}'" for name, run in linear.runs.items() if run.diverged is not None]:
        words += f" It diverges in {', '.join(diverged)}."
    if linear.survey and (disk := min(each.disk for each in linear.survey.centre.values())) < THIN:
        words += f" Even at the centre its disk margin is only {disk:.2g}, so the weights are to blame as well."
    return f"{words} Nothing is proven of it away from the centre."
