"""A refusal is a claim too, and so is an acceptance."""

import re

import numpy as np

import incrsyn

# What a message may say only of a plant with one of these flaws.
STATEMENTS = {
    "has a pole": {"pole"},
    # A condition is no statement.
    "(?<!If it is )infinite": {"pole", "undefined"},
    "has a jump": {"jump"},
}


def outcome(command, plant, folder, reached, **keywords):
    """The command's result, or None after a refusal that may be true. An internal error is left to propagate."""
    try:
        result = command(incrsyn.load_spec(plant.write(folder / "case.yaml")), **keywords)
    except (incrsyn.InputError, incrsyn.InfeasibleError, incrsyn.SolverError) as error:
        assert not (error.exit_code == 3 and plant.solvable), f"exit 3, though a solution exists: {error}"
        assert error.exit_code == 2 or plant.flaw in (None, "kink"), f"a {plant.flaw} reached the solver: {error}"
        for words, flaws in STATEMENTS.items():
            assert not re.search(words, str(error)) or plant.flaw in flaws, f"'{words}' is untrue: {error}"
        bounded = plant.flaw is None and np.isfinite(plant.region).all()
        assert not (bounded and "no finite bound" in str(error)), f"a smooth plant's slope is bounded here: {error}"
        reached["refused"] += 1
        return None
    assert plant.flaw in (None, "kink"), f"accepted a plant with the flaw '{plant.flaw}'"
    reached["accepted"] += 1
    return result
