"""Summaries of a plant, an embedding and a design, as rows of a label and a text."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from typing import TYPE_CHECKING, Any

from incrsyn.base.wording import decay_factor

if TYPE_CHECKING:
    from incrsyn.design import Design
    from incrsyn.embedding.form import AffineForm
    from incrsyn.embedding.rates import Rates
    from incrsyn.margins.true_loops import TrueLoops
    from incrsyn.plant.boundary import Boundary
    from incrsyn.plant.generalized import GeneralizedPlant
    from incrsyn.realization.realized import Realized
    from incrsyn.requirements.verdict import Verdict
    from incrsyn.spec.model import Spec

Rows = Iterator[tuple[str, str]]
GAINS = {"l2": "l2 gain", "h2": "energy-to-peak gain", "linf": "peak-to-peak gain"}
# Scheduling variables that a summary lists, and the characters of an expression in it.
MOST_VARIABLES, WIDEST = 10, 90


def labelled(label: str, lines: Iterable[str]) -> Rows:
    """Turn lines into rows, with the label on the first only."""
    return ((label * (index == 0), line) for index, line in enumerate(lines))


def interval(low: float, high: float) -> str:
    """Format a range with six digits, rounded outward so that what is printed is proven too."""
    ends = (
        Context(6, way).create_decimal(Decimal(repr(end))) for end, way in ((low, ROUND_FLOOR), (high, ROUND_CEILING))
    )
    return f"[{', '.join(f'{float(end):.6g}' for end in ends)}]"


def scheduling(form: AffineForm, ranges: Sequence[tuple[float, float]]) -> Rows:
    """Describe each scheduling variable, with its proven range."""
    from incrsyn.embedding.labels import variable_label

    lines = [
        f"rho{index + 1} = {variable_label(form, index, 6, WIDEST)} in {interval(*span)}"
        for index, span in enumerate(ranges)
    ]
    return variable_rows(lines, "plant")


def variable_rows(lines: list[str], subject: str) -> Rows:
    """Label the lines of the scheduling variables, cutting a long list. With none, say that `subject` is linear."""
    if len(lines) > MOST_VARIABLES:
        lines = [*lines[: MOST_VARIABLES - 1], f"and {len(lines) - MOST_VARIABLES + 1} more"]
    return labelled("scheduling", lines or [f"none: the {subject} is linear"])


def insertions(spec: Spec, plant: GeneralizedPlant) -> Rows:
    """Describe each inserted filter, and why it is there."""
    return labelled(
        "inserted",
        (
            f"a low-pass filter of {added.bandwidth:.4g} rad/{spec.shown_time_unit}"
            f" {'after' if added.on_measurement else 'before'} '{added.signal}', since {added.reason}"
            for added in plant.insertions
        ),
    )


def sampling(plant: GeneralizedPlant, loops: TrueLoops | None = None, is_robust: bool = False) -> Rows:
    """How near the sampled model is to the differential equation, unless it is exact."""
    lines = []
    if plant.sampling.implicit:
        lines.append(f"the fast states {', '.join(plant.sampling.implicit)} are stepped implicitly")
    if mismatch := plant.mismatch:
        lines.append(f"measured mismatch: {mismatch}")
    if loops:
        gain = f", with a gain of up to {loops.gain:.4g}" if loops.gain else ""
        dead_times = " and true dead times" * bool(plant.diagram.delays.approximated)
        count = f"{loops.count} frozen loops are" if loops.count > 1 else "the loop is"
        lines.append(
            f"measured with exact sampling{dead_times}: {count} stable{gain}{', on the nominal plant' * is_robust}"
        )
    return labelled("sampling", lines)


def wiring(spec: Spec, boundary: Boundary) -> Rows:
    """What the controller's inputs read, where that is more than a plant output."""
    lines = [
        f"{sensor} reads with {', '.join(loads)} in it" for sensor, loads in boundary.readings.carried.items() if loads
    ]
    for each in boundary.readings.further:
        value = spec.diagram.signals.get(each.name) if each.name == each.signal else each.value
        lines.append(f"{each.name}{f' = {spec.brief(value)}' if value is not None else ''} is measured, and an input")
    return labelled("readings", lines)


def must_know(sources: dict[str, str], can_observe: bool) -> Rows:
    """List the states that the controller must know, with where each comes from, and a hint if one is unmeasured."""
    yield "must know", ", ".join(f"{name} ({source})" for name, source in sources.items()) or "no state"
    if "not measured" in sources.values() and can_observe:
        yield "", "supply the unmeasured ones, or add `observer: {}` or `synthesis: {unmeasured: robust}` to the spec"


def rates(spec: Spec, found: Rates) -> Rows:
    """List the rates of the states that a storage function may depend on, and where each comes from."""
    from incrsyn.guarantee.sentences import proven_rate_words

    lines = (
        f"{name} changes by at most {rate.per_time:.12g} per {spec.shown_time_unit}"
        f" ({proven_rate_words(spec) if rate.is_proven else 'assumed'})"
        for name, rate in found.items()
    )
    return labelled("rates", lines)


def uncertain(spec: Spec) -> list[str]:
    """List what is uncertain, and whether gamma is to cover it."""
    found = [f"{name} in [{low:g}, {high:g}]" for name, (low, high) in spec.uncertain.items()]
    found += [f"a relative error in {name}" for name in spec.model_errors]
    use = "gamma covers these" if spec.settings.robust else "gamma is for the nominal plant, without synthesis.robust"
    return [", ".join(found), use] if found else []


