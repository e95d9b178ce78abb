"""What `synthesize` claims about a generated loop. A new claim is one more function in CLAIMS."""

import json
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import incrsyn
from incrsyn.controller import design_of, realized_of
from tests.properties.exported import Exported
from tests.properties.formulas import function_of
from tests.properties.gains import kicks, largest_ratio, sample_states
from tests.properties.loops import Loop
from tests.properties.refusals import outcome

# Rounding, in natural units: offsets are some hundred of them, and a controller's gain may be large.
ROUNDING = 1e-8
SLACK = 1 + 1e-5


@dataclass
class Design:
    loop: Loop
    controller: incrsyn.Controller
    path: Path
    file: dict
    exported: Exported
    rng: np.random.Generator
    reached: Counter


def check_synthesis(loop, keywords, folder, reached):
    controller = outcome(incrsyn.synthesize, loop.plant, folder, reached, **keywords)
    if controller is None:
        return
    path = folder / "case.controller.json"
    incrsyn.save_controller(controller, path)
    file, rng = json.loads(path.read_text()), np.random.default_rng(0)
    exported = Exported(controller, folder, observed=bool(file.get("observer")))
    design = Design(loop, controller, path, file, exported, rng, reached)
    # One fault breaks several claims, and must not hide another.
    broken = []
    for claim in CLAIMS:
        try:
            claim(design)
        except AssertionError as error:
            broken.append(str(error))
    assert not broken, "\n".join(broken)


def calm(steps):
    return np.zeros((steps, 2))


def distance(loop, x):
    """From rest, in natural units."""
    return np.abs((x - loop.rest) / loop.plant.scales).max()


def verify_accepts_the_file(design):
    assert incrsyn.verify(design.path).gamma == design.controller.gamma, "verify proves another gamma"
    design.reached["verified"] += 1


def rest_is_kept(design):
    loop = design.loop
    trace = loop.run(design.controller, loop.rest, calm(20))
    assert len(trace.x) == 20, f"the loop leaves its rest, and the region: after {len(trace.x)} steps"
    assert distance(loop, trace.x) < ROUNDING, f"the loop leaves its rest: by {distance(loop, trace.x)}"
    assert not any(trace.status), f"a step at rest reports a fault: {trace.status}"
    design.reached["rests"] += 1


def kicks_obey_gamma(design):
    # With an observer, gamma holds only for exact estimates.
    if design.file.get("observer"):
        return
    loop, gamma = design.loop, design.controller.gamma
    for size in (1e-3, 0.2):
        for disturbances in kicks(design.rng, 15, 2, size):
            trace = loop.run(design.controller, loop.rest, disturbances)
            gain = largest_ratio(trace.z, disturbances)
            assert gain <= gamma * SLACK, f"gamma is below the gain of a kick: {gamma} < {gain}, for the size {size}"
            design.reached["kicks"] += len(trace.x) > 2


def storage_pays_for_the_outputs(design):
    """Summed over a run with no disturbance, V+ <= V - |z|^2/gamma."""
    if design.file.get("observer"):
        return
    loop, names = design.loop, design.file["plant"]["states"]
    deployment, whole = realized_of(design.controller).deployment, design_of(design.controller).law.factor
    factor = whole[:, : len(names)].copy()
    if deployment.first_state is not None:
        factor[:, deployment.scheduling.states] += whole[:, len(names) :] @ deployment.first_state
    factor = factor[:, [names.index(name) for name in loop.plant.states]]
    for start in sample_states(loop.plant, design.rng, 2):
        trace = loop.run(design.controller, start, calm(15))
        spent, stored = np.linalg.norm(trace.z), np.linalg.norm(factor @ (start - loop.rest))
        limit = np.sqrt(design.controller.gamma) * stored * SLACK + ROUNDING
        assert spent <= limit, f"a run spends more than its storage: {spent} > {limit} from {start}"
        design.reached["storages"] += len(trace.x) > 2


