"""Known quantities: arithmetic on numbers and data columns, with no latent variable in it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from vmpdsl.language.syntax import number_text

FUNCTIONS: dict[str, Callable[..., Any]] = {
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "logistic": special.expit,
    "lgamma": special.gammaln,
    "sin": np.sin,
    "cos": np.cos,
}
# Outside a density these names are free for a spec's own use.
IN_DENSITIES: dict[str, Callable[..., Any]] = {"Phi": special.ndtr, "abs": np.abs, "log1p": np.log1p, "expm1": np.expm1}
COMPARISONS: dict[str, np.ufunc] = {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}
PAIR = ","  # makes the argument of a function of two columns, as one complex number
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **FUNCTIONS,
    **{sign: lambda a, b, holds=holds: holds(a, b) + 0.0 * (a + b) for sign, holds in COMPARISONS.items()},  # NaN stays
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    PAIR: lambda a, b: a + 1j * b,
}


@dataclass(frozen=True)
class Column:
    name: str

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True)
class Chosen:
    """A hyperparameter whose value is chosen once the data are at hand."""

    name: str

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True)
class Applied:
    operation: str
    arguments: tuple[Known, ...]

    def __str__(self) -> str:
        if self.operation in FUNCTIONS:
            return f"{self.operation}({self.arguments[0]})"
        if self.operation == PAIR:
            return ", ".join(map(str, self.arguments))
        text = f" {self.operation} ".join(a.operand() for a in self.arguments)
        return f"({text})" if self.operation in COMPARISONS else text


Leaf = Column | Chosen
Part = Leaf | Applied


@dataclass(frozen=True)
class Known:
    """`constant + Σ weight × part`. Sums stay flat and constants are folded."""

    constant: float = 0.0
    parts: tuple[tuple[Part, float], ...] = ()

    @staticmethod
    def of(part: Part) -> Known:
        return Known(0.0, ((part, 1.0),))

    @property
    def number(self) -> float | None:
        return None if self.parts else self.constant

    @cached_property
    def size(self) -> int:
        return 1 + len(self.parts) + sum(inner.size for inner in self._inner())

    @cached_property
    def depth(self) -> int:
        return 1 + max((inner.depth for inner in self._inner()), default=0)

    @cached_property
    def leaves(self) -> tuple[Leaf, ...]:
        own = [part for part, _ in self.parts if not isinstance(part, Applied)]
        return tuple(dict.fromkeys(own + [x for inner in self._inner() for x in inner.leaves]))

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return tuple(leaf.name for leaf in self.leaves if isinstance(leaf, Column))

    @property
    def axes(self) -> tuple[Known, ...]:
        """Of a function's argument: the two of a pair, or else itself."""
        part = self.parts[0][0] if self.parts else None
        return part.arguments if isinstance(part, Applied) and part.operation == PAIR else (self,)

    def _inner(self) -> Iterator[Known]:
        for part, _ in self.parts:
            if isinstance(part, Applied):
                yield from part.arguments

    def __add__(self, other: Known) -> Known:
        weights = dict(self.parts)
        for part, weight in other.parts:
            weights[part] = weights.get(part, 0.0) + weight
        return Known(self.constant + other.constant, tuple(p for p in weights.items() if p[1]))

    def __mul__(self, other: Known) -> Known:
        if self.parts and other.parts:
            return self.apply("*", other)
        known, by = (self, other.constant) if self.parts else (other, self.constant)
        return Known(known.constant * by, tuple((p, w * by) for p, w in known.parts if by))

    def apply(self, operation: str, *others: Known) -> Known:
        arguments = (self, *others)
        if any(argument.parts for argument in arguments):
            return Known.of(Applied(operation, arguments))
        with np.errstate(all="ignore"):
            return Known(float(_OPERATIONS[operation](*(a.constant for a in arguments))))

    def factors(self) -> list[Known]:
        """This quantity as a product, split as far as it goes."""
        if self.constant or len(self.parts) != 1:
            return [self]
        ((part, weight),) = self.parts
        found = [] if weight == 1 else [Known(weight)]
        if isinstance(part, Applied) and part.operation == "*":
            return found + [factor for inner in part.arguments for factor in inner.factors()]
        if isinstance(part, Applied) and part.operation == "/":
            return found + part.arguments[0].factors() + [ONE.apply("/", part.arguments[1])]
        return [*found, Known.of(part)]

    def evaluate(self, look_up: Callable[[Leaf], Any]) -> Any:
        """The value, as a number or an array. It may hold NaN or infinity: callers check."""
        total: Any = self.constant
        with np.errstate(all="ignore"):
            for part, weight in self.parts:
                if isinstance(part, Applied):
                    value = _OPERATIONS[part.operation](*(a.evaluate(look_up) for a in part.arguments))
                else:
                    value = look_up(part)
                total = total + weight * value
        return total

    def operand(self) -> str:
        """The text, in brackets unless it is a single name, number or call."""
        text = str(self)
        return f"({text})" if " " in text else text

    def __str__(self) -> str:
        pieces = [
            str(part) if weight == 1 else f"{number_text(weight)} * {Known.of(part).operand()}"
            for part, weight in self.parts
        ]
        if self.constant or not pieces:
            pieces.append(number_text(self.constant))
        return " + ".join(pieces).replace("+ -", "- ")


ZERO, ONE = Known(0.0), Known(1.0)
