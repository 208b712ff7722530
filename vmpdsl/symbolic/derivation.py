"""Derives each factor's sheet of formulas from its fragment's log density."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial

import sympy as sp

from vmpdsl.compiler.algebra import Latent, Polynomial
from vmpdsl.compiler.binding import Binding
from vmpdsl.compiler.convert import number, to_sympy
from vmpdsl.compiler.forms import Argument
from vmpdsl.compiler.functions import FUNCTIONS, smoothed
from vmpdsl.compiler.schedule import Schedule
from vmpdsl.fragments.base import Target
from vmpdsl.fragments.categorical import Categorical
from vmpdsl.fragments.dirichlet import DirichletPrior
from vmpdsl.fragments.log_linear import LogLinear
from vmpdsl.fragments.matern import Matern
from vmpdsl.fragments.ports import Kind
from vmpdsl.fragments.spline import Spline
from vmpdsl.fragments.surface import Surface
from vmpdsl.language import syntax as s
from vmpdsl.language.known import Column, Known
from vmpdsl.symbolic import matrices, mixtures
from vmpdsl.symbolic.bilinear import BilinearFormulas
from vmpdsl.symbolic.labels import Labels
from vmpdsl.symbolic.letters import ROW
from vmpdsl.symbolic.linear import LinearFormulas
from vmpdsl.symbolic.notation import average
from vmpdsl.symbolic.numerical import numerical, parsed
from vmpdsl.symbolic.points import Points, spread_label, two_points
from vmpdsl.symbolic.predictors import PredictorFormulas
from vmpdsl.symbolic.processes import matern
from vmpdsl.symbolic.sheet import Entry, Sheet
from vmpdsl.symbolic.splines import spline


def sheets_of(schedule: Schedule, binding: Binding, labels: Labels) -> list[Sheet]:
    """One for each run of the target's elements that one set of formulas serves."""
    fragment, arguments = binding.fragment, list(binding.arguments.values())
    length = 1 if binding.statement.observed else schedule.spec.variables[binding.statement.target].length
    blank = partial(Sheet, schedule, binding, labels=labels)
    if issubclass(fragment, Spline):
        ports = [own for own in arguments if own.port.kind is Kind.VARIANCE]
        groups = [ports] if issubclass(fragment, Surface) else [[own] for own in ports]
        return [spline(blank(run), own) for own in groups for run in _runs(own, range(length)[own[0].port.elements])]
    if whole := next((made for kind, made in _WHOLE.items() if issubclass(fragment, kind)), None):
        return [whole(blank(range(1)))]
    if fragment.target is Target.MATRIX:
        return [matrices.inverse_wishart(blank(range(1)))]
    if any(own.matrix or any(matrices.is_matrix(schedule, x.name) for x in own.latents) for own in arguments):
        return [matrices.multivariate_normal(blank(range(1)))]
    if fragment.log_density is None:
        return [numerical(sheet := blank(range(1)), _formulas(sheet) if fragment.takes_predictor() else None)]
    made = _likelihood if fragment.takes_predictor() else _scalar
    return [made(blank(run)) for run in _runs(arguments, range(length))]


def _formulas(sheet: Sheet) -> PredictorFormulas:
    is_bilinear = any(term.score and term.coefficient for term in sheet.schedule.terms(sheet.binding))
    return BilinearFormulas(sheet) if is_bilinear else LinearFormulas(sheet)


def _runs(arguments: list[Argument], elements: range) -> list[range]:
    """All the elements together if one formula serves, and otherwise each alone."""

    def form(polynomial: Polynomial, step: int) -> list[object]:
        return [([(x.name, x.element - step, p) for x, p in monomial], factor) for monomial, factor in polynomial]

    alike = all(
        any(all(form(e, n * step) == form(a.elements[0], 0) for n, e in enumerate(a.elements)) for step in (0, 1))
        for a in arguments
    )
    return [elements] if alike and elements else [range(n, n + 1) for n in elements]


def _log_density(sheet: Sheet, target: sp.Expr, predictor: Mapping[str, sp.Expr], text: str | None = None) -> sp.Expr:
    density, names = text or sheet.binding.fragment.log_density, {}
    if isinstance(density, s.Density):  # the spec's own, which may use its constants
        names = {name: number(value) for name, value in sheet.schedule.spec.constants.items()}
    else:
        density = parsed(sheet, str(density))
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
    sheet.density = (density := _log_density(sheet, target, {}), sheet.items)
    points = Points(sheet, density)
    expected = sheet.expectation(points.density)
    terms = (term.as_independent(*points.symbols, as_Add=False) for term in sp.Add.make_args(expected))
    elbo = sp.Add(*(a * (b if b == 1 else average(b)) for a, b in terms)) if points.symbols else expected
    sheet.gradient_messages(elbo)
    points.send(expected)
    sheet.elbo = (elbo, sheet.items)
    return sheet