def guarantee(objective: str, design: str, gamma: float | None, decay: float = 1.0) -> Rows:
    """State what is proven: gamma or the dissipativity, and any decay rate."""
    kind = "incremental" if design == "incremental" else "standard (from the origin only)"
    if gamma is None:
        yield "objective", f"{kind} {'passivity' if objective == 'passivity' else '(Q, S, R) dissipativity'} holds"
    else:
        yield "gamma", f"{gamma!r}, a bound on the {kind} {GAINS[objective]}"
    if decay < 1:
        yield "decay", f"the error shrinks by a factor of {decay_factor(decay)} or better at each step"


def verdicts(found: Iterable[Verdict], spec: Spec) -> Rows:
    """List each requirement with its measured value and its verdict."""
    lines = [f"{'met   ' if each.is_met else 'FAILED'}  {each.in_words(spec)}" for each in found]
    return labelled("measured", lines)


def h2_meaning(spec: Spec, gamma: float | None) -> Rows:
    """For the objective h2, what its gamma is in the terms of a textbook."""
    if spec.settings.objective != "h2" or gamma is None:
        return
    lines = ["gamma is the generalized H2 norm, which for a linear loop is the H2 norm only if z is one signal"]
    if spec.has_sample_time:
        lines.append(
            "it sums the energy of w over samples, and so shrinks with the root of the sample time;"
            f" in continuous time it is gamma/sqrt(sample_time) = {gamma / math.sqrt(spec.sample_time):.4g}"
        )
    yield from labelled("h2", lines)


def _shrinks(decay: float, spec: Spec) -> str:
    seconds = -float(spec.sample_time) / math.log(decay)
    unit = spec.time_unit if spec.has_sample_time else "steps"
    return f"shrinks by a factor of {decay_factor(decay)} at each step, a time constant of {seconds:.3g} {unit}"


def _controller(realized: Realized) -> str:
    design = realized.design
    words = design.law.description + f", by the method {design.origin['method']}" * bool(design.law.vertices)
    return words + "; in the velocity realization" * realized.is_velocity


def _search(design: Design, unscheduled: Sequence[str]) -> Rows:
    """What a design by local search covers, and what its order costs."""
    full, states = design.origin.get("full_order_gamma"), design.origin.get("full_order")
    if unscheduled:
        yield "unscheduled", f"gamma holds for every value of {', '.join(unscheduled)} in the region"
    if isinstance(full, float):
        cost = (
            f"{design.law.gamma / full - 1:.0%}"
            if design.law.gamma < 2 * full
            else f"a factor of {design.law.gamma / full:.2g}"
        )
        yield "order", f"with {states} states the search reached about {full:.4g}, so this order costs {cost} in gamma"
    if design.origin["method"] == "search":
        yield "search", "the search is local, so a better controller may exist"


def design_summary(realized: Realized, gamma: float | None) -> tuple[list[tuple[str, str]], dict[str, Any]]:
    """Summarize a design, as rows to print and as a record for `--json`."""
    from incrsyn.expressions.algebra import text
    from incrsyn.guarantee import sentences
    from incrsyn.guarantee.assumptions import assumptions_of
    from incrsyn.margins.true_loops import true_loops

    design, assumptions = realized.design, assumptions_of(realized)
    spec, origin, margin, sources = design.spec, design.origin, design.law.margin, assumptions.exact_states
    backoff = gamma / optimum - 1 if gamma and isinstance(optimum := origin["optimum"], float) else None
    rows = [
        *insertions(spec, design.plant),
        *wiring(spec, realized.boundary),
        *scheduling(design.form, design.law.ranges),
        ("controller", _controller(realized)),
        *guarantee(design.objective.kind, design.kind, gamma, design.objective.decay),
        *h2_meaning(spec, gamma),
        *[("from", ", ".join(sentences.design_inputs(design)))]
        * bool(spec.settings.sizes or spec.settings.input_loads),
        ("holds for", sentences.bounded_signals(design, assumptions)),
        ("certificate", f"proven {design.law.proof}, margin {margin:g}"),
    ]
    if backoff is not None:
        forced = "; nothing lower could be certified" * (backoff > 1.01 * spec.settings.backoff + 2e-4)
        if origin.get("backed_off_for") == "sampling":
            forced = "; nearer to it, the loop was unstable on the exactly sampled plant"
        size = f"{backoff:.1%}" if backoff < 10 else f"a factor of {backoff:.2g}"
        solver = "the dense solver" if origin["solver"] == "dense" else origin["solver"]
        least = "the least gamma of this controller" if origin["method"] == "search" else "the optimum"
        rows.append(("backoff", f"about {size} above {least} that {solver} estimates{forced}"))
    rows += _search(design, assumptions.unscheduled_states)
    rows += sampling(design.plant, loops := true_loops(realized), design.spec.settings.robust)
    rows += must_know(sources, design.is_incremental)
    if design.observer:
        rows.append(("observer", f"its error {_shrinks(design.observer.decay, spec)}"))
    rows += labelled("assumes", sentences.of_the_loop(design, assumptions))
    record = {
        "name": spec.name,
        "design": design.kind,
        "objective": design.objective.kind,
        "gamma": gamma,
        "margin": margin,
        "backoff": backoff,
        "method": origin["method"],
        "solver": origin["solver"],
        "scheduling": dict(zip(map(text, design.form.psi), design.law.ranges, strict=True)),
        "vertices": design.law.vertices,
        "order": design.order,
        "full_order_gamma": origin.get("full_order_gamma"),
        "must_know": sources,
        "inputs": realized.signals.inputs,
        "assumptions": assumptions.record(),
        "sampling_mismatch": design.plant.mismatch.size if design.plant.mismatch else 0.0,
        "exactly_sampled_gain": loops.gain if loops else None,
        "inserted_filters": [added.signal for added in design.plant.insertions],
    }
    return rows, record
