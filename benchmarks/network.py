"""A learned model with many nonlinear terms."""

import numpy as np


def network_spec(neurons: int) -> dict[str, object]:
    """Three states in a leaky ring, and one layer of tanh neurons with seeded weights."""
    generator, states = np.random.default_rng(neurons), ("a", "b", "c")
    equations = {"a": "0.7*a + 0.4*b + u", "b": "0.6*b - 0.5*c + load", "c": "0.8*c + 0.3*a"}
    for _ in range(neurons):
        into, out_of = generator.uniform(-1, 1, (2, len(states)))
        activation = " + ".join(f"{weight:.2f}*{state}" for weight, state in zip(into, states, strict=True))
        for state, weight in zip(states, out_of, strict=True):
            equations[state] += f" + {weight / neurons / 2:.4f}*tanh({activation})"
    return {
        "plant": {"inputs": ["u", "load"], "next": equations},
        "signals": {"y": "b + 0.1*noise", "effort": "0.3*u"},
        "channels": {
            "disturbances": ["load", "noise"],
            "controls": "u",
            "measurements": "y",
            "performance": ["b", "effort"],
        },
    }
