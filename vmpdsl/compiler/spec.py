"""A model whose names, plates and shapes are resolved. Defaults and desugaring rewrite it."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field

from vmpdsl.fragments.base import Signature
from vmpdsl.fragments.ports import Choose, Kind, Port
from vmpdsl.language.known import ONE, Known
from vmpdsl.language.source import Span
from vmpdsl.language.syntax import Argument, Definition, Density, Draw, Expr, Name, Number, Select, number_text

TIME, VALUE = "t", "y"
BUILT_IN = ("K", "L")  # the constants that can always be set


@dataclass(frozen=True)
class Variable:
    """A latent variable. Its shape is (), (length,) or (d, d), and each copy has that shape."""

    name: str
    plates: str
    shape: tuple[int, ...]
    is_function: bool
    span: Span = field(compare=False, repr=False)
    owner: str | None = None  # for a generated variable, the one whose copies it shares
    auxiliary: bool = False  # made by desugaring, and not reported
    by_class: bool = False  # whether it also has a copy for each latent class
    is_by_row: bool = False  # exp of a second predictor, which has no q of its own

    @property
    def length(self) -> int:
        return self.shape[0] if self.shape else 1

    def reference(self, span: Span) -> Expr:
        """An expression for the whole variable."""
        name = Name(span, self.name, self.plates)
        return Select(span, name, Number(span, 1), Number(span, self.length)) if len(self.shape) == 1 else name

    def __str__(self) -> str:
        return str(self.reference(self.span))


@dataclass(frozen=True)
class Addition:
    """A term that the compiler adds to the predictor in a port: a known multiplier times a function."""

    port: str
    multiplier: Known
    function: Variable
    argument: Known

    def __str__(self) -> str:
        return f"{f'{self.multiplier.operand()} * ' * (self.multiplier != ONE)}{self.function}({self.argument})"


@dataclass(frozen=True)
class Statement:
    """A draw whose arguments have been matched to its fragment's ports."""

    draw: Draw
    observed: bool
    arguments: Mapping[str, Expr]
    # The fragments of this name for this kind of target. They agree on their ports' names.
    candidates: tuple[type[Signature], ...] = field(compare=False, repr=False)
    written: str | None = None  # the prior that this statement was desugared from
    additions: tuple[Addition, ...] = ()
    serves: str | None = None  # for a second predictor, the column in whose statement it was written

    @property
    def target(self) -> str:
        return self.draw.target.name

    def with_target(self, names: Iterable[str]) -> list[str]:
        """The target if it is latent, and then these names, each once."""
        return list(dict.fromkeys(names if self.observed else [self.target, *names]))

    def place(self, port: str) -> str:
        """A port in the user's terms."""
        return f"an argument of {self.written}" if self.written else f"the {port} of {self.draw.fragment}"

    @property
    def ports(self) -> list[tuple[Port, Expr]]:
        return [(port, self.arguments[port.name]) for port in self.candidates[0].ports if port.name in self.arguments]

    @property
    def valued_ports(self) -> list[tuple[Port, Expr]]:
        """Those whose argument has a value, and is not a word such as `bound`."""
        return [(port, expr) for port, expr in self.ports if port.kind is not Kind.CHOICE]

    def __str__(self) -> str:
        if self.serves:
            return f"{self.target} = {self.draw.arguments[0]}"
        added = " + ".join(map(str, self.additions))
        return f"{self.draw}  # and {added} in its predictor" if added else str(self.draw)


@dataclass(frozen=True)
class Default:
    """Something that the spec left unsaid, and what was supplied for it."""

    name: str
    supplied: str
    span: Span = field(compare=False, repr=False)
    is_open: bool = False  # a constant whose value stands in until the data choose one

    def __str__(self) -> str:
        return self.supplied


@dataclass(frozen=True)
class Spec:
    constants: Mapping[str, float]
    columns: tuple[str, ...]
    definitions: Mapping[str, Definition]  # each after those that it uses
    variables: Mapping[str, Variable]
    statements: tuple[Statement, ...]
    defaults: tuple[Default, ...] = ()
    densities: tuple[Density, ...] = ()
    chosen: Mapping[str, Choose] = field(default_factory=dict)
    knots: Mapping[str, int] = field(default_factory=dict)  # the K of each function that has been set one of its own

    @property
    def observed(self) -> list[str]:
        """The columns on the left of a `~`, in the order written."""
        return [statement.target for statement in self.statements if statement.observed]

    @property
    def targets(self) -> set[str]:
        """Every name on the left of a `~`."""
        return {statement.target for statement in self.statements}

    @property
    def names(self) -> set[str]:
        return {*self.constants, *self.columns, *self.definitions, *self.variables, *self.chosen}

    def __str__(self) -> str:
        lines = [f"{name} = {number_text(value)}" for name, value in self.constants.items()]
        if declared := [column for column in self.columns if column not in (TIME, VALUE)]:
            lines.append(f"data {', '.join(declared)}")
        return "\n".join(
            [*lines, *map(str, self.densities), *map(str, self.definitions.values()), *map(str, self.statements)]
        )


def fresh(stem: str, taken: Collection[str]) -> str:
    """A name for a generated variable."""
    while stem in taken:
        stem += "_"
    return stem


def draw_of(variable: Variable, fragment: str, *arguments: Expr, span: Span) -> Draw:
    """A generated statement, which points at the text that gave rise to it."""
    size = Number(span, variable.length) if len(variable.shape) == 1 else None
    target = Name(span, variable.name, variable.plates)
    return Draw(span, target, size, Name(span, fragment), tuple(map(Argument, arguments)))
