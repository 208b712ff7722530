"""The formulas of the fragments whose targets are vectors or matrices."""

from __future__ import annotations

from dataclasses import dataclass

import sympy as sp

from vmpdsl.compiler.algebra import Latent
from vmpdsl.compiler.forms import Argument
from vmpdsl.compiler.schedule import COEFFICIENTS, Schedule
from vmpdsl.fragments.base import Target
from vmpdsl.symbolic.notation import Math, blockdiag, joined, trace, vec
from vmpdsl.symbolic.sheet import Entry, Sheet

LOG_2PI = sp.log(2 * sp.pi)


def is_matrix(schedule: Schedule, name: str) -> bool:
    return any(b.statement.target == name and b.fragment.target is Target.MATRIX for b in schedule.proof.bindings)


def spline(sheet: Sheet, argument: Argument) -> Sheet:
    notation, statement = sheet.notation, sheet.binding.statement
    identity, label, scope = sheet.place(Latent(statement.target, sheet.elements[0], None, statement.draw.span))
    variance = sheet.polynomial(argument.elements[sheet.elements[0] - (argument.port.elements.start or 0)])
    precision, log_variance = sheet.expectation(1 / variance), sheet.expectation(sp.log(variance))
    free = 1 if "period" in sheet.binding.arguments else 2
    size = notation.symbol(("size",), Math("K", "K"), positive=True)
    vague = notation.symbol(("vague", identity), Math("sigsq_beta", r"\sigma^2_{\beta}"), scope, positive=True)
    line, bends = (
        notation.symbol((kind, identity), Math(f"E[{t}'{t}]", rf"\mathrm{{E}}({x}^{{\top}}{x})"), scope)
        for kind, t, x in (("line squares", "beta", r"\boldsymbol{\beta}"), ("bend squares", "u", r"\mathbf{u}"))
    )
    small, large = (notation.matrix(("identity", n), Math(f"I_{n}", rf"\mathbf{{I}}_{{{n}}}")) for n in (free, "K"))
    entries = [
        Entry(label, notation.matrix(("function", identity), label.expected), sp.S.Zero),
        Entry(
            label.outer_square,
            notation.matrix(("function squared", identity), label.outer_square.expected),
            -vec(blockdiag(small / vague, precision * large)) / 2,
        ),
    ]
    sheet.send(COEFFICIENTS, label, entries, scope)
    elbo = -(size * (LOG_2PI + log_variance) + precision * bends + free * (LOG_2PI + sp.log(vague)) + line / vague) / 2
    sheet.gradient_messages(elbo)
    sheet.elbo = (elbo, sheet.items)
    written = str(statement.arguments["K"])
    sheet.define(size, ("" if written == "K" else f"`{written}`, ") + "the number of penalized coefficients")
    sheet.define(line, f"the squared mean plus the variance, summed over the function's first {free} coefficients")
    sheet.define(bends, "the same, summed over its other K")
    sheet.define(vague, "vague, and scaled to the data; the function that carries the data's mean is centred on it")
    return sheet


@dataclass(frozen=True)
class _Statistics:
    """A matrix's log determinant, and itself or its inverse: how each prints, and its expectation."""

    log_label: Math
    log: sp.Symbol
    linear_label: Math
    linear: sp.Symbol
    scope: str


