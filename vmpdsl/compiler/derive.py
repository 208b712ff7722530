"""Derives a fragment from a log density, for one statement that uses it.

Each argument is put into the density. Where a latent number then comes apart into its family's statistics it is
conjugate, and elsewhere it is averaged over two points. The Gaussian variables of a prior must come apart. A predictor
may stay inside any smooth function: if that is a quadratic it is conjugate, and otherwise it needs quadrature.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp

from vmpdsl.compiler.algebra import Latent, Linked, Value, polynomials, scalars
from vmpdsl.compiler.averages import ETA, MEAN, VARIANCE, parts_of
from vmpdsl.compiler.binding import Binding, Edge, not_conjugate
from vmpdsl.compiler.convert import number, to_numpy
from vmpdsl.compiler.forms import Argument, read
from vmpdsl.compiler.functions import FUNCTIONS, Indicator, smoothed
from vmpdsl.compiler.graph import Factor, Graph
from vmpdsl.compiler.separate import Separated, degree, factor_in, statistic, total, with_points
from vmpdsl.compiler.statistics import separated, terms_of
from vmpdsl.families.base import BETA, GAUSSIAN, REAL, Family, power
from vmpdsl.fragments import derived
from vmpdsl.fragments.base import Method, Signature
from vmpdsl.fragments.likelihood import Likelihood, Observed
from vmpdsl.fragments.ports import Kind, Port
from vmpdsl.language import syntax as s
from vmpdsl.language.known import ONE
from vmpdsl.language.source import Faults, SpecError, fault

_ONE_NUMBER = "Give the argument one variable, times something known, and write the rest in the density."
_ON_THE_LINE, _POSITIVE = np.array([-4.1, -0.9, 0, 0.3, 1.3, 4.1]), np.array([0.07, 0.3, 1.3, 4.1])
_IN_THE_UNIT = np.array([0.07, 0.3, 0.9])


@dataclass(frozen=True)
class _Unknown:
    """A latent port (or the target) that must come apart from the rest."""

    port: str
    latent: Latent
    family: Family
    symbol: sp.Symbol
    point: sp.Symbol  # stands for it where it does not


class _Derivation:
    def __init__(self, factor: Factor, graph: Graph, density: s.Density) -> None:
        self._graph, self._statement = graph, factor.statement
        self._density = density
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
        symbol, point = (sp.Dummy(real=True, positive=family not in (GAUSSIAN, REAL) or None) for _ in range(2))
        self._unknowns.append(_Unknown(port, latent, family, symbol, point))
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
                    "A second predictor must stand alone inside exp(...), for a positive argument.",
                )
        is_signed = kind is Kind.KNOWN or (kind is Kind.STATISTICS and families[latents[0].name] is REAL)
        port = Port(name, kind, link=link, signed=is_signed)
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
        if any(len(element.terms) > 1 or len(element.latents) > 1 for element in argument.elements):
            raise fault(argument.expr.span, "this is a sum or product with a latent number in it", _ONE_NUMBER)
        forms = {
            tuple((x.name, exponent) for x, exponent in monomial)
            for element in argument.elements
            for monomial, _ in element
        }
        if len(forms) > 1:
            raise fault(
                argument.expr.span, "these elements differ in form", "Give each the same variable, to the same power."
            )
        factor = self._knowns[argument.port.name] = sp.Dummy(real=True, positive=not argument.port.signed or None)
        symbol = self._unknown(argument.port.name, argument.latents[0])
        return (1 if set(argument.knowns) == {ONE} else factor) * symbol ** number(forms.pop()[0][1])

    @property
    def _predictor_port(self) -> str:
        return next((name for name, own in self.arguments.items() if own.port.kind is Kind.PREDICTOR), "")

    def _term_fault(self, term: s.Expr, name: str, trouble: str, remedy: str) -> SpecError:
        return fault(term.span, f"no update can be derived for '{name}': the term '{term}' {trouble}", remedy)

    def pieces(self) -> Separated:
        faults, parts = Faults(), []
        numbers = {
            own.symbol: (own.family.statistics, own.point) for own in self._unknowns if own.family is not GAUSSIAN
        }
        for term, expr in terms_of(self._density, self._graph.spec, self._names):
            with faults.gather():
                self._check_comparisons(term, expr)
                self._check_smooth(term, expr)
                self._check_defined(term, expr)
                parts.append(self._separate(term, with_points(expr, numbers)))
        faults.check()
        found = total(parts)
        for own in self._unknowns:
            if own.port in self.arguments and any(coefficient.has(own.point) for coefficient in found.values()):
                argument = self.arguments[own.port]
                self.arguments[own.port] = replace(argument, port=replace(argument.port, kind=Kind.POINTS))
        return found

    def _check_comparisons(self, term: s.Expr, expr: sp.Expr) -> None:
        latents = {own.symbol: own.latent.name for own in self._unknowns}
        latents[ETA] = self._predictor_port
        for symbol, name in latents.items():
            if any(own.has(symbol) for own in expr.atoms(Indicator)):
                remedy = "A comparison may involve only data and constants. For a corner, use abs(...)."
                raise self._term_fault(term, name, "compares something latent", remedy)

    def _separate(self, term: s.Expr, expr: sp.Expr) -> Separated:
        for unknown in (own for own in self._unknowns if own.family is GAUSSIAN):
            parts = separated(term, expr, [unknown.symbol])
            if parts is None or not {statistic(key, unknown.symbol) for key in parts} <= {None, *GAUSSIAN.statistics}:
                raise self._term_fault(
                    term,
                    unknown.latent.name,
                    f"is not linear in the statistics of its Gaussian family, ({', '.join(GAUSSIAN.statistics)})",
                    "A prior must be quadratic in its Gaussian variables.",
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
        if any(part.has(ETA) for part in smoothed(expr, ETA, MEAN, VARIANCE)[1].atoms(sp.Abs)):
            remedy = "Write it as a multiple of abs(x - m), or round it off, as in sqrt(0.01 + (x - m)^2)."
            raise self._term_fault(term, self._predictor_port, "has a corner", remedy)

    def _check_defined(self, term: s.Expr, expr: sp.Expr) -> None:
        """For every value that the predictor, or a latent number, can take."""
        tried = {ETA: (self._predictor_port, _ON_THE_LINE)}
        for own in (own for own in self._unknowns if own.family is not GAUSSIAN and own.port != derived.TARGET):
            tried[own.symbol] = own.port, {REAL: _ON_THE_LINE, BETA: _IN_THE_UNIT}.get(own.family, _POSITIVE)
        for symbol, (port, values) in ((symbol, own) for symbol, own in tried.items() if expr.has(symbol)):
            others = list(expr.free_symbols - {symbol})
            function = to_numpy([symbol, *others], [expr])
            tries = [np.isfinite(function(values, *[np.float64(x)] * len(others))[0]) for x in (0.6, 2.0)]
            if any(finite.any() and not finite.all() for finite in tries):
                written, name = self.arguments[port].expr, self.arguments[port].latents[0].name
                remedy = f"Keep it in range with a link, as in exp({written}) or logistic({written})."
                if symbol is ETA:
                    raise self._term_fault(
                        term, port, "is not defined for every value that a predictor can take", remedy
                    )
                remedy = "Give it a Gamma prior if it is positive, or a Beta prior if it is a share."
                raise self._term_fault(term, name, "is not defined for every value that its prior allows", remedy)

    def edges(self, pieces: Separated, method: Method) -> Iterator[Edge]:
        for unknown in self._unknowns:
            found = {name for key in pieces if (name := statistic(key, unknown.symbol))}
            needs = tuple(sorted(found, key=lambda name: ("log" not in name, name)))
            if any(coefficient.has(unknown.point) for coefficient in pieces.values()):
                yield Edge(unknown.latent.name, unknown.port, unknown.family.statistics, Method.QUADRATURE)
            elif unknown.family is not GAUSSIAN and unknown.port != derived.TARGET:
                yield Edge(unknown.latent.name, unknown.port, needs, Method.CONJUGATE)
        for name, argument in self.arguments.items():
            if argument.port.kind in (Kind.PREDICTOR, Kind.MEAN):
                for latent, exponent in argument.powers:
                    if exponent != 1 or not self._graph.families[latent.name].is_gaussian:
                        needs = (power(exponent), power(2 * exponent))
                        raise not_conjugate(latent, needs, f"the '{name}' of {self._density.name}", self._graph)
                    yield Edge(latent.name, name, GAUSSIAN.statistics, method)

    def _piece(self, key: sp.Expr, coefficient: sp.Expr, is_quadratic: bool) -> derived.Piece:
        symbols, statistics, linears = [ETA, *self._knowns.values()], [], []
        for unknown in self._unknowns:
            if unknown.family is GAUSSIAN:
                linears += [unknown.port] * int(degree(factor_in(key, unknown.symbol), unknown.symbol))
            elif name := statistic(key, unknown.symbol):
                statistics.append((unknown.port, unknown.family.statistics.index(name)))
        points = {own.point: own.port for own in self._unknowns}
        fixed, varying = coefficient.as_independent(ETA, *points, as_Add=True)
        piece = derived.Piece(tuple(statistics), tuple(linears), to_numpy(symbols, [fixed]))
        if varying == 0 or not is_quadratic:
            return replace(piece, parts=tuple(parts_of(varying, symbols[1:], points)))
        slope = varying.diff(ETA)
        return replace(
            piece, varying=to_numpy(symbols, [varying, slope]), curvature=to_numpy(symbols, [slope.diff(ETA)])
        )

    def numeric(self, pieces: Separated, is_quadratic: bool) -> derived.Formula:
        made = tuple(self._piece(key, coefficient, is_quadratic) for key, coefficient in pieces.items())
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


def derive(factor: Factor, graph: Graph, density: s.Density, model: type[Signature] | None = None) -> Binding:
    """`model` is the built-in distribution that the density is of, if it is of one."""
    derivation, statement = _Derivation(factor, graph, density), factor.statement
    pieces = derivation.pieces()
    ports = tuple(argument.port for argument in derivation.arguments.values())
    has_predictor = any(port.kind is Kind.PREDICTOR for port in ports)
    is_quadratic = all(degree(coefficient, ETA) <= 2 for coefficient in pieces.values())
    is_by_row = any(graph.spec.variables[name].is_by_row for name in factor.neighbours)
    is_exact = is_quadratic and not (has_predictor and (is_by_row or any(port.kind is Kind.POINTS for port in ports)))
    method = Method.CONJUGATE if is_exact else Method.QUADRATURE
    edges = tuple(dict.fromkeys(derivation.edges(pieces, method)))
    base: type = derived.DerivedObserved if statement.observed else derived.DerivedPrior
    if has_predictor:
        base = derived.DerivedQuadratic if is_exact else derived.DerivedResponse
    formula = derivation.numeric(pieces, is_exact and has_predictor)
    attributes = {
        "name": density.name.name,
        "ports": ports,
        "family": graph.families.get(statement.target),
        "method": method,
        "formula": formula,
        "log_density": density,
        "in_data_units": is_quadratic or formula.is_location,
        **(_inherited(model, ports) if model and statement.observed else {}),
    }
    return Binding(statement, type("Derived", (base,), attributes), derivation.arguments, edges)


def _inherited(model: type[Signature], ports: Sequence[Port]) -> dict[str, Any]:
    """What a built-in distribution knows of its data. Most of it holds only if the predictor is where it expects."""

    def links(own: Sequence[Port]) -> dict[str, str | None]:
        return {port.name: port.link for port in own if port.link or port.kind is Kind.PREDICTOR}

    names = ["support", "supports", "exposure"]
    if links(ports) == links(model.ports):
        names += ["in_data_units", "working", "response", "distribution"]
    stated = {name for kind in model.__mro__ if kind not in Likelihood.__mro__ for name in vars(kind)}
    found = {name: getattr(model, name) for name in names if name in stated}
    if "distribution" in found:
        found |= {
            "is_formula": False,
            "response": found.get("response", Observed.response),
        }
    return found
