"""A bound on the stack that generated C needs, read from its text so that it follows the templates.

What cannot be bounded, such as recursion or an array of unknown length, raises ValueError.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from graphlib import TopologicalSorter

from incrsyn.expressions.parser import parse

# The size of a pointer, and of any integer, on the widest target.
_WORD = 8
# Compilers align arrays for vector instructions.
_ARRAY_ALIGNMENT = 32
# For each call: the return address, saved registers, a stack guard and the compiler's own temporaries.
_CALL_OVERHEAD = 160

_INTEGERS = ("char", "short", "int", "long", "unsigned", "size_t")
_FUNCTION = re.compile(r"(\w+)\s*\(([^(){};]*)\)\s*\{")
_DECLARATION = re.compile(
    r"(?:(?<=[;{}])|(?<=for \())\s*(?!(?:return|else|do|goto|case|static)\b)"
    r"(?P<type>(?:\w+\s+)+)(?=[*\w])(?P<declarators>(?:\*\s*(?:const\s+)?)*\w+\s*(?:[=,\[][^;]*)?);"
)


@dataclass(frozen=True)
class _Use:
    """A function's stack use, in bytes.

    Bytes. An inlined function may keep its arrays for the whole of its caller, but not its scalars.
    """

    scalars: int
    arrays: int


def stack_bound(code: str) -> int:
    """Bound the stack, in bytes, for a call of any function in `code`: a header followed by its source.

    The C library's own use is not counted.
    """
    code = re.sub(r"/\*.*?\*/|//[^\n]*", " ", code, flags=re.DOTALL)
    sizes, functions = _Sizes(code), {name: (parameters, body) for name, parameters, body in _functions(code)}
    calls = {name: _calls(body, set(functions)) for name, (_, body) in functions.items()}
    uses: dict[str, _Use] = {}
    for name in TopologicalSorter(calls).static_order():
        parameters, body = functions[name]
        own, callees = sizes.of_variables(body), [uses[callee] for callee in calls[name]]
        frame = _CALL_OVERHEAD + _WORD * len(parameters.split(",")) + own.scalars
        uses[name] = _Use(
            scalars=frame + max((callee.scalars for callee in callees), default=0),
            arrays=own.arrays + sum(callee.arrays for callee in callees),
        )
    return max(use.scalars + use.arrays for use in uses.values())


def _functions(code: str) -> Iterator[tuple[str, str, str]]:
    """The name, the parameters and the body, with its braces, of each definition."""
    end = 0
    while head := _FUNCTION.search(code, end):
        depth, start = 0, head.end() - 1
        for brace in re.compile("[{}]").finditer(code, start):
            depth += 1 if brace[0] == "{" else -1
            if depth == 0:
                end = brace.end()
                break
        else:
            raise ValueError(f"the body of {head[1]} does not end")
        yield head[1], head[2], code[start:end]


def _calls(body: str, functions: set[str]) -> list[str]:
    """The callee of each call."""
    mentions = [(name, bracket) for name, bracket in re.findall(r"(\w+)\s*(\(?)", body) if name in functions]
    for name, bracket in mentions:
        if not bracket:
            raise ValueError(f"calls through a pointer to {name} cannot be followed")
    return [name for name, _ in mentions]


def _split_at_commas(text: str) -> list[str]:
    """Split a text at the commas that lie outside all brackets."""
    parts, depth = [""], 0
    for character in text:
        depth += (character in "([{") - (character in ")]}")
        if character == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts if part.strip()]


class _Sizes:
    """The types and the named constants of a piece of C."""

    def __init__(self, code: str) -> None:
        self.constants = dict(re.findall(r"(?m)^#define (\w+) +(.+)$", code))
        for members in re.findall(r"\benum\s*\{(.*?)\}", code, flags=re.DOTALL):
            following = "0"
            for member in _split_at_commas(members):
                name, _, value = (part.strip() for part in member.partition("="))
                self.constants[name] = value or following
                following = f"{name} + 1"
        self.scalars = dict.fromkeys(_INTEGERS, _WORD) | {"float": 4, "double": 8}
        for known, alias in re.findall(r"\btypedef (\w+) (\w+);", code):
            self.scalars[alias] = self.scalars[known]
        self.structs: dict[str, int] = {}
        for members, name in re.findall(r"\btypedef struct\s*(\{.*?\})\s*(\w+);", code, flags=re.DOTALL):
            self.structs[name] = sum(_rounded_up(size, _WORD) for size, _ in self._variables(members))

    def of_variables(self, block: str) -> _Use:
        variables = list(self._variables(block))
        return _Use(
            scalars=sum(_WORD for _, is_scalar in variables if is_scalar),
            arrays=sum(_rounded_up(size, _ARRAY_ALIGNMENT) for size, is_scalar in variables if not is_scalar),
        )

    def _variables(self, block: str) -> Iterator[tuple[int, bool]]:
        """The bytes of each automatic variable, and whether it is a scalar."""
        if re.search(r"\balloca\b|\]\s*\)\s*\{", re.sub(r"\b(if|while|for|switch) \(.*\) \{", "{", block)):
            raise ValueError("memory without a declaration cannot be counted")
        for declaration in _DECLARATION.finditer(block):
            kind = next(word for word in reversed(declaration["type"].split()) if word != "const")
            for declarator in _split_at_commas(declaration["declarators"]):
                variable = declarator.partition("=")[0]
                is_pointer, lengths = variable.startswith("*"), re.findall(r"\[(.*?)\]", variable)
                size = _WORD if is_pointer else self.scalars.get(kind) or self.structs.get(kind)
                if size is None:
                    raise ValueError(f"the size of the type {kind} is not known")
                is_scalar = not lengths and (is_pointer or kind in self.scalars)
                yield size * math.prod(map(self._length, lengths)), is_scalar

    def _length(self, text: str) -> int:
        if not text.strip():
            raise ValueError("an automatic array does not state its length")

        def value(name: re.Match[str]) -> str:
            if name[0] not in self.constants:
                raise ValueError(f"the array length {text} is not constant")
            return f"({self._length(self.constants[name[0]])})"

        return math.ceil(parse(re.sub(r"[A-Za-z_]\w*", value, re.sub(r"\b(\d+)[uUlL]+\b", r"\1", text))))


def _rounded_up(size: int, unit: int) -> int:
    return math.ceil(size / unit) * unit
