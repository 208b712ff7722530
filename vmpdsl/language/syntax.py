"""The syntax tree. Every node keeps its span and prints as valid spec text."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields, replace
from typing import Any

from vmpdsl.language.source import Source, Span

PLATES = "ijk"


def number_text(value: float) -> str:
    return f"{value:.12g}".replace("e+", "e").replace("e0", "e").replace("e-0", "e-")


@dataclass(frozen=True)
class Expr:
    span: Span = field(compare=False, repr=False)

    @property
    def children(self) -> tuple[Expr, ...]:
        return ()

    @property
    def precedence(self) -> int:
        return 5

    def text(self, at_least: int) -> str:
        """This expression as an operand, in brackets if it binds more loosely than its place."""
        return str(self) if self.precedence >= at_least else f"({self})"

    def walk(self) -> Iterator[Expr]:
        """This expression and all within it, in the order written."""
        stack = [self]
        while stack:
            node = stack.pop()
            yield node
            stack.extend(reversed(node.children))

    def names(self) -> Iterator[Name]:
        return (node for node in self.walk() if isinstance(node, Name))


@dataclass(frozen=True)
class Number(Expr):
    value: float

    def __str__(self) -> str:
        return number_text(self.value)


@dataclass(frozen=True)
class Name(Expr):
    """A name with its plate indices, such as `xi` and "ij" for `xi_ij` or `xi[i, j]`."""

    name: str
    plates: str = ""
    by: Name | None = None  # a latent class that picks one of its copies, as in `m[c_i]`

    @property
    def children(self) -> tuple[Expr, ...]:
        return (self.by,) if self.by else ()

    def __str__(self) -> str:
        return self.name + f"_{self.plates}" * bool(self.plates) + f"[{self.by}]" * bool(self.by)


@dataclass(frozen=True)
class Select(Expr):
    """`base[first]`, or the range `base[first:last]`."""

    base: Expr
    first: Expr
    last: Expr | None = None

    @property
    def bounds(self) -> tuple[Expr, ...]:
        return (self.first,) if self.last is None else (self.first, self.last)

    @property
    def children(self) -> tuple[Expr, ...]:
        return (self.base, *self.bounds)

    def __str__(self) -> str:
        return f"{self.base.text(5)}[{':'.join(map(str, self.bounds))}]"


@dataclass(frozen=True)
class Rest(Expr):
    """All of a vector but its first element. Fragments write it; users write a range."""

    base: Expr

    @property
    def children(self) -> tuple[Expr, ...]:
        return (self.base,)

    def __str__(self) -> str:
        return f"{self.base.text(5)}[2:]"


@dataclass(frozen=True)
class Call(Expr):
    """An unknown function at an argument: `psi(t)`, `psi[1:2](t)`."""

    function: Expr
    argument: Expr

    @property
    def children(self) -> tuple[Expr, ...]:
        return (self.function, self.argument)

    def __str__(self) -> str:
        return f"{self.function.text(5)}({self.argument})"


@dataclass(frozen=True)
class Pair(Expr):
    """The argument of a function of two columns: `t, age`."""

    first: Expr
    second: Expr

    @property
    def children(self) -> tuple[Expr, ...]:
        return self.first, self.second

    def __str__(self) -> str:
        return f"{self.first}, {self.second}"


@dataclass(frozen=True)
class Math(Expr):
    """A built-in function of one number: `exp(x)`."""

    function: str
    argument: Expr

    @property
    def children(self) -> tuple[Expr, ...]:
        return (self.argument,)

    def __str__(self) -> str:
        return f"{self.function}({self.argument})"


@dataclass(frozen=True)
class Vector(Expr):
    items: tuple[Expr, ...]

    @property
    def children(self) -> tuple[Expr, ...]:
        return self.items

    def __str__(self) -> str:
        return f"[{', '.join(map(str, self.items))}]"


@dataclass(frozen=True)
class Negate(Expr):
    operand: Expr

    @property
    def children(self) -> tuple[Expr, ...]:
        return (self.operand,)

    @property
    def precedence(self) -> int:
        return 3

    def __str__(self) -> str:
        return f"-{self.operand.text(3)}"


@dataclass(frozen=True)
class Chain(Expr):
    """Operands joined left to right by operators of one precedence: `+ -`, `* / @` or `^`."""

    operands: tuple[Expr, ...]
    operators: str

    @property
    def children(self) -> tuple[Expr, ...]:
        return self.operands

    @property
    def precedence(self) -> int:
        return {"+": 1, "-": 1, "^": 4}.get(self.operators[0], 2)

    def __str__(self) -> str:
        first, *rest = (operand.text(self.precedence + 1) for operand in self.operands)
        gap = "" if self.operators == "^" else " "
        pairs = zip(self.operators, rest, strict=True)
        return first + "".join(f"{gap}{operator}{gap}{operand}" for operator, operand in pairs)


@dataclass(frozen=True)
class Comparison(Expr):
    """1 where it holds, and 0 elsewhere. It is always in brackets."""

    left: Expr
    operator: str
    right: Expr

    @property
    def children(self) -> tuple[Expr, ...]:
        return self.left, self.right

    def __str__(self) -> str:
        return f"({self.left} {self.operator} {self.right})"


def join(left: Expr | float, operator: str, right: Expr | float, span: Span) -> Expr:
    """`left operator right`, for the stages that write expressions of their own."""
    operands = tuple(x if isinstance(x, Expr) else Number(span, x) for x in (left, right))
    return Chain(span, operands, operator)


def head(expr: Expr) -> Name | None:
    """The name that an expression such as `psi`, `psi[1:2]` or `psi[1](t)` refers to."""
    while isinstance(expr, Select | Rest | Call):
        expr = expr.children[0]
    return expr if isinstance(expr, Name) else None


@dataclass(frozen=True)
class Argument:
    value: Expr
    keyword: Name | None = None

    def __str__(self) -> str:
        return f"{self.keyword}={self.value}" if self.keyword else str(self.value)


@dataclass(frozen=True)
class Draw:
    """`target ~ fragment(arguments)`. `size` is the n of a target written `x[1:n]`."""

    span: Span = field(compare=False, repr=False)
    target: Name
    size: Expr | None
    fragment: Name
    arguments: tuple[Argument, ...]

    def __str__(self) -> str:
        size = "" if self.size is None else f"[1:{self.size}]"
        return f"{self.target}{size} ~ {self.fragment}({', '.join(map(str, self.arguments))})"


@dataclass(frozen=True)
class Definition:
    target: Name
    value: Expr

    def __str__(self) -> str:
        return f"{self.target} = {self.value}"


@dataclass(frozen=True)
class Data:
    columns: tuple[Name, ...]

    def __str__(self) -> str:
        return f"data {', '.join(map(str, self.columns))}"


@dataclass(frozen=True)
class Density:
    name: Name
    variable: Name
    parameters: tuple[Name, ...]
    body: Expr

    def __str__(self) -> str:
        given = f" | {', '.join(map(str, self.parameters))}" if self.parameters else ""
        return f"density {self.name}({self.variable}{given}) = {self.body}"


Statement = Draw | Definition | Data | Density


@dataclass(frozen=True)
class Program:
    source: Source = field(compare=False)
    statements: tuple[Statement, ...]

    def __str__(self) -> str:
        return "\n".join(map(str, self.statements))

    def rewritten(self, change: Callable[[Expr], Expr]) -> Program:
        """With each expression of a draw or a definition changed, from the inside out."""

        def inside(value: Any) -> Any:
            if isinstance(value, tuple):
                return tuple(map(inside, value))
            if not isinstance(value, Expr | Argument | Draw | Definition):
                return value
            value = replace(value, **{own.name: inside(getattr(value, own.name)) for own in fields(value)})
            return change(value) if isinstance(value, Expr) else value

        return replace(self, statements=inside(self.statements))
