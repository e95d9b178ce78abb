"""The expression parser. It builds expressions from tokens and never evaluates text as code."""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections.abc import Callable, Iterator
from fractions import Fraction

import sympy
from sympy import Expr, Rational

from incrsyn.base import limits
from incrsyn.errors import did_you_mean
from incrsyn.expressions.algebra import DERIVED, PI, power, with_short_coefficients, within_limits
from incrsyn.expressions.functions import DEFINITIONS, ExpressionError, call
from incrsyn.expressions.lookup import interpolated
from incrsyn.expressions.saturation import clip

FUNCTIONS = sorted([*DEFINITIONS, *DERIVED, "clip", "interp"])
RESERVED = ("pi", "π")
NAME = re.compile(r"[^\W\d]\w*")
# A name, or with primes one of its time derivatives.
VALUE = re.compile(rf"{NAME.pattern}'*")

_TOKEN = re.compile(rf"(?:[0-9]+(?:\.(?![*/^])[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|{VALUE.pattern}|\*\*|\.[*/^]|\S")
_PRIMES = str.maketrans({**dict.fromkeys("′’´ʹ", "'"), **dict.fromkeys('″”"', "''")})
_LIST_WITHOUT_COMMAS = re.compile(r"(?<=\[)[^][,]*(?=])")
_INTERP = "Write interp(x, [x1, x2, ...], [y1, y2, ...]), with the lists in place."
_PASTED = str.maketrans({**dict.fromkeys("−–‐‑‒", "-"), **dict.fromkeys("×·⋅∗", "*"), "÷": "/", "∕": "/"})
_SUPERSCRIPT = re.compile("⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_SYNONYMS = {"**": "^", ".^": "^", ".*": "*", "./": "/"}
_END = ""


def normalized(text: str) -> str:
    """Make pasted signs plain, and letters that look alike (micro and mu) equal."""
    text = _SUPERSCRIPT.sub(lambda match: f"^({match[0]})", text.strip().strip("“”‘’"))
    return unicodedata.normalize("NFKC", text).translate(_PASTED)


def with_plain_primes(text: str) -> str:
    """Normalize a text, and straighten the primes that a word processor has curled like quotes."""
    return normalized(text if text.lstrip()[:1] in "“‘" else text.translate(_PRIMES))


def spaced_entries(row: str) -> list[str]:
    """Split a list without commas at its spaces, by MATLAB's rule: [1 -a] has two entries."""
    entries: list[str] = []
    depth = 0
    for piece in re.split(r"(?<=[\w.)])\s+(?=[\w(]|\.\d|[-+]\S)", normalized(row)):
        entries += [entries.pop() + " " + piece] if depth else [piece]
        depth += piece.count("(") - piece.count(")")
    return entries


def tokens(text: str) -> list[str]:
    """Split an expression's text into numbers, names and operators."""
    text = _LIST_WITHOUT_COMMAS.sub(lambda row: ",".join(spaced_entries(row[0])), normalized(text).removesuffix(";"))
    return [_SYNONYMS.get(token, token) for token in _TOKEN.findall(text)]


def functions_in(text: str) -> set[str]:
    """Return the names of the known functions that the text calls."""
    return {token for token, following in itertools.pairwise(tokens(text)) if following == "(" and token in FUNCTIONS}


def names_in(text: str) -> Iterator[str]:
    """The names that the text uses as values."""
    found = [*tokens(text), _END]
    for token, following in itertools.pairwise(found):
        if VALUE.fullmatch(token) and token not in RESERVED and following != "(":
            yield token


def parse(text: str, value_of: Callable[[str], Expr] = sympy.Symbol) -> Expr:
    """Parse a text into an expression, or raise ExpressionError. `value_of` gives the value of each name."""
    parser = _Parser(tokens(text), value_of)
    if len(parser.tokens) > 4 * limits.EXPRESSION_NODES:
        raise ExpressionError(
            f"the expression is past the limit of {limits.EXPRESSION_NODES:,} operations", "Simplify it."
        )
    result = parser.sum(0)
    parser.expect(_END)
    return result


class _Parser:
    """A recursive-descent parser over a list of tokens."""

    def __init__(self, found: list[str], value_of: Callable[[str], Expr]) -> None:
        self.tokens, self.position, self.value_of = [*found, _END], 0, value_of

    def take(self, *wanted: str) -> str | None:
        """Consume and return the next token if it is one of these; otherwise return None."""
        token = self.tokens[self.position]
        self.position += token in wanted
        return token if token in wanted else None

    def expect(self, wanted: str) -> None:
        """Consume this token, or raise ExpressionError."""
        if self.take(wanted) is None:
            raise self.unexpected(wanted)

    def sum(self, depth: int) -> Expr:
        terms = [self.product(depth)]
        while sign := self.take("+", "-"):
            terms.append(self.product(depth) * (1 if sign == "+" else -1))
        return within_limits(with_short_coefficients(sympy.Add(*terms)))

    def product(self, depth: int) -> Expr:
        constant, factors = sympy.S.One, []
        operator: str | None = "*"
        while operator:
            factor = self.signed(depth)
            coefficient, rest = (factor if operator == "*" else power(factor, Rational(-1))).as_coeff_Mul()
            constant = with_short_coefficients(constant * coefficient)
            factors.append(rest)
            operator = self.take("*", "/")
        return with_short_coefficients(constant * sympy.Mul(*factors))

    def signed(self, depth: int) -> Expr:
        """Parse a power, with any signs before it.

        A power binds tighter than a sign on its left, and groups to the right: -a^b^c is -(a^(b^c)).
        """
        if depth > limits.NESTING:
            raise ExpressionError(f"nesting is deeper than the limit of {limits.NESTING}", "Remove some brackets.")
        if sign := self.take("+", "-"):
            return self.signed(depth + 1) * (1 if sign == "+" else -1)
        base = self.atom(depth)
        return power(base, self.signed(depth + 1)) if self.take("^") else base

    def atom(self, depth: int) -> Expr:
        """Parse a number, a name, a call, or a sum in brackets."""
        token = self.tokens[self.position]
        if self.take("("):
            inside = self.sum(depth + 1)
            self.expect(")")
            return inside
        if not (_is_number(token) or VALUE.fullmatch(token)):
            raise self.unexpected("a number, a name or '('")
        self.position += 1
        if _is_number(token):
            return _number(token)
        if self.take("("):
            return self.applied(token, depth)
        return PI if token in RESERVED else self.value_of(token)

    def applied(self, name: str, depth: int) -> Expr:
        """Parse a function's arguments after its opening bracket, and apply it."""
        if name not in FUNCTIONS:
            hint = f"{did_you_mean(name, FUNCTIONS) if len(name) > 1 else ''}To multiply, write {name}*(...)."
            if name.endswith("d") and name[:-1] in FUNCTIONS:
                hint = f"Use {name[:-1]}, with angles in radians: multiply degrees by pi/180."
            elif name.casefold() in ("sat", "saturate", "saturation", "clamp", "limit"):
                hint = "A saturation is written clip(x, low, high)."
            elif name.casefold() in ("interp1", "interp1d", "lookup", "table"):
                hint = _INTERP
            elif name in ("der", "diff", "dot", "ddt"):
                hint = "A derivative is written x', in plant.equations."
            elif name in ("delay", "pade"):
                hint = "Give a dead time under plant.delays, as in {u: 0.5}, or as exp(-0.5*s) in plant.tf."
            elif self.tokens[self.position : self.position + 2] == ["t", "-"]:
                hint = (
                    f"Write {name} alone, and give its dead time under plant.delays, as in {{{name}: 0.5}}. For a"
                    f" state, do so with a new input {name}_past, and add `{name}_past: {name}` to signals."
                )
            elif self.tokens[self.position] in ("k", "t", "s") and self.tokens[self.position + 1] in ")+-":
                hint = f"Write {name} alone: a name stands for its value at the present step."
            raise ExpressionError(f"'{name}' is not a function", hint)
        if name == "interp":
            return self.table(depth)
        arguments = self.listed(depth, ")")
        if name == "clip" and len(arguments) != 3:
            remedy = "Write clip(x, low, high), with decimal points. An end may be inf."
            raise ExpressionError(f"clip takes 3 arguments, not {len(arguments)}", remedy)
        count, build = (3, clip) if name == "clip" else DERIVED.get(name, (1, lambda x: call(name, x)))
        if len(arguments) != count:
            raise ExpressionError(
                f"{name} takes {count} argument{'s' * (count > 1)}, not {len(arguments)}",
                "If the comma is a decimal comma, write a decimal point.",
            )
        return within_limits(build(*arguments))

    def listed(self, depth: int, end: str) -> list[Expr]:
        """Parse expressions between commas, up to this closing bracket."""
        entries = [self.sum(depth + 1)]
        while self.take(","):
            entries.append(self.sum(depth + 1))
        self.expect(end)
        return entries

    def table(self, depth: int) -> Expr:
        """Parse the arguments of interp."""
        x, lists = self.sum(depth + 1), []
        for _ in range(2):
            if not (self.take(",") and self.take("[")):
                raise ExpressionError("interp takes a value and two lists", _INTERP)
            lists.append(self.listed(depth, "]"))
        if self.take(","):
            raise ExpressionError("interp takes a value and two lists", _INTERP)
        self.expect(")")
        return within_limits(interpolated(x, *lists))

    def unexpected(self, wanted: str) -> ExpressionError:
        """Return the error for the next token, which is not the `wanted` one."""
        token, before = self.tokens[self.position], self.tokens[self.position - 1]
        if token == _END:
            if wanted in (")", "]"):
                return ExpressionError("a bracket is not closed", f"Add the missing '{wanted}'.")
            return ExpressionError(f"the expression ends where {wanted} should follow", "Complete it.")
        after = self.tokens[self.position + 1]
        if token == "," and _is_number(before) and _is_number(after):
            return ExpressionError(
                f"'{before},{after}' looks like a decimal comma",
                f"Write a decimal point ({before}.{after}), and no thousands separator.",
            )
        if wanted in (_END, ")", "]") and (_is_number(token) or VALUE.fullmatch(token) or token == "("):
            units = " Numbers carry no units, and an exponent is written 1e-3." * (_is_number(before) and token != "(")
            cause = f"an operator is missing between '{before}' and '{token}'"
            return ExpressionError(cause, f"To multiply, write {before}*{token}.{units}")
        if token in "%#":
            return ExpressionError(f"'{token}' cannot stand here", "A comment starts with a space and '#'.")
        if token == "=":
            return ExpressionError(
                "'=' cannot stand here", "An equation LEFT = RIGHT belongs in the list plant.equations."
            )
        if token == "'":
            return ExpressionError("a prime can follow only a name", "Differentiate by the chain rule, as in 2*x*x'.")
        if token == ")" and wanted == _END:
            return ExpressionError("a ')' has no '(' to match", "Remove it, or add the missing '('.")
        return ExpressionError(f"'{token}' cannot stand here", "Use numbers, names, + - * / ^, brackets and functions.")


def _is_number(token: str) -> bool:
    return bool(re.match(r"\.?[0-9]", token))


def _number(token: str) -> Rational:
    exponent = token.lower().partition("e")[2].lstrip("+-0")
    if len(token) > 1000 or len(exponent) > 3 or float(token) == float("inf"):
        raise ExpressionError(f"the number {token[:30]} is not finite in double precision", "Use a number below 1e308.")
    return with_short_coefficients(Rational(Fraction(token)))
