"""What `analyze` claims about a generated system."""

import numpy as np

import incrsyn
from tests.properties.formulas import function_of
from tests.properties.gains import frozen_gain, gains_of_pairs, holding_input, kicks, sample_states
from tests.properties.refusals import outcome

# For the error of finite differences and for rounding. Gamma's own backoff is fifty times as much.
SLACK = 1 + 1e-5
STEPS = 12


def check_analysis(plant, keywords, folder, reached):
    analysis = outcome(incrsyn.analyze, plant, folder, reached, **keywords)
    if analysis is not None:
        check_result(plant, keywords["design"], analysis.gamma, analysis.scheduling, reached)


def check_result(plant, design, gamma, scheduling, reached):
    rng = np.random.default_rng(0)
    ranges_hold(plant, scheduling, rng, reached)
    origin = np.zeros(len(plant.states))
    incremental = design == "incremental"
    # From the origin, the slope there is no bound at a kink: it is the mean of two that cannot both be reached.
    for x in sample_states(plant, rng, 20) if incremental else [origin] * (plant.flaw is None):
        gain = frozen_gain(plant, x)
        assert gain <= gamma * SLACK, f"gamma is below a frozen gain: {gamma} < {gain} at {x}"
        reached["frozen gains"] += 1
    for start in sample_states(plant, rng, 1)[:4] if incremental else [origin]:
        wander = rng.choice([0, 0.05]) * rng.normal(size=(STEPS, len(start))) * incremental
        differences = [kick for size in (2e-3, 0.3) for kick in kicks(rng, STEPS, len(start), size)]
        for gain in gains_of_pairs(plant, start, holding_input(plant, start) + wander, differences):
            assert gain <= gamma * SLACK, f"gamma is below the gain of two runs: {gamma} < {gain} from {start}"
            reached["pairs of runs"] += 1


def ranges_hold(plant, scheduling, rng, reached):
    points = sample_states(plant, rng, 400)
    for text, (low, high) in scheduling.items():
        function = function_of([text], plant.states)
        # A quotient of the standard design stands for its limit where it is 0/0.
        values = np.array([function(*x)[0] for x in points])
        values = values[~np.isnan(values)]
        assert len(values) >= len(points) - 1, f"the scheduling variable {text} is undefined in the region"
        rounding = 1e-9 * max(abs(low), abs(high))
        assert low - rounding <= values.min() and values.max() <= high + rounding, (
            f"a scheduling range is too narrow: {text} spans [{values.min()}, {values.max()}], not [{low}, {high}]"
        )
        reached["ranges"] += 1
