"""Derives a fragment from a log density, for one statement that uses it.

Each argument is put into the density. Positive and Beta variables must then come apart into their
families' statistics, and so must the Gaussian variables of a prior. A predictor may stay inside any
smooth function: if that is a quadratic it is conjugate, and otherwise it needs quadrature.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import sympy as sp

from vmpdsl.compiler.algebra import Latent, Linked, Value, polynomials, scalars
from vmpdsl.compiler.binding import Binding, Edge, not_conjugate
from vmpdsl.compiler.convert import FUNCTIONS, number, to_numpy
from vmpdsl.compiler.forms import Argument, read
from vmpdsl.compiler.graph import Factor, Graph
from vmpdsl.compiler.separate import Separated, degree, factor_in, statistic, total
from vmpdsl.compiler.statistics import definition_of, separated, terms_of
from vmpdsl.families.base import FAMILIES, GAUSSIAN, Family, power
from vmpdsl.fragments import derived
from vmpdsl.fragments.base import Method
from vmpdsl.fragments.ports import Kind, Port
from vmpdsl.language import syntax as s
from vmpdsl.language.known import ONE
from vmpdsl.language.source import Faults, SpecError, fault

ETA = sp.Dummy(real=True)  # the predictor


@dataclass(frozen=True)
class _Unknown:
    """A latent port (or the target) that must come apart from the rest."""

    port: str
    latent: Latent
    family: Family
    symbol: sp.Symbol


class _Derivation:
    def __init__(self, factor: Factor, graph: Graph) -> None:
        self._graph, self._statement = graph, factor.statement
        self._density = density = definition_of(factor.statement)
        self.arguments: dict[str, Argument] = {}
        self._names: dict[str, sp.Expr] = {}  # what each of the density's names stands for
        self._knowns: dict[str, sp.Symbol] = {}  # each port's known value or known factor
        self._unknowns: list[_Unknown] = []
        if factor.statement.observed:
            self._names[str(density.variable)] = self._knowns[derived.TARGET] = sp.Dummy(real=True)
        else:
            target = Latent(factor.statement.target, 0, None, factor.statement.draw.target.span)
            self._names[str(density.variable)] = self._unknown(derived.TARGET, target)
        faults = Faults()
        for name, value in factor.values.items():
            with faults.gather():
                self._read(name, value)
        faults.check()

    def _unknown(self, port: str, latent: Latent) -> sp.Symbol:
        family = self._graph.families[latent.name]
        if family is not GAUSSIAN and any(other.latent.name == latent.name for other in self._unknowns):
            cause = f"'{latent.name}' is in two arguments of {self._density.name}"
            raise fault(latent.span, cause, "Give the density one argument for it, and use that twice in the formula.")
        self._unknowns.append(
            _Unknown(port, latent, family, sp.Dummy(real=True, positive=family is not GAUSSIAN or None))
        )
        return self._unknowns[-1].symbol

    def _read(self, name: str, value: Value) -> None:
        statement, families = self._statement, self._graph.families
        latents = [latent for polynomial in polynomials(value) for latent in polynomial.latents]
        link = next((item.function for item in scalars(value) if isinstance(item, Linked)), None)
        kind = Kind.STATISTICS if latents else Kind.KNOWN
        if gaussian := [latent for latent in latents if families[latent.name].is_gaussian]:
            kind = Kind.PREDICTOR if statement.observed else Kind.MEAN
            if kind is Kind.PREDICTOR and any(a.port.kind is kind for a in self.arguments.values()):
                cause = f"{self._density.name} is given a second predictor, as its '{name}'"
                raise fault(
                    gaussian[0].span,
                    cause,
                    "Only one argument may hold Gaussian variables. Make this one known, or a variance.",
                )
        port = Port(name, kind, link=link, signed=kind is Kind.KNOWN)
        argument = self.arguments[name] = read(port, statement.arguments[name], value, statement, self._graph.spec)
        if kind is Kind.KNOWN:
            numbers = {(element.known or ONE).number for element in argument.elements}
            self._knowns[name] = sp.Dummy(real=True)
            only = numbers.pop() if len(numbers) == 1 else None
            inner = self._knowns[name] if only is None else number(only)
        elif kind is Kind.STATISTICS:
            inner = self._monomial(argument)
        else:
            inner = ETA if kind is Kind.PREDICTOR else self._unknown(name, gaussian[0])
        self._names[name] = FUNCTIONS[link](inner) if link else inner

    def _monomial(self, argument: Argument) -> sp.Expr:
        forms = {
            tuple((x.name, exponent) for x, exponent in monomial)
            for element in argument.elements
            for monomial, _ in element
        }
        if len(forms) > 1:
            raise fault(
                argument.expr.span, "these elements differ in form", "Give each the same variable, to the same power."
            )
        factor = self._knowns[argument.port.name] = sp.Dummy(positive=True)
        symbol = self._unknown(argument.port.name, argument.latents[0])
        return (1 if set(argument.knowns) == {ONE} else factor) * symbol ** number(forms.pop()[0][1])

    def _term_fault(self, term: s.Expr, name: str, trouble: str, remedy: str) -> SpecError:
        return fault(term.span, f"no update can be derived for '{name}': the term '{term}' {trouble}", remedy)

    def pieces(self) -> Separated:
        faults, parts = Faults(), []
        for term, expr in terms_of(self._density, self._graph.spec, self._names):
            with faults.gather():
                self._check_smooth(term, expr)
                parts.append(self._separate(term, expr))
        faults.check()
        return total(parts)

    def _separate(self, term: s.Expr, expr: sp.Expr) -> Separated:
        for unknown in self._unknowns:
            parts = separated(term, expr, [unknown.symbol])
            needs = None if parts is None else {statistic(key, unknown.symbol) for key in parts} - {None}
            if needs is None or not any(needs <= set(family.statistics) for family in FAMILIES):
                trouble = (
                    f"is not linear in the statistics of its {unknown.family} family,"
                    f" ({', '.join(unknown.family.statistics)})"
                )
                raise self._term_fault(
                    term,
                    unknown.latent.name,
                    trouble,
                    "Give it a known value, or rewrite the density in terms of a variance or a rate.",
                )
        parts = separated(term, expr, [unknown.symbol for unknown in self._unknowns]) or {}
        gaussians = [unknown for unknown in self._unknowns if unknown.family is GAUSSIAN]
        if any(sum(degree(key, unknown.symbol) for unknown in gaussians) > 2 for key in parts):
            raise self._term_fault(
                term,
                gaussians[0].latent.name,
                "is more than quadratic in Gaussian variables",
                "A prior must be quadratic in them.",
            )
        return parts

    def _check_smooth(self, term: s.Expr, expr: sp.Expr) -> None:
        if not expr.has(ETA):
            return
        (argument,) = (a for a in self.arguments.values() if a.port.kind is Kind.PREDICTOR)
        if any(part.has(ETA) for part in expr.atoms(sp.Abs)):
            raise self._term_fault(
                term, argument.port.name, "has a corner", "Round it off, as in sqrt(0.01 + (x - m)^2)."
            )
        others = list(expr.free_symbols - {ETA})
        function = to_numpy([ETA, *others], [expr])
        with np.errstate(all="ignore"):
            tries = [
                np.isfinite(function(np.array([-4.1, -0.9, 0, 0.3, 1.3, 4.1]), *[np.float64(x)] * len(others))[0])
                for x in (0.6, 2.0)
            ]
        if any(finite.any() and not finite.all() for finite in tries):
            remedy = f"Keep it in range with a link, as in exp({argument.expr}) or logistic({argument.expr})."
            raise self._term_fault(
                term, argument.port.name, "is not defined for every value that a predictor can take", remedy
            )

    def edges(self, pieces: Separated, method: Method) -> Iterator[Edge]:
        for unknown in self._unknowns:
            found = {name for key in pieces if (name := statistic(key, unknown.symbol))}
            needs = tuple(sorted(found, key=lambda name: ("log" not in name, name)))
            if not set(needs) <= set(unknown.family.statistics):
                raise not_conjugate(unknown.latent, needs, f"the '{unknown.port}' of {self._density.name}", self._graph)
            if unknown.family is not GAUSSIAN and unknown.port != derived.TARGET:
                yield Edge(unknown.latent.name, unknown.port, needs, Method.CONJUGATE)
        for name, argument in self.arguments.items():
            if argument.port.kind in (Kind.PREDICTOR, Kind.MEAN):
                for latent, exponent in argument.powers:
                    if exponent != 1 or not self._graph.families[latent.name].is_gaussian:
                        needs = (power(exponent), power(2 * exponent))
                        raise not_conjugate(latent, needs, f"the '{name}' of {self._density.name}", self._graph)
                    yield Edge(latent.name, name, GAUSSIAN.statistics, method)

    def _piece(self, key: sp.Expr, coefficient: sp.Expr) -> derived.Piece:
        symbols, statistics, linears = [ETA, *self._knowns.values()], [], []
        for unknown in self._unknowns:
            if unknown.family is GAUSSIAN:
                linears += [unknown.port] * int(degree(factor_in(key, unknown.symbol), unknown.symbol))
            elif name := statistic(key, unknown.symbol):
                statistics.append((unknown.port, unknown.family.statistics.index(name)))
        fixed, varying = coefficient.as_independent(ETA, as_Add=True)
        with_slope = curvature = None
        if varying != 0:
            slope = varying.diff(ETA)
            with_slope, curvature = to_numpy(symbols, [varying, slope]), to_numpy(symbols, [slope.diff(ETA)])
        return derived.Piece(tuple(statistics), tuple(linears), to_numpy(symbols, [fixed]), with_slope, curvature)

    def numeric(self, pieces: Separated) -> derived.Formula:
        made = tuple(self._piece(key, coefficient) for key, coefficient in pieces.items())
        # The whole density, as a function of each port's value.
        density, x = self._density, sp.Dummy(real=True)
        ports = {
            name: ETA if a.port.kind is Kind.PREDICTOR else sp.Dummy(real=True) for name, a in self.arguments.items()
        }
        linked = {
            name: FUNCTIONS[link](ports[name]) if (link := a.port.link) else ports[name]
            for name, a in self.arguments.items()
        }
        whole = sp.Add(*(expr for _, expr in terms_of(density, self._graph.spec, linked | {str(density.variable): x})))
        others = {name: symbol for name, symbol in ports.items() if symbol is not ETA}
        function = to_numpy([x, ETA, *others.values()], [whole])
        moved = whole.xreplace({x: x + ETA}) if whole.has(ETA) else ETA
        return derived.Formula(tuple(self._knowns), made, tuple(others), function, is_location=not moved.has(ETA))


def derive(factor: Factor, graph: Graph) -> Binding:
    derivation, statement = _Derivation(factor, graph), factor.statement
    pieces = derivation.pieces()
    is_quadratic = all(degree(coefficient, ETA) <= 2 for coefficient in pieces.values())
    method = Method.CONJUGATE if is_quadratic else Method.QUADRATURE
    edges = tuple(dict.fromkeys(derivation.edges(pieces, method)))
    ports = tuple(argument.port for argument in derivation.arguments.values())
    base: type = derived.DerivedObserved if statement.observed else derived.DerivedPrior
    if any(port.kind is Kind.PREDICTOR for port in ports):
        base = derived.DerivedQuadratic if is_quadratic else derived.DerivedResponse
    formula, density = derivation.numeric(pieces), definition_of(statement)
    attributes = {
        "name": density.name.name,
        "ports": ports,
        "family": graph.families.get(statement.target),
        "method": method,
        "formula": formula,
        "log_density": density,
        "in_data_units": is_quadratic or formula.is_location,
    }
    return Binding(statement, type("Derived", (base,), attributes), derivation.arguments, edges)
