"""The formulas of the fragments that have a covariance matrix."""

from __future__ import annotations

from dataclasses import dataclass

import sympy as sp

from vmpdsl.compiler.schedule import Schedule
from vmpdsl.fragments.base import Target
from vmpdsl.symbolic.notation import Math, joined, trace
from vmpdsl.symbolic.sheet import Entry, Message, Sheet

LOG_2PI = sp.log(2 * sp.pi)


def is_matrix(schedule: Schedule, name: str) -> bool:
    return any(b.statement.target == name and b.fragment.target is Target.MATRIX for b in schedule.proof.bindings)


@dataclass(frozen=True)
class _Statistics:
    """A matrix's log determinant, and itself or its inverse: how each prints, and its expectation."""

    log_label: Math
    log: sp.Symbol
    linear_label: Math
    linear: sp.Symbol
    scope: str


def _argument(sheet: Sheet, port: str, inverted: bool) -> _Statistics:
    """Of a port's matrix, or (for "") the target."""
    binding, notation = sheet.binding, sheet.notation
    names = list(dict.fromkeys(x.name for x in binding.arguments[port].latents)) if port else [binding.statement.target]
    scope = "".join(map(sheet.labels.scope, names))
    label = sheet.labels.letter("covariance", bold=True)
    if not port or (
        names
        and is_matrix(sheet.schedule, names[0])
        and str(binding.arguments[port].expr) == sheet.labels.variable(names[0]).text
    ):
        label = sheet.labels.variable(names[0])
    else:
        diagonal = not binding.arguments[port].matrix and not any(is_matrix(sheet.schedule, name) for name in names)
        sheet.define(
            notation.matrix(("matrix", port), label),
            f"{'the diagonal matrix of ' * diagonal}`{binding.arguments[port].expr}`",
            leads=True,
        )
    log, linear = label.within("log|#|", r"\log|#|"), label.within("inv(#)", "{#}^{-1}") if inverted else label
    shown = [x.expected if names else x for x in (log, linear)]
    return _Statistics(
        log_label=log,
        log=notation.symbol(("log determinant", port), shown[0], scope),
        linear_label=linear,
        linear=notation.matrix(("inverse" if inverted else "value", port), shown[1], scope),
        scope=scope,
    )


def _send_to_matrix(sheet: Sheet, names: list[str], matrix: _Statistics, log: sp.Expr, linear: sp.Expr) -> None:
    pairing = Math(
        f"tr((#) {matrix.linear_label.text})",
        rf"\operatorname{{tr}}\left(\left(#\right) {matrix.linear_label.latex}\right)",
    )
    entries = [
        Entry(matrix.log_label, matrix.log, log),
        Entry(sheet.flat_label(matrix.linear_label), matrix.linear, -sheet.flat(linear) / 2, pairing),
    ]
    for name in dict.fromkeys(names):
        label = sheet.labels.variable(name)
        spans = (
            ((name, 0),) if matrix.log_label.text == f"log|{label.text}|" and is_matrix(sheet.schedule, name) else ()
        )
        sheet.messages.append(Message(name, label, entries, sheet.items, matrix.scope, spans))


def inverse_wishart(sheet: Sheet) -> Sheet:
    binding = sheet.binding
    df = sheet.polynomial(binding.arguments["df"].elements[0])
    dimension = sheet.schedule.spec.variables[binding.statement.target].length
    own = _argument(sheet, "", inverted=True)
    scale = _argument(sheet, "S", inverted=False)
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
    covariance = _argument(sheet, "variance", inverted=True)
    deviation = sheet.labels.variable(target)
    is_centred = not any(list(element) for element in mean.elements)
    if not is_centred:
        words = f"the vector `{deviation.text} - ({mean.expr})`"
        deviation = sheet.labels.letter("deviation", *sheet.plates, bold=True)
        sheet.define(notation.matrix(("deviation",), deviation), words, leads=True)
    spread = notation.matrix(("spread",), deviation.outer_square.expected, sheet.plates)
    entries = sheet.gaussian_entries(deviation, [("deviation",), ("spread",)], sp.S.Zero, 1, covariance.linear)
    spans = tuple((target, n) for n in range(len(mean.elements))) * is_centred
    nodes: dict[str, list[str]] = {}
    for name in dict.fromkeys([target, *(latent.name for latent in mean.latents)]):
        nodes.setdefault(sheet.schedule.node_of[name].name, []).append(name)
    for node, names in nodes.items():
        label, kept = joined(map(sheet.labels.variable, names)), "".join(map(sheet.labels.scope, names))
        sheet.messages.append(Message(node, label, entries[not is_centred :], sheet.items, kept, spans))
    _send_to_matrix(sheet, [x.name for x in binding.arguments["variance"].latents], covariance, -sp.S.Half, spread)
    elbo = -(len(mean.elements) * LOG_2PI + covariance.log + trace(covariance.linear * spread)) / 2
    sheet.elbo = (elbo, sheet.items)
    return sheet