def _argument(sheet: Sheet, port: str, letter: str, inverted: bool) -> _Statistics:
    """Of a port's matrix, or (for "") the target."""
    binding, notation = sheet.binding, sheet.notation
    names = list(dict.fromkeys(x.name for x in binding.arguments[port].latents)) if port else [binding.statement.target]
    scope = "".join(sheet.schedule.spec.variables[name].plates for name in names)
    label = Math(letter, rf"\mathbf{{{letter}}}")
    if not port or (
        names
        and is_matrix(sheet.schedule, names[0])
        and str(binding.arguments[port].expr) == sheet.label(names[0]).text
    ):
        label = sheet.label(names[0])
    else:
        diagonal = not binding.arguments[port].matrix and not any(is_matrix(sheet.schedule, name) for name in names)
        sheet.define(
            notation.matrix(("matrix", port), label),
            f"{'the diagonal matrix of ' * diagonal}`{binding.arguments[port].expr}`",
        )
    log, linear = label.within("log|#|", r"\log|#|"), label.within("inv(#)", "{#}^{-1}") if inverted else label
    shown = [x.expected if names else x for x in (log, linear)]
    return _Statistics(
        log_label=log,
        log=notation.symbol(("log determinant", port), shown[0], scope),
        linear_label=linear.within("vec(#)", r"\operatorname{vec}(#)"),
        linear=notation.matrix(("inverse" if inverted else "value", port), shown[1], scope),
        scope=scope,
    )


def _send_to_matrix(sheet: Sheet, names: list[str], matrix: _Statistics, log: sp.Expr, linear: sp.Expr) -> None:
    entries = [Entry(matrix.log_label, matrix.log, log), Entry(matrix.linear_label, matrix.linear, -vec(linear) / 2)]
    for name in dict.fromkeys(names):
        sheet.send(name, sheet.label(name), entries, matrix.scope)


def inverse_wishart(sheet: Sheet) -> Sheet:
    binding = sheet.binding
    df = sheet.polynomial(binding.arguments["df"].elements[0])
    dimension = sheet.schedule.spec.variables[binding.statement.target].length
    own = _argument(sheet, "", "X", inverted=True)
    scale = _argument(sheet, "S", "S", inverted=False)
    _send_to_matrix(sheet, [binding.statement.target], own, -(df + dimension + 1) / 2, scale.linear)
    _send_to_matrix(sheet, [x.name for x in binding.arguments["S"].latents], scale, df / 2, own.linear)
    constant = dimension * (df * sp.log(2) / 2 + (dimension - 1) * sp.log(sp.pi) / 4)
    constant += sum(sp.loggamma((df - k) / 2, evaluate=False) for k in range(dimension))
    elbo = df * scale.log / 2 - (df + dimension + 1) * own.log / 2 - trace(scale.linear * own.linear) / 2 - constant
    sheet.elbo = (elbo, sheet.items)
    return sheet


def multivariate_normal(sheet: Sheet) -> Sheet:
    binding, notation = sheet.binding, sheet.notation
    target, mean = binding.statement.target, binding.arguments["mean"]
    covariance = _argument(sheet, "variance", "S", inverted=True)
    deviation = sheet.label(target)
    if any(list(element) for element in mean.elements):
        deviation = Math(f"d_{sheet.plates}".rstrip("_"), rf"\mathbf{{d}}_{{{sheet.plates}}}")
        sheet.define(notation.matrix(("deviation",), deviation), f"`{sheet.label(target).text} - ({mean.expr})`")
    spread = notation.matrix(("spread",), deviation.within("# #'", r"{#}\,{#}^{\top}").expected, sheet.plates)
    nodes: dict[str, list[str]] = {}
    for name in dict.fromkeys([target, *(latent.name for latent in mean.latents)]):
        nodes.setdefault(sheet.schedule.node_of[name].name, []).append(name)
    for node, names in nodes.items():
        kept = "".join(sheet.schedule.spec.variables[name].plates for name in names)
        sheet.send(
            node,
            joined([sheet.label(name) for name in names]),
            [Entry(deviation.outer_square, spread, -vec(covariance.linear) / 2)],
            kept,
        )
    _send_to_matrix(sheet, [x.name for x in binding.arguments["variance"].latents], covariance, -sp.S.Half, spread)
    elbo = -(len(mean.elements) * LOG_2PI + covariance.log + trace(covariance.linear * spread)) / 2
    sheet.elbo = (elbo, sheet.items)
    return sheet
