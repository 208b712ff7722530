"""The formulas of a likelihood whose predictor is linear: in each row, a sum of one part for each Gaussian node."""

from __future__ import annotations

from dataclasses import dataclass

import sympy as sp

from vmpdsl.compiler.algebra import Latent
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.language.known import ONE, Known
from vmpdsl.symbolic.letters import ROW
from vmpdsl.symbolic.notation import Math, dot, joined, transposed
from vmpdsl.symbolic.predictors import PredictorFormulas
from vmpdsl.symbolic.sheet import Entry, Message, Sheet


@dataclass(frozen=True)
class _Part:
    """Something known in each row, times one number or one vector of a node's."""

    node: str
    latents: list[Latent]
    label: Math
    design: sp.Expr
    mean: sp.Expr  # of the product
    variance: sp.Expr


def column_of(multiplier: Known, latent: Latent | None) -> str:
    """What a term puts in a design matrix."""
    if latent is None or latent.argument is None:
        return str(multiplier)
    return ("" if multiplier == ONE else f"{multiplier.operand()} * ") + f"basis({latent.argument})"


class LinearFormulas(PredictorFormulas):
    def __init__(self, sheet: Sheet) -> None:
        super().__init__(sheet)
        nodes: dict[str, list[tuple[Known, Latent]]] = {}
        for term in self._terms:
            if latent := term.score or term.coefficient:
                nodes.setdefault(sheet.schedule.node_of[latent.name].name, []).append((term.multiplier, latent))
        others = [node for node in nodes if node != COEFFICIENTS]
        marks = {node: str(n) * (len(others) > 1) for n, node in enumerate(others, 1)}
        self._parts = [self._part(node, terms, marks.get(node, "")) for node, terms in nodes.items()]
        offsets = (sheet.known(term.multiplier) for term in self._terms if term.is_offset)
        self._mean = sp.Add(*offsets, *(own.mean for own in self._parts))
        self._variance = sp.Add(*(own.variance for own in self._parts))
        mean = sheet.notation(self._mean, is_raw=True)
        is_one_product = len(self._parts) == 1 and self._mean == self._parts[0].mean
        residual = joined([sheet.notation(self.y), mean if is_one_product else mean.operand], " - ", " - ")
        self._squares = sheet.notation.symbol(("row square",), residual.within("(#)^2").expected, ROW)

    def _part(self, node: str, terms: list[tuple[Known, Latent]], mark: str) -> _Part:
        sheet, notation, latents = self._sheet, self._sheet.notation, [latent for _, latent in terms]
        scope = "".join(sheet.place(latent)[2] for latent in latents)
        if len(terms) == 1 and latents[0].argument is None:
            design, label = sheet.known(terms[0][0]), sheet.place(latents[0])[1]
            mean = notation.symbol(("part mean", node), label.expected, scope)
            variance = notation.symbol(("part covariance", node), label.variance, scope)
            return _Part(node, latents, label, design, design * mean, design**2 * variance)

        is_shared, first = node == COEFFICIENTS, latents[0].name
        whole = [(first, n) for n in range(sheet.schedule.spec.variables[first].length)]
        words = ", ".join(column_of(*term) for term in terms)
        design = notation.matrix(
            ("part design", node), sheet.own("design" if is_shared else "other design", mark, self._row, bold=True), ROW
        )
        splines = any(latent.argument for latent in latents)
        sheet.define(
            design,
            f"the column vector `({words})` in row {self._row}"
            + splines * ", where `basis` holds a spline's basis functions",
            leads=True,
        )
        if [(latent.name, latent.element) for latent in latents] == whole:
            label = sheet.labels.variable(first)
        else:
            label = sheet.own("coefficients" if is_shared else "scores", mark, bold=True)
            names = ", ".join(sheet.place(latent)[1].text for latent in latents)
            sheet.define(notation.matrix(("part", node), label), f"the column vector `({names})`", leads=True)
        if splines and label.text == sheet.labels.variable(first).text:
            sheet.define(notation.matrix(("part", node), label), "that function's spline coefficients", leads=True)
        mean = notation.matrix(("part mean", node), label.expected, scope)
        covariance = notation.matrix(("part covariance", node), label.covariance, scope)
        return _Part(node, latents, label, design, dot(design, mean), dot(design, covariance * design))

    def shown(self, density: sp.Expr) -> tuple[sp.Expr, str]:
        if self._is_conjugate:
            return density.xreplace({self.eta: self._mean}), ROW
        self._sheet.define(self.eta, self._mean, leads=True)
        return density, ROW

    def simplified(self, expressions: list[sp.Expr]) -> tuple[list[sp.Expr], str]:
        return [self._with_squares(own, self._squares) for own in expressions], ROW

    def messages(self, precision: sp.Expr, pull: sp.Expr) -> None:
        sheet = self._sheet
        is_least_squares = self._is_conjugate and sp.expand(pull - precision * self.y) == 0
        if not is_least_squares:
            precision, pull = self._by_row(*self.simplified([precision, pull])[0])
        for part in self._parts:
            rest = self._mean - part.mean
            linear = sp.Mul(precision, self.y - rest) if is_least_squares else pull - precision * rest
            self._send(part, linear, precision)
        if self._is_used(self._squares):
            sheet.define(self._squares, (self.y - self._mean) ** 2 + self._variance)
        if self._is_used(self.mean, self.variance, self.eta) or not is_least_squares:
            sheet.define(self.mean, self._mean)
            sheet.define(self.variance, self._variance)

    def _send(self, part: _Part, linear: sp.Expr, precision: sp.Expr) -> None:
        sheet, meanings = self._sheet, [("part mean", part.node), ("part square", part.node)]
        if part.design.is_commutative:
            labels = part.label, part.label.within("#^2", "{#}^2")
            symbols = (sheet.notation.symbol(x, own.expected) for x, own in zip(meanings, labels, strict=True))
            coefficients = part.design * linear, -precision * part.design**2 / 2
            sheet.send_to(part.latents[0], [Entry(*own) for own in zip(labels, symbols, coefficients, strict=True)])
            return
        entries = sheet.gaussian_entries(
            part.label, meanings, linear * part.design, precision, part.design * transposed(part.design)
        )
        scopes = [sheet.place(latent)[2] for latent in part.latents]
        shared = "".join(index for index in scopes[0] if all(index in own for own in scopes))
        kept = shared if part.node == COEFFICIENTS else max(scopes, key=len)
        spans = tuple((latent.name, latent.element) for latent in part.latents)
        sheet.messages.append(Message(part.node, part.label, entries, ROW, kept, spans))
