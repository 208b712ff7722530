"""What the formulas of every likelihood over a predictor share: that predictor's moments in a row."""

from __future__ import annotations

from abc import ABC, abstractmethod

import sympy as sp

from vmpdsl.compiler.separate import degree
from vmpdsl.fragments.base import Method
from vmpdsl.language.known import Column, Known
from vmpdsl.symbolic.letters import ROW
from vmpdsl.symbolic.notation import average
from vmpdsl.symbolic.sheet import Sheet


class PredictorFormulas(ABC):
    """In each row, a likelihood sends the predictor η the message s η − ½ w η², with a pull s and a precision w."""

    def __init__(self, sheet: Sheet) -> None:
        self._sheet, self._terms = sheet, sheet.schedule.terms(sheet.binding)
        self._row = sheet.labels.letters[ROW]
        notation, label = sheet.notation, sheet.own("predictor", self._row)
        self.y = sheet.known(Known.of(Column(sheet.binding.statement.target)))
        self.eta = notation.symbol(("eta",), label, ROW)
        self.mean = notation.symbol(("row mean",), label.expected, ROW)
        self.variance = notation.symbol(("row variance",), label.variance, ROW, positive=True)
        self._is_conjugate = all(edge.method is Method.CONJUGATE for edge in sheet.binding.edges)

    def expectation(self, expr: sp.Expr, free: tuple[sp.Symbol, ...] = ()) -> sp.Expr:
        """Over the predictor too: exactly for a quadratic, and otherwise left as an integral."""
        terms = []
        for term in sp.Add.make_args(self._sheet.expectation(expr, free)):
            outside, inside = term.as_independent(self.eta, *free, as_Add=False)
            for part in sp.Add.make_args(inside):
                factor, part = part.as_independent(self.eta, *free, as_Add=False)
                terms.append(outside * factor * self._expected(part, free))
        return sp.Add(*terms)

    def _expected(self, part: sp.Expr, free: tuple[sp.Symbol, ...]) -> sp.Expr:
        if isinstance(part, sp.exp) and degree(part.args[0], self.eta) == 1 and not part.has(*free):
            slope = part.args[0].diff(self.eta)
            return sp.exp(part.args[0].subs(self.eta, self.mean) + slope**2 * self.variance / 2)
        if part.has(*free) or degree(part, self.eta) > 2:
            return average(part)
        return part.subs(self.eta, self.mean) + part.diff(self.eta, 2) * self.variance / 2

    def row_symbols(self) -> tuple[sp.Symbol, sp.Symbol]:
        """w and s."""
        sheet = self._sheet
        precision, pull = (sheet.own(role, self._row) for role in ("precision", "pull"))
        labels = (own.expected if self._is_conjugate else own for own in (precision, pull))
        first, second = (sheet.notation.symbol((f"row {x}",), own, ROW) for x, own in zip("ws", labels, strict=True))
        return first, second

    def _by_row(self, precision: sp.Expr, pull: sp.Expr) -> tuple[sp.Symbol, sp.Symbol]:
        symbols = self.row_symbols()
        if (slope := pull - precision * self.mean).count_ops() < pull.count_ops():
            pull = slope + symbols[0] * self.mean
        for symbol, value in zip(symbols, (precision, pull), strict=True):
            self._sheet.define(symbol, value)
        return symbols

    def _with_squares(self, expr: sp.Expr, squares: sp.Symbol) -> sp.Expr:
        """In terms of E (y − η)², where that is all that it needs of the predictor."""
        marked = expr.subs(self.variance, squares - (self.y - self.mean) ** 2)
        marked = sp.expand(marked, log=False) if marked.has(self.mean) else marked
        return expr if marked.has(self.mean) else marked

    def _is_used(self, *symbols: sp.Symbol) -> bool:
        sheet = self._sheet
        sent = [entry.coefficient for message in sheet.messages for entry in message.entries]
        defined = [own.value for own in sheet.definitions if not isinstance(own.value, str)]
        return bool(sp.Tuple(*sent, *defined, sheet.elbo[0] if sheet.elbo else 0).has(*symbols))

    @abstractmethod
    def shown(self, density: sp.Expr) -> tuple[sp.Expr, str] | None:
        """The log density as it is best printed, and its items' indices. None if that is as the ELBO's term."""

    @abstractmethod
    def simplified(self, expressions: list[sp.Expr]) -> tuple[list[sp.Expr], str]:
        """Some formulas for a row in their simplest terms, and the indices of the items that they are then for."""

    @abstractmethod
    def messages(self, precision: sp.Expr, pull: sp.Expr) -> None:
        """Sends the predictor's variables theirs, from each row's w and s."""
