"""Derives each factor's sheet of formulas from its fragment's log density."""

from __future__ import annotations

from collections.abc import Mapping

import sympy as sp

from vmpdsl.compiler.algebra import Latent, Polynomial
from vmpdsl.compiler.binding import Binding
from vmpdsl.compiler.convert import number, to_sympy
from vmpdsl.compiler.forms import Argument
from vmpdsl.compiler.functions import FUNCTIONS, smoothed
from vmpdsl.compiler.schedule import Schedule
from vmpdsl.fragments.base import Target
from vmpdsl.fragments.matern import Matern
from vmpdsl.fragments.ports import Kind
from vmpdsl.fragments.spline import Spline
from vmpdsl.language import syntax as s
from vmpdsl.language.known import Column, Known
from vmpdsl.language.parser import parse
from vmpdsl.language.source import Source
from vmpdsl.symbolic import matrices
from vmpdsl.symbolic.notation import Math, average
from vmpdsl.symbolic.points import Points
from vmpdsl.symbolic.predictors import PredictorFormulas
from vmpdsl.symbolic.processes import matern
from vmpdsl.symbolic.sheet import Entry, Sheet


def sheets_of(schedule: Schedule, binding: Binding) -> list[Sheet]:
    """There are none if the fragment gives no log density."""
    fragment, variables = binding.fragment, schedule.spec.variables
    length = 1 if binding.statement.observed else variables[binding.statement.target].length
    if issubclass(fragment, Spline):
        ports = [argument for argument in binding.arguments.values() if argument.port.kind is Kind.VARIANCE]
        runs = [(a, run) for a in ports for run in _runs([a], range(length)[a.port.elements])]
        return [matrices.spline(Sheet(schedule, binding, run), argument) for argument, run in runs]
    if issubclass(fragment, Matern):
        return [matern(Sheet(schedule, binding, range(1)))]
    if fragment.target is Target.MATRIX:
        return [matrices.inverse_wishart(Sheet(schedule, binding, range(1)))]
    if any(
        a.matrix or any(matrices.is_matrix(schedule, x.name) for x in a.latents) for a in binding.arguments.values()
    ):
        return [matrices.multivariate_normal(Sheet(schedule, binding, range(1)))]
    if fragment.log_density is None:
        return []
    made = _likelihood if fragment.takes_predictor() else _scalar
    return [made(Sheet(schedule, binding, run)) for run in _runs(list(binding.arguments.values()), range(length))]


def _runs(arguments: list[Argument], elements: range) -> list[range]:
    """All the elements together if one formula serves, and otherwise each alone."""

    def form(polynomial: Polynomial, step: int) -> list[object]:
        return [([(x.name, x.element - step, p) for x, p in monomial], factor) for monomial, factor in polynomial]

    alike = all(
        any(all(form(e, n * step) == form(a.elements[0], 0) for n, e in enumerate(a.elements)) for step in (0, 1))
        for a in arguments
    )
    return [elements] if alike and elements else [range(n, n + 1) for n in elements]


def _log_density(sheet: Sheet, target: sp.Expr, predictor: Mapping[str, sp.Expr]) -> sp.Expr:
    density, names = sheet.binding.fragment.log_density, {}
    if isinstance(density, s.Density):  # the spec's own, which may use its constants
        names = {name: number(value) for name, value in sheet.schedule.spec.constants.items()}
    else:
        statement = parse(Source(sheet.binding.fragment.__name__, f"density p(x) = {density}")).statements[0]
        assert isinstance(statement, s.Density)
        density = statement
    for name, argument in sheet.binding.arguments.items():
        value = (
            predictor["eta"]
            if argument.port.kind is Kind.PREDICTOR
            else sheet.polynomial(argument.elements[sheet.elements[0]])
        )
        names[name] = FUNCTIONS[argument.port.link](value) if argument.port.link else value
    return to_sympy(density.body, {**predictor, **names, str(density.variable): target})


