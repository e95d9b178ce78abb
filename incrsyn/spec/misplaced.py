"""Shows the right form to whoever has used a name where it cannot stand."""

from __future__ import annotations

from incrsyn.spec.document import Where

_IN_PLANT = [("plant", key) for key in ("next", "derivative", "equations", "outputs", "terms")]


def right_place(name: str, kind: str | None, where: Where) -> str | None:
    """Return a remedy if a misplaced name looks meant for another form of the spec, and otherwise None.

    `kind` is that of the name, less its primes.
    """
    if name.endswith("'"):
        if where[:2] == ("plant", "equations"):
            return f"Only a state has a derivative, and this is {kind}. Write it out, or make it a state."
        return "Derivatives stand in the list plant.equations, as in `- m*v' = -k*x`, and then in terms and outputs."
    if where[0] == "parameters" and kind not in (None, "a parameter"):
        return "A parameter is a constant. A named expression of states and inputs goes under plant.terms."
    if kind is None and name in ("s", "z"):
        if where[:2] in _IN_PLANT or where[0] == "parameters":
            return (
                "A transfer function goes under plant.tf, as in `tf: {y: 2*exp(-s)/(5*s + 1)*u}`, in place of states."
            )
        if where[0] == "signals":
            return "A transfer function goes under `filters`, as in {input: e, tf: 1/(s + 1)}, or under plant.tf."
    if kind is None and name == "t" and where[:2] in _IN_PLANT:
        return "The plant cannot depend on the time. Use a disturbance or a `varying` parameter, which a scenario sets."
    if kind == "a plant output" and where[:2] in _IN_PLANT:
        return f"Move '{name}' to plant.terms: the equations can use a term, and the rest of the spec still can."
    return None
