"""The formulas of a process's prior."""

from __future__ import annotations

import sympy as sp

from vmpdsl.compiler.algebra import Latent
from vmpdsl.fragments.ports import Kind
from vmpdsl.symbolic.matrices import LOG_2PI
from vmpdsl.symbolic.notation import Math, trace, vec
from vmpdsl.symbolic.sheet import Entry, Sheet


def matern(sheet: Sheet) -> Sheet:
    notation, statement = sheet.notation, sheet.binding.statement
    identity, label, scope = sheet.place(Latent(statement.target, 0, None, statement.draw.span))
    variance = sheet.polynomial(sheet.binding.arguments["variance"].elements[0])
    precision, log_variance = sheet.expectation(1 / variance), sheet.expectation(sp.log(variance))
    size = notation.symbol(("process size",), Math("P", "P"), positive=True)
    inverse = notation.matrix(("inverse correlation",), Math("Q", r"\mathbf{Q}").expected)
    log_det = notation.symbol(("correlation determinant",), Math("log|Q|", r"\log|\mathbf{Q}|").expected)
    squares = notation.matrix(("function squared", identity), label.outer_square.expected)
    spread = notation.matrix(("process spread",), label.within("# #'", r"{#}\,{#}^{\top}").expected, scope)
    entries = [
        Entry(label, notation.matrix(("function", identity), label.expected), sp.S.Zero),
        Entry(label.outer_square, squares, -precision * vec(inverse) / 2),
    ]
    sheet.send(sheet.schedule.node_of[statement.target].name, label, entries, scope)
    elbo = (log_det - size * (LOG_2PI + log_variance) - precision * trace(inverse * spread)) / 2
    sheet.gradient_messages(elbo)
    sheet.elbo = (elbo, sheet.items)
    for argument in sheet.binding.arguments.values():
        for latent in argument.latents if argument.port.kind is Kind.SHAPE else ():
            _to_shape(sheet, latent)
    sheet.define(size, "the number of the function's B-spline coefficients")
    sheet.define(
        inverse,
        f"the inverse of their Matérn correlation matrix, for the range `{statement.arguments['range']}` and the"
        f" smoothness `{statement.arguments['smoothness']}`. It is banded, as each coefficient is regressed on the few"
        " before it. One of the two that is learned is averaged over two points: its log at its mean, plus and minus s",
    )
    return sheet


def _to_shape(sheet: Sheet, latent: Latent) -> None:
    notation, (identity, label, scope) = sheet.notation, sheet.place(latent)
    sign = -1 if "1/x" in sheet.schedule.node_of[latent.name].family.statistics else 1
    (log_label, logarithm), (power_label, power) = (sheet.scalar_statistic(latent, which) for which in (0, 1))
    slope, bend = (
        notation.symbol((kind, identity), label.within(f"{letter}(#)", f"{letter}(#)"), sheet.plates)
        for kind, letter in (("process slope", "d"), ("process bend", "b"))
    )
    entries = [Entry(log_label, logarithm, slope - sign * bend), Entry(power_label, power, bend / power)]
    sheet.send(latent.name, label, entries, scope)
    sheet.define(slope, f"the derivative of E log p in the log of `{latent.name}`, averaged over its two points")
    sheet.define(bend, "the difference of that derivative between the two points, over their distance")