def _likelihood(sheet: Sheet) -> Sheet:
    formulas = _formulas(sheet)
    eta, mean, variance = formulas.eta, formulas.mean, formulas.variance
    density = _log_density(sheet, formulas.y, symbols := {"eta": eta, "eta_mean": mean, "eta_variance": variance})
    shapes = tuple(
        sheet.latent(x) for a in sheet.binding.arguments.values() if a.port.kind is Kind.SHAPE for x in a.latents
    )
    points = Points(sheet, density)
    corners, smooth = smoothed(points.density, eta, mean, variance)
    if density.has(variance):  # already a lower bound in the predictor's moments, with statistics to be plugged in
        elbo = sp.expand_log(density)
        for symbol, latent in list(sheet.latents.items()):
            (_, logarithm), (_, power) = (sheet.scalar_statistic(latent, which) for which in (0, 1))
            is_inverse = "1/x" in sheet.family(latent.name).statistics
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
    sheet.gradient_messages(elbo, formulas.simplified)
    if points.symbols:
        points.send(sheet.expectation(smooth + corners))
    for symbol in shapes:
        _shape_message(sheet, density, symbol)
    (total,), items = formulas.simplified([elbo])
    sheet.elbo = (total, items)
    exact = getattr(sheet.binding.fragment, "exact_density", None)
    sheet.density = formulas.shown(_log_density(sheet, formulas.y, symbols, exact) if exact else density)
    formulas.messages(precision, sp.expand(linear) if not sp.expand(linear).has(mean) else linear)
    sheet.messages.sort(key=lambda message: message.node in sheet.schedule.spec.variables)
    return sheet


def _shape_message(sheet: Sheet, density: sp.Expr, symbol: sp.Symbol) -> None:
    latent = sheet.latents[symbol]
    sign = -1 if "1/x" in sheet.family(latent.name).statistics else 1
    (log_label, logarithm), (power_label, power) = (sheet.scalar_statistic(latent, which) for which in (0, 1))
    label = sheet.place(latent)[1]
    spread = sheet.notation.symbol(("shape spread",), spread_label(sheet, label))
    sheet.define(symbol, two_points(sheet, label, "its log"))
    sheet.define(spread, 2 * (sp.log(power) - sign * logarithm))
    slope = sheet.notation.symbol(("shape slope",), sheet.own("slope", sheet.labels.letters[ROW]), ROW)
    sheet.define(slope, symbol * density.diff(symbol))
    mean, bend = (average(e) for e in (slope, slope * (sp.log(symbol) - logarithm)))
    entries = [
        Entry(log_label, logarithm, mean - sign * bend / spread),
        Entry(power_label, power, bend / spread / power),
    ]
    sheet.send_to(latent, entries)


def _second_predictor(sheet: Sheet) -> Sheet:
    """It stands for v = exp(η), and passes on the message a log v + b / v that v has from the factor that it serves."""
    formulas, statement, labels = _formulas(sheet), sheet.binding.statement, sheet.labels
    served = 1 + [own.statement.target for own in sheet.schedule.bindings].index(statement.serves or "")
    message, name = labels.message(served, labels.variable(statement.target)), labels.variable(statement.target).text
    a, b = (
        sheet.notation.symbol(("served", n), message.within(f"#[{n + 1}]", rf"\left(#\right)_{n + 1}"), ROW)
        for n in (0, 1)
    )
    sheet.note = (
        f"This factor only says that `{name}` is exp of a second predictor, so `{name}` has no q of its own and the"
        f" factor adds nothing to the ELBO. The message that factor {served} sends to `{name}` is rewritten in terms of"
        " the predictor, and that takes the place of a log density."
    )
    sheet.density = formulas.shown(density := a * formulas.eta + b * sp.exp(-formulas.eta))
    precision, slope = (
        formulas.expectation(own) for own in (-density.diff(formulas.eta, 2), density.diff(formulas.eta))
    )
    sheet.elbo = (sp.S.Zero, "")
    formulas.messages(precision, slope + precision * formulas.mean)
    return sheet


# The fragments with one sheet for all of their target, which is not derived from a formula for each number.
_WHOLE: dict[type, Callable[[Sheet], Sheet]] = {
    Matern: matern,
    DirichletPrior: mixtures.dirichlet,
    Categorical: mixtures.categorical,
    LogLinear: _second_predictor,
}