def _scalar(sheet: Sheet) -> Sheet:
    statement = sheet.binding.statement
    if statement.observed:
        target = sheet.known(Known.of(Column(statement.target)))
    else:
        target = sheet.latent(Latent(statement.target, sheet.elements[0], None, statement.draw.span))
    points = Points(sheet, _log_density(sheet, target, {}))
    expected = sheet.expectation(points.density)
    terms = (term.as_independent(*points.symbols, as_Add=False) for term in sp.Add.make_args(expected))
    elbo = sp.Add(*(a * (b if b == 1 else average(b)) for a, b in terms)) if points.symbols else expected
    sheet.gradient_messages(elbo)
    points.send(expected)
    sheet.elbo = (elbo, sheet.items)
    return sheet


def _likelihood(sheet: Sheet) -> Sheet:
    formulas = PredictorFormulas(sheet)
    eta, mean, variance = formulas.eta, formulas.mean, formulas.variance
    density = _log_density(sheet, formulas.y, {"eta": eta, "eta_mean": mean, "eta_variance": variance})
    shapes = tuple(
        sheet.latent(x) for a in sheet.binding.arguments.values() if a.port.kind is Kind.SHAPE for x in a.latents
    )
    points = Points(sheet, density)
    corners, smooth = smoothed(points.density, eta, mean, variance)
    if density.has(variance):  # already a lower bound in the predictor's moments, with statistics to be plugged in
        elbo = sp.expand_log(density)
        for symbol, latent in sheet.latents.items():
            (_, logarithm), (_, power) = (sheet.scalar_statistic(latent, which) for which in (0, 1))
            is_inverse = "1/x" in sheet.schedule.node_of[latent.name].family.statistics
            elbo = elbo.subs(sp.log(symbol), logarithm).subs(symbol, 1 / power if is_inverse else power)
        precision, slope = -2 * elbo.diff(variance), elbo.diff(mean)
    else:
        elbo, slope, precision = (
            formulas.expectation(own + more, (*shapes, *points.symbols))
            for own, more in (
                (smooth, corners),
                (smooth.diff(eta), corners.diff(mean)),
                (-smooth.diff(eta, 2), -2 * corners.diff(variance)),
            )
        )
    linear = slope + precision * mean
    sheet.gradient_messages(elbo, formulas.by_cell)
    if points.symbols:
        points.send(sheet.expectation(smooth + corners))
    for symbol in shapes:
        _shape_message(sheet, density, symbol)
    (total,), items = formulas.by_cell([elbo])
    sheet.elbo = (total, items)
    formulas.messages(precision, sp.expand(linear) if not sp.expand(linear).has(mean) else linear)
    sheet.messages.sort(key=lambda message: message.node in sheet.schedule.spec.variables)
    return sheet


def _shape_message(sheet: Sheet, density: sp.Expr, symbol: sp.Symbol) -> None:
    latent = sheet.latents[symbol]
    sign = -1 if "1/x" in sheet.schedule.node_of[latent.name].family.statistics else 1
    (log_label, logarithm), (power_label, power) = (sheet.scalar_statistic(latent, which) for which in (0, 1))
    spread = sheet.notation.symbol(("shape spread",), Math("s2", "s^2"))
    sheet.define(spread, 2 * (sp.log(power) - sign * logarithm))
    sheet.define(symbol, "averaged, inside each expectation, over two points: its log at its mean, plus and minus s")
    slope = sheet.define(
        sheet.notation.symbol(("shape slope",), Math("d_r", "d_r"), "r"), symbol * density.diff(symbol)
    )
    mean, bend = (average(e) for e in (slope, slope * (sp.log(symbol) - logarithm)))
    entries = [
        Entry(log_label, logarithm, mean - sign * bend / spread),
        Entry(power_label, power, bend / spread / power),
    ]
    _, label, scope = sheet.place(latent)
    sheet.send(latent.name, label, entries, scope)
