"""Families of nonlinear terms, each with the flaw that it has by construction. A new family is one more entry.

In a template, x and v are states, and v lies in [-1, 1]. The point c is inside the range of x, and `edge` is just below
it. `far` is more than that range's width, a and b are coefficients, and `slow` and `fast` are rates of waves.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from tests.properties.formulas import function_of, number


@dataclass(frozen=True)
class Family:
    templates: list[str]
    # None, "kink", "jump", "pole" or "undefined".
    flaw: str | None = None
    wide: bool = False

    @property
    def continuous(self):
        return self.flaw in (None, "kink")


FAMILIES = {
    "smooth": Family(
        [
            "sin({a}*{x} + {b})",
            "tanh({fast}*({x} - {c}))",
            "1/((3.3 + 2*cos({x}) + sin({x})) - (1 + cos({x}) + 0.5*sin({x}))^2)",
            "exp(-({x} - {c})^2) + {b}*atan({x})",
            "sqrt({x} - {edge})",
            "sin({x})*cos({v})",
            "{x}^3 + {b}*{x}*{v}",
            "{x}/({x}^2 - 2*{x} + 1.5)",
            "log(1 + exp({fast}*{x}))",
            "erf({x}) + {b}*sinc({fast}*{x})",
        ]
    ),
    "periods": Family(
        [
            "sin({x}) + {b}*cos({x}) - 4*sin({slow}*{x})",
            "{a}*cos({fast}*{x}) + sin({x}) + 6*cos({slow}*{x} + {b})",
            "cos({x}) + {a}*sin(2*{x}) + {b}*sin(3*{x}) - 8*sin({slow}*{x})",
            "sin({x})*cos({slow}*{x}) + {b}*cos({x})",
        ],
        wide=True,
    ),
    "pieces": Family(
        [
            "{a}*step({x} - {c}) + (1 - step({x} - {c}))*({a} + {b}*({x} - {c})^2)",
            "{x}^2*step({x} - {c}) - 2*{c}*{x}*step({x} - {c}) + {c}^2*step({x} - {c})",
            "sign({x} - {c})*({a} + ({x} - {c})^2) - {a}*sign({x} - {c})",
            "step({x} - {c})*cos({x} - {c}) + 1 - step({x} - {c})",
            "({x} - {c})*abs({x} - {c})",
            "max({x} - {c}, 0)^2 + {b}*min({x} - {c}, 0)^2",
            "step({c} - {x})*({a} + ({x} - {c})^3) + {a}*(1 - step({c} - {x}))",
            "({x} - {c})^2*(step({x} - {c}) + {b}*step({c} - {x}))",
            "({x} - {c} + {v})*abs({x} - {c} + {v})",
            "step({x} - {c})*tanh({x} - {c}) + (1 - step({x} - {c}))*({x} - {c})",
            "sign({x} - {c})*({x} - {c})^2 + {a}*(2*step({x} - {c}) - 1)*({x} - {c})^3",
        ]
    ),
    "nested": Family(
        [
            "({x} - {c})^2*step(({x} - {c})*sign({x} - {edge}))",
            "{x}*sign({x} - {c} + 2*{far} + {far}*sign({v}))",
            "max(max({x}, {edge}) - {c}, 0)^2",
            "max(({x} - {c})*abs({x} - {c}), 0)",
            "{v}^2*sign({x} - {c} + {far}*sign({v}))",
        ]
    ),
    "idle": Family(
        [
            "{a}*sign({x} - {edge})",
            "{a}*sign({x} - {edge}) + 0.3*sin({x})",
            "{a}*step({edge} - {x}) + {b}*{x}*step({x} - {edge})",
            "sin({x})*sign(sqrt({x} - {edge}) + 1)",
            "abs({x} - {edge})*{x} + max({x}, {edge})",
            "{a}*step(log({x} - {edge}) + 5)",
        ]
    ),
    "kinks": Family(
        [
            "abs({x} - {c})",
            "min(max({x}, {c}), {c} + 0.125)",
            "step({x} - {c})*sin({x} - {c})",
            "max({x} - {c}, {v})",
            "abs(abs({x} - {c}) - 0.125)",
        ],
        "kink",
    ),
    "jumps": Family(
        [
            "sign({x} - {c})",
            "step({x} - {c})*({x} - {c} + 0.001)",
            "step({x} - {c})*({a} + ({x} - {c})^2) + (1 - step({x} - {c}))*1.001*{a}",
            "sin({v})*step({c} - {x})",
        ],
        "jump",
    ),
    "point_jumps": Family(
        [
            "step({x} - {c})*({a} + ({x} - {c})^2) + step({c} - {x})*({a} - ({x} - {c})^2)",
            "sign({x} - {c})^2",
            "2*step({x} - {c}) - sign({x} - {c})",
            "step({x} - {c})*step({c} - {x})",
            "step(-({x} - {c})^2)",
            "sign(abs({x} - {c}))",
        ],
        "jump",
    ),
    "nested_jumps": Family(
        [
            "sign({x} - {c} + {far}*sign({v}))",
            "step({x} - {c} + {far}*(2*step({v}) - 1))",
            "abs({x} - {c} + {far}*sign({v}))",
            "sin({x} + step({v}))",
            "sign(max({x} - {c}, 0))",
        ],
        "jump",
    ),
    "poles": Family(
        [
            "1/({x} - {c})",
            "sign(1/({x} - {c})^2 + 1)*{x}",
            "1/(1 - cos({x} - {c}))",
            "1/({x} - {c} + {v})",
        ],
        "pole",
    ),
    "undefined": Family(
        [
            "{x}*sign(sqrt({x} - {c}) + 1)",
            "{x}*step(2 + asin({x} - {c} + 1))",
            "log({x} - {c})",
            "max({x}, -{far} - sqrt({c} - {x}))",
        ],
        "undefined",
    ),
}
# Each family's waves repeat within this distance of the origin.
WINDOW = 40.0


@dataclass(frozen=True)
class Term:
    """`template` still has the places of x and v."""

    template: str
    flaw: str | None
    region: tuple[float, float]
    switch: float

    @property
    def uses_v(self):
        return "{v}" in self.template

    @property
    def window(self):
        return max(self.region[0], -WINDOW), min(self.region[1], WINDOW)

    def text(self, x="x", v="v"):
        return f"({self.template.format(x=x, v=v)})"

    def weight(self, slope):
        """A factor with which the term's gradient is no longer than `slope`."""
        if self.flaw not in (None, "kink"):
            return slope
        function = function_of([self.text()], ["x", "v"])
        xs, vs = np.linspace(*self.window, 801), np.linspace(-1, 1, 11 if self.uses_v else 2)
        values = np.reshape([function(x, v) for x, v in itertools.product(xs, vs)], (len(xs), len(vs)))
        steepest = np.hypot(*np.gradient(values, xs, vs)).max()
        # The grid misses the very steepest point, and the rounding may go up.
        return float(f"{0.9 * slope / max(steepest, 1):.2g}")


def draw_term(family, index, rng):
    """Successive indices go through the family's templates. The region holds the origin."""
    # Sums of powers of two, so that a run can hit a switching point exactly.
    c = rng.choice([0, 0.25, -0.5, 1])
    low, high = min(c, 0) - rng.choice([0.25, 0.5, 1]), max(c, 0) + rng.choice([0.25, 1, 2])
    values = {
        "a": rng.choice([-2, -1, 1, 1.5]),
        "b": rng.choice([-1, -0.5, 0.5, 2]),
        "c": c,
        "edge": low - 1 / 32,
        "far": high - low + 1,
        "slow": rng.choice([0.5, 0.25, 0.2]),
        "fast": rng.choice([2, 3, 5]),
    }
    template = family.templates[index % len(family.templates)]
    filled = template.format(x="{x}", v="{v}", **{name: number(value) for name, value in values.items()})
    region = rng.choice([(-math.inf, math.inf), (-WINDOW, WINDOW), (-1, math.inf)]) if family.wide else (low, high)
    return Term(filled, family.flaw, region, c)
