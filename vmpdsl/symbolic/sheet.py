"""One factor's formulas: its log density, its messages, its term of the ELBO, and what their symbols stand for."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import sympy as sp

from vmpdsl.compiler.algebra import Latent, Polynomial
from vmpdsl.compiler.binding import Binding
from vmpdsl.compiler.convert import OPERATORS, number
from vmpdsl.compiler.functions import FUNCTIONS
from vmpdsl.compiler.schedule import Schedule
from vmpdsl.compiler.separate import factor_in, separate, statistic
from vmpdsl.families.base import GAUSSIAN, REAL, Family
from vmpdsl.language.known import Applied, Column, Known, Part
from vmpdsl.language.syntax import PLATES
from vmpdsl.symbolic.labels import STATISTICS, Labels
from vmpdsl.symbolic.letters import EACH, ROW
from vmpdsl.symbolic.notation import Math, Notation, joined, named, vec

Finish = Callable[[list[sp.Expr]], tuple[list[sp.Expr], str]]  # rewrites slopes, and gives their items' indices
Span = tuple[str, int]  # a variable, and one of its elements


@dataclass(frozen=True)
class Entry:
    """One natural parameter: the coefficient, in each item, of one statistic."""

    statistic: Math
    expected: sp.Symbol
    coefficient: sp.Expr
    pairing: Math | None = None  # the term that the two make, with '#' for the coefficient. By default, a product


@dataclass(frozen=True)
class Message:
    node: str
    recipient: Math
    entries: list[Entry]
    items: str  # the indices that tell the items apart
    kept: str  # those of them that the recipient has too; the rest are summed over
    spans: tuple[Span, ...] = ()  # what it is about, in order, if its statistics are just those of a q of that


@dataclass(frozen=True)
class Definition:
    symbol: sp.Symbol
    value: sp.Expr | str  # a formula, or words
    leads: bool = False  # whether the log density needs it, and not only the messages


@dataclass
class Sheet:
    """For some elements of the factor's target. With several, their index is EACH."""

    schedule: Schedule
    binding: Binding
    elements: range
    labels: Labels
    notation: Notation = field(default_factory=Notation)
    density: tuple[sp.Expr | Math, str] | None = None  # in each item, and the items' indices. By default, as `elbo`
    messages: list[Message] = field(default_factory=list)
    elbo: tuple[sp.Expr, str] | None = None  # likewise
    definitions: list[Definition] = field(default_factory=list)
    latents: dict[sp.Symbol, Latent] = field(default_factory=dict)
    values: dict[sp.Symbol, sp.Expr] = field(default_factory=dict)  # what an expected statistic is the mean of
    note: str = ""  # how the factor is approximated, if in a way of its own

    @property
    def number(self) -> int:
        """The factor's, from 1."""
        return 1 + [own.statement.target for own in self.schedule.bindings].index(self.binding.statement.target)

    @property
    def plates(self) -> str:
        variables = self.schedule.spec.variables
        names = [*self.binding.variables]
        names += [self.schedule.classes.name] if self.schedule.classes and self.binding.statement.observed else []
        return "".join(index for index in PLATES if any(index in variables[name].plates for name in names))

    @property
    def items(self) -> str:
        return ROW if self.binding.statement.observed else self.plates + EACH * (len(self.elements) > 1)

    def define(self, symbol: sp.Symbol, value: sp.Expr | str, leads: bool = False) -> sp.Symbol:
        if all(definition.symbol != symbol for definition in self.definitions):
            self.definitions.append(Definition(symbol, value, leads))
        return symbol

    def own(self, role: str, *indices: str, bold: bool = False) -> Math:
        """A letter for a part of its predictor. Where several factors have one, it carries the factor's number."""
        is_alone = sum(own.fragment.takes_predictor() for own in self.schedule.bindings) == 1
        letter = self.labels.letters[role] + ("" if is_alone else str(self.number))
        return named(letter, *indices, bold=bold)

    def family(self, name: str) -> Family:
        return self.schedule.proof.graph.families[name]

    def place(self, latent: Latent) -> tuple[tuple[str, int, bool], Math, str]:
        """A latent number's identity (the flag says that its element steps with EACH), label and scope."""
        scope = self.labels.scope(latent.name)
        if len(self.schedule.spec.variables[latent.name].shape) != 1:
            return (latent.name, 0, False), self.labels.variable(latent.name), scope
        steps = len(self.elements) > 1 and self._steps(latent)
        label = self.labels.element(latent.name, latent.element, steps)
        return (latent.name, latent.element, steps), label, scope + EACH * steps

    def spans(self, latent: Latent) -> tuple[Span, ...]:
        name, element, steps = self.place(latent)[0]
        return tuple((name, element + n) for n in range(len(self.elements) if steps else 1))

    def _steps(self, latent: Latent) -> bool:
        arguments = (a for a in self.binding.arguments.values() if latent in a.elements[0].latents)
        return not any(latent in argument.elements[-1].latents for argument in arguments)

    def known(self, known: Known) -> sp.Expr:
        return number(known.constant) + sp.Add(*(number(weight) * self._part(part) for part, weight in known.parts))

    def _part(self, part: Part) -> sp.Expr:
        if isinstance(part, Applied):
            operation: Any = FUNCTIONS.get(part.operation) or OPERATORS[part.operation]
            return operation(*map(self.known, part.arguments))
        if isinstance(part, Column):
            scope = ROW if self.binding.statement.observed else self.plates
            label = named(part.name, *self.labels.letters.indices(scope))
            return self.notation.symbol(("column", part.name), label, scope)
        return self.notation.symbol(("chosen", part.name), named(part.name), positive=True)

    def latent(self, latent: Latent) -> sp.Symbol:
        identity, label, scope = self.place(latent)
        kind = "real" if self.family(latent.name) in (GAUSSIAN, REAL) else "positive"
        symbol = self.notation.symbol(("latent", identity), label, scope, **{kind: True})
        self.latents[symbol] = latent
        return symbol

    def polynomial(self, polynomial: Polynomial) -> sp.Expr:
        return sp.Add(*(self.known(k) * sp.Mul(*(self.latent(x) ** number(p) for x, p in m)) for m, k in polynomial))

    def scalar_statistic(self, latent: Latent, which: int) -> tuple[Math, sp.Symbol]:
        identity, label, scope = self.place(latent)
        text, latex, value = STATISTICS[self.family(latent.name).statistics[which]]
        shown = label.within(text, latex)
        symbol = self.notation.symbol(("statistic", identity, which), shown.expected, scope)
        self.values[symbol] = value(self.latent(latent))
        return shown, symbol

    def moment(self, latents: list[Latent]) -> tuple[Math, sp.Symbol]:
        """One Gaussian number, or the product of two that share a q."""
        identities, labels, scopes = zip(*map(self.place, latents), strict=True)
        is_square = len(set(identities)) < len(identities)
        shown = labels[0].within("#^2", "{#}^2") if is_square else joined(labels, " ", r"\,")
        symbol = self.notation.symbol(("moment", *identities), shown.expected, "".join(scopes))
        self.values[symbol] = sp.Mul(*map(self.latent, latents))
        return shown, symbol

    def flat(self, matrix: sp.Expr) -> sp.Expr:
        """A message's matrix is written as a vector, as the paper has it, only in a model like the paper's."""
        return vec(matrix) if self.labels.is_bilinear else matrix

    def flat_label(self, matrix: Math) -> Math:
        return matrix.within("vec(#)", r"\operatorname{vec}\left(#\right)") if self.labels.is_bilinear else matrix

    def gaussian_entries(
        self, label: Math, meanings: Iterable[tuple[Any, ...]], linear: sp.Expr, scale: Any, precision: sp.Expr
    ) -> list[Entry]:
        """Those of the message xᵀ linear − ½ scale xᵀ precision x, for a vector x and the meanings of its moments."""
        first, second = (
            self.notation.matrix(meaning, shown.expected)
            for meaning, shown in zip(meanings, (label, label.outer_square), strict=True)
        )
        turned = label.within("#' ", r"{#}^{\top} ")
        pairing = Math(f"{turned.text}(#)", rf"{turned.latex}\left(#\right)")
        quadratic = joined([pairing, label], " ", " ")
        return [
            Entry(label, first, linear, pairing),
            Entry(self.flat_label(label.outer_square), second, -scale * self.flat(precision) / 2, quadratic),
        ]

    def expectation(self, expr: sp.Expr, free: tuple[sp.Symbol, ...] = ()) -> sp.Expr:
        """Under the mean-field q, of an expression that is linear in statistics. `free` latents stay."""
        symbols = [symbol for symbol in self.latents if symbol not in free]
        terms = []
        for key, term in separate(expr, symbols).items():
            gaussians: dict[str, list[Latent]] = {}
            for symbol in symbols:
                latent, name = self.latents[symbol], statistic(key, symbol)
                if name and self.family(latent.name) is GAUSSIAN:
                    power = int(factor_in(key, symbol).as_base_exp()[1])
                    gaussians.setdefault(self.schedule.node_of[latent.name].name, []).extend([latent] * power)
                elif name:
                    term *= self.scalar_statistic(latent, self.family(latent.name).statistics.index(name))[1]
            terms.append(term * sp.Mul(*(self.moment(own)[1] for own in gaussians.values())))
        return sp.Add(*terms)

    def send_to(self, latent: Latent, entries: list[Entry], items: str | None = None) -> None:
        """To one number or function, or to each of a run of them."""
        _, label, scope = self.place(latent)
        node = self.schedule.node_of.get(latent.name)
        items = self.items if items is None else items
        self.messages.append(
            Message(node.name if node else latent.name, label, entries, items, scope, self.spans(latent))
        )

    def gradient_messages(self, elbo: sp.Expr, finish: Finish | None = None) -> None:
        """A message to each latent number: the ELBO's derivative in each of its expected statistics."""
        self._to_gaussians(elbo)
        for latent in list(self.latents.values()):
            if self.family(latent.name) is not GAUSSIAN:
                self._to_scalar(latent, elbo, finish)

    def _to_gaussians(self, elbo: sp.Expr) -> None:
        moments: dict[str, list[Entry]] = {}
        for symbol, entry in list(self.notation.entries.items()):
            if entry.meaning[0] == "moment" and entry.label.inner and elbo.has(symbol):
                node = self.schedule.node_of[entry.meaning[1][0]].name
                moments.setdefault(node, []).append(Entry(entry.label.inner, symbol, elbo.diff(symbol)))
        for node, entries in moments.items():
            own = [x for x in self.latents.values() if x.name in self.schedule.named[node].variables]
            if len(own) == 1:
                self.send_to(own[0], [Entry(*x, elbo.diff(x[1])) for x in (self.moment(own), self.moment(own * 2))])
            else:
                _, labels, scopes = zip(*map(self.place, own), strict=True)
                self.messages.append(Message(node, joined(labels), entries, self.items, "".join(scopes)))

    def _to_scalar(self, latent: Latent, elbo: sp.Expr, finish: Finish | None) -> None:
        pairs = [self.scalar_statistic(latent, which) for which in (0, 1)]
        if not elbo.has(*(symbol for _, symbol in pairs)):
            return
        slopes, items = [elbo.diff(symbol) for _, symbol in pairs], self.items
        if finish is not None and ROW not in self.place(latent)[2]:
            slopes, items = finish(slopes)
        self.send_to(latent, [Entry(*pair, slope) for pair, slope in zip(pairs, slopes, strict=True)], items)