def first_move_uses_the_mean_slope(design):
    """With one scheduling variable, the file's two vertex controllers are blended linearly, at its mean on the path."""
    loop, file = design.loop, design.file
    by_path_mean = file["design"] == "incremental" and file["origin"]["method"] in ("projection", "affine")
    if not by_path_mean or file.get("observer") or len(file["scheduling"]["map"]) != 1:
        return
    psi = function_of(file["scheduling"]["map"], loop.plant.states)
    (one,), (other,) = file["scheduling"]["vertices"]
    at_one, at_other = (vertex["D"][0][0] for vertex in file["controller"]["vertices"])
    for size in (-0.2, -0.01, 0.01, 0.1):
        away = size * loop.away
        mean = np.mean([psi(*(loop.rest + share * away)) for share in (np.arange(200) + 0.5) / 200])
        expected = at_one + (at_other - at_one) * (mean - one) / (other - one)
        trace = loop.run(design.controller, loop.rest + away, calm(1))
        gain = (trace.drive[0] - loop.rest_drive) / trace.z[0, 0]
        # At a kink, the mean of 200 points may be off by one of them.
        tolerance = abs(at_other - at_one) / 200 + 1e-6 * (1 + abs(expected))
        assert abs(gain - expected) <= tolerance, f"the first move has the gain {gain}, not {expected}, at {size}"
        design.reached["mean slopes"] += 1


def runs_converge(design):
    """In C, which is fast enough for a slow loop and is held to Python below."""
    loop = design.loop
    if not loop.settles_soon:
        return
    # The nearer start is for a loop whose transient would leave the region.
    for size in (-0.1, 0.003):
        start, steps = loop.rest + size * loop.plant.scales, 20_000
        trace = loop.run(design.exported, start, calm(steps), until=lambda x: distance(loop, x) < 1e-7)
        if distance(loop, trace.x[-1]) < 1e-7:
            design.reached["converged"] += 1
        else:
            # The claim ends where the run leaves the region.
            assert len(trace.x) < steps, f"a run does not converge: it ends at {trace.x[-1]}, not {loop.rest}"


def c_equals_python(design):
    loop = design.loop
    start, disturbances = loop.rest - 0.05 * loop.away, design.rng.normal(0, 0.03, (30, 2))
    python, c = (loop.run(each, start, disturbances) for each in (design.controller, design.exported))
    assert python.status == c.status, f"C and Python report differently: {c.status}, {python.status}"
    gap = np.abs(python.drive - c.drive).max()
    assert gap <= ROUNDING * (1 + np.abs(python.drive).max()), f"C and Python differ: by {gap}"
    design.reached["C runs"] += len(c.x) > 2


def simulate_runs_this_plant(design):
    loop = design.loop
    start = np.array(list(loop.plant.document["scenarios"]["near"]["initial"].values()))
    own, columns = loop.run(design.controller, start, calm(30)).x, incrsyn.simulate(design.controller, "near").columns
    theirs = np.column_stack([columns[name] for name in loop.plant.states])[: len(own)]
    gap = np.abs((theirs - own) / loop.plant.scales).max()
    assert gap <= ROUNDING, f"simulate differs from the loop around step: by {gap}"
    design.reached["simulations"] += len(own) > 2


def observer_error_shrinks(design):
    """One step from estimates that are set in the C state, some of them just across the region's end."""
    observer, loop, exported, rng = design.file.get("observer"), design.loop, design.exported, design.rng
    if not observer:
        return
    plant, names, factor = loop.plant, observer["states"], np.array(observer["factor"])
    assert observer["decay"] <= plant.document["observer"].get("decay", 1), "the observer is slower than was asked"
    load = 0.02 * ("d" in names)
    scales = np.array([(dict(zip(plant.states, plant.scales, strict=True)) | {"d": 1})[name] for name in names])

    def truth(x):
        return np.array([(dict(zip(plant.states, x, strict=True)) | {"d": load})[name] for name in names])

    for x in sample_states(plant, rng, 5):
        alone = [side * size * np.eye(len(names))[names.index("x")] for side in (-1, 1) for size in (0.002, 0.05, 3)]
        for error in scales * np.vstack([*alone, rng.normal(0, 0.3, (3, len(names)))]):
            # The first step after a reset chooses its own estimate.
            exported.reset()
            exported.step(loop.inputs(x))
            estimate = exported.estimate(len(names))
            estimate[:] = truth(x) + error
            after = truth(loop.advance(x, exported.step(loop.inputs(x))["drive"], load))
            ratio = np.linalg.norm(factor @ (estimate - after)) / np.linalg.norm(factor @ error)
            assert ratio <= observer["decay"] + ROUNDING, (
                f"the observer's error does not shrink: by {ratio}, not {observer['decay']}, at {x} off by {error}"
            )
            design.reached["observer steps"] += 1
            design.reached["estimates outside"] += not plant.contains(x + error[[*map(names.index, plant.states)]])


CLAIMS = [
    verify_accepts_the_file,
    rest_is_kept,
    kicks_obey_gamma,
    storage_pays_for_the_outputs,
    first_move_uses_the_mean_slope,
    c_equals_python,
    runs_converge,
    simulate_runs_this_plant,
    observer_error_shrinks,
]
