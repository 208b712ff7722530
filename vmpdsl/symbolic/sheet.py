"""One factor's formulas: its messages, its term of the ELBO, and what their symbols stand for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import sympy as sp

from vmpdsl.compiler.algebra import Latent, Polynomial
from vmpdsl.compiler.binding import Binding
from vmpdsl.compiler.convert import OPERATORS, number
from vmpdsl.compiler.functions import FUNCTIONS
from vmpdsl.compiler.schedule import Schedule
from vmpdsl.compiler.separate import factor_in, separate, statistic
from vmpdsl.families.base import GAUSSIAN, REAL
from vmpdsl.language.known import Applied, Column, Known, Part
from vmpdsl.language.syntax import PLATES
from vmpdsl.symbolic import typeset
from vmpdsl.symbolic.notation import ROW, Math, Notation, joined

EACH = "l"  # the index of a vector's element, where one formula serves for all
Finish = Callable[[list[sp.Expr]], tuple[list[sp.Expr], str]]  # rewrites slopes, and gives their items' indices
_STATISTICS = {
    "x": ("#", "#"),
    "x^2": ("#^2", "{#}^2"),
    "1/x": ("1/#", "1/#"),
    "log x": ("log #", r"\log #"),
    "log(1 - x)": ("log(1 - #)", r"\log(1 - #)"),
}


@dataclass(frozen=True)
class Entry:
    """One natural parameter: the coefficient, in each item, of one statistic."""

    statistic: Math
    expected: sp.Symbol
    coefficient: sp.Expr


@dataclass(frozen=True)
class Message:
    node: str
    recipient: Math
    entries: list[Entry]
    items: str  # the indices that tell the items apart
    kept: str  # those of them that the recipient has too; the rest are summed over


@dataclass(frozen=True)
class Definition:
    symbol: sp.Symbol
    value: sp.Expr | str  # a formula, or words


@dataclass
class Sheet:
    """For some elements of the factor's target. With several, their index is EACH."""

    schedule: Schedule
    binding: Binding
    elements: range
    notation: Notation = field(default_factory=Notation)
    messages: list[Message] = field(default_factory=list)
    elbo: tuple[sp.Expr, str] | None = None  # in each item, and the items' indices
    definitions: list[Definition] = field(default_factory=list)
    latents: dict[sp.Symbol, Latent] = field(default_factory=dict)

    @property
    def plates(self) -> str:
        variables = self.schedule.spec.variables
        return "".join(
            index for index in PLATES if any(index in variables[name].plates for name in self.binding.variables)
        )

    @property
    def items(self) -> str:
        return ROW if self.binding.statement.observed else self.plates + EACH * (len(self.elements) > 1)

    def define(self, symbol: sp.Symbol, value: sp.Expr | str) -> sp.Symbol:
        if all(definition.symbol != symbol for definition in self.definitions):
            self.definitions.append(Definition(symbol, value))
        return symbol

    def label(self, name: str, element: str = "") -> Math:
        plates = self.schedule.spec.variables[name].plates
        return Math(
            name + (f"_{plates}" if plates else "") + (f"[{element}]" if element else ""),
            typeset.name(name, plates, element),
        )

    def place(self, latent: Latent) -> tuple[tuple[str, int, bool], Math, str]:
        """A latent number's identity (the flag says that its element steps with EACH), label and scope."""
        variable = self.schedule.spec.variables[latent.name]
        if len(variable.shape) != 1:
            return (latent.name, 0, False), self.label(latent.name), variable.plates
        steps = len(self.elements) > 1 and self._steps(latent)
        element = EACH + (f"+{latent.element}" if latent.element else "") if steps else str(latent.element + 1)
        return (latent.name, latent.element, steps), self.label(latent.name, element), variable.plates + EACH * steps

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
            index = ROW if self.binding.statement.observed else self.plates
            return self.notation.symbol(
                ("column", part.name), Math(f"{part.name}_{index}".rstrip("_"), typeset.name(part.name, index)), index
            )
        return self.notation.symbol(("chosen", part.name), Math(part.name, typeset.name(part.name)), positive=True)

    def latent(self, latent: Latent) -> sp.Symbol:
        identity, label, scope = self.place(latent)
        is_gaussian = self.schedule.node_of[latent.name].family in (GAUSSIAN, REAL)
        symbol = self.notation.symbol(
            ("latent", identity), label, scope, **{"real" if is_gaussian else "positive": True}
        )
        self.latents[symbol] = latent
        return symbol

    def polynomial(self, polynomial: Polynomial) -> sp.Expr:
        return sp.Add(*(self.known(k) * sp.Mul(*(self.latent(x) ** number(p) for x, p in m)) for m, k in polynomial))

    def scalar_statistic(self, latent: Latent, which: int) -> tuple[Math, sp.Symbol]:
        identity, label, scope = self.place(latent)
        shown = label.within(*_STATISTICS[self.schedule.node_of[latent.name].family.statistics[which]])
        return shown, self.notation.symbol(("statistic", identity, which), shown.expected, scope)

    def moment(self, latents: list[Latent]) -> tuple[Math, sp.Symbol]:
        """One Gaussian number, or the product of two that share a q."""
        identities, labels, scopes = zip(*map(self.place, latents), strict=True)
        shown = (
            labels[0].within("#^2", "{#}^2")
            if len(set(identities)) < len(identities)
            else joined(list(labels), " ", r"\,")
        )
        return shown, self.notation.symbol(("moment", *identities), shown.expected, "".join(scopes))

    def expectation(self, expr: sp.Expr, free: tuple[sp.Symbol, ...] = ()) -> sp.Expr:
        """Under the mean-field q, of an expression that is linear in statistics. `free` latents stay."""
        symbols = [symbol for symbol in self.latents if symbol not in free]
        terms = []
        for key, term in separate(expr, symbols).items():
            gaussians: dict[str, list[Latent]] = {}
            for symbol in symbols:
                latent, name = self.latents[symbol], statistic(key, symbol)
                node = self.schedule.node_of[latent.name]
                if name and node.family is GAUSSIAN:
                    gaussians.setdefault(node.name, []).extend([latent] * int(factor_in(key, symbol).as_base_exp()[1]))
                elif name:
                    term *= self.scalar_statistic(latent, node.family.statistics.index(name))[1]
            terms.append(term * sp.Mul(*(self.moment(own)[1] for own in gaussians.values())))
        return sp.Add(*terms)

    def send(self, node: str, recipient: Math, entries: list[Entry], kept: str, items: str | None = None) -> None:
        self.messages.append(Message(node, recipient, entries, self.items if items is None else items, kept))

    def gradient_messages(self, elbo: sp.Expr, finish: Finish | None = None) -> None:
        """A message to each latent number: the ELBO's derivative in each of its expected statistics."""
        self._to_gaussians(elbo)
        for latent in self.latents.values():
            if self.schedule.node_of[latent.name].family is not GAUSSIAN:
                self._to_scalar(latent, elbo, finish)

    def _to_gaussians(self, elbo: sp.Expr) -> None:
        moments: dict[str, list[Entry]] = {}
        for symbol, entry in list(self.notation.entries.items()):
            if entry.meaning[0] == "moment" and elbo.has(symbol):
                shown = Math(entry.label.text[2:-1], entry.label.latex.removeprefix(r"\mathrm{E}(")[:-1])
                node = self.schedule.node_of[entry.meaning[1][0]].name
                moments.setdefault(node, []).append(Entry(shown, symbol, elbo.diff(symbol)))
        for node, entries in moments.items():
            own = [latent for latent in self.latents.values() if self.schedule.node_of[latent.name].name == node]
            if len(own) == 1:
                entries = [Entry(*pair, elbo.diff(pair[1])) for pair in (self.moment(own), self.moment(own * 2))]
            self.send(node, joined([self.place(x)[1] for x in own]), entries, "".join(self.place(x)[2] for x in own))

    def _to_scalar(self, latent: Latent, elbo: sp.Expr, finish: Finish | None) -> None:
        pairs = [self.scalar_statistic(latent, which) for which in (0, 1)]
        if not elbo.has(*(symbol for _, symbol in pairs)):
            return
        slopes, items = [elbo.diff(symbol) for _, symbol in pairs], self.items
        if finish is not None:
            slopes, items = finish(slopes)
        entries = [Entry(*pair, slope) for pair, slope in zip(pairs, slopes, strict=True)]
        _, label, scope = self.place(latent)
        self.send(latent.name, label, entries, scope, items)
