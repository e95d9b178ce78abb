"""Turns the text of an expression into a plain Python function, with none of the product's code."""

import math

FUNCTIONS = {name: getattr(math, name) for name in dir(math) if not name.startswith("_")} | {
    "abs": abs,
    "min": min,
    "max": max,
    "sign": lambda x: math.nan if math.isnan(x) else float(x > 0) - float(x < 0),
    "step": lambda x: math.nan if math.isnan(x) else float(x >= 0),
    "sech": lambda x: 1 / math.cosh(x),
    "sec": lambda x: 1 / math.cos(x),
    "sinc": lambda x: math.sin(x) / x if x else 1.0,
}


def function_of(texts, names):
    """A function from the values of `names` to the list of the values of `texts`; all NaN where one is undefined."""
    body = ", ".join(texts).replace("^", "**")
    raw = eval(f"lambda {', '.join(names)}: [{body}]", {"__builtins__": {}} | FUNCTIONS)

    def function(*values):
        try:
            # A fractional power of a negative number is complex, and `float` refuses it.
            return [float(result) for result in raw(*map(float, values))]
        except (ArithmeticError, TypeError, ValueError):
            return [math.nan] * len(texts)

    return function


def number(value):
    """Text that may stand anywhere in an expression."""
    return f"({value:.12g})" if value < 0 else f"{value:.12g}"
