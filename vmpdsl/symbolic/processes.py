"""The formulas of a process's prior."""

from __future__ import annotations

import sympy as sp

from vmpdsl.compiler.algebra import Latent
from vmpdsl.fragments.ports import Kind
from vmpdsl.symbolic.matrices import LOG_2PI
from vmpdsl.symbolic.notation import joined, trace
from vmpdsl.symbolic.sheet import Entry, Sheet


def matern(sheet: Sheet) -> Sheet:
    notation, statement = sheet.notation, sheet.binding.statement
    identity, label, scope = sheet.place(target := Latent(statement.target, 0, None, statement.draw.span))
    variance = sheet.polynomial(sheet.binding.arguments["variance"].elements[0])
    precision, log_variance = sheet.expectation(1 / variance), sheet.expectation(sp.log(variance))
    size = notation.symbol(("process size",), sheet.labels.letter("process size"), positive=True)
    letter = sheet.labels.letter("inverse correlation", bold=True)
    inverse = notation.matrix(("inverse correlation",), letter.expected)
    log_det = notation.symbol(("correlation determinant",), letter.within("log|#|", r"\log\left|#\right|").expected)
    spread = notation.matrix(("process spread",), label.outer_square.expected, scope)
    meanings = [("function", identity), ("function squared", identity)]
    sheet.send_to(target, sheet.gaussian_entries(label, meanings, sp.S.Zero, precision, inverse))
    elbo = (log_det - size * (LOG_2PI + log_variance) - precision * trace(inverse * spread)) / 2
    sheet.gradient_messages(elbo)
    sheet.elbo = (elbo, sheet.items)
    for argument in sheet.binding.arguments.values():
        for latent in argument.latents if argument.port.kind is Kind.SHAPE else ():
            _to_shape(sheet, latent)
    sheet.define(size, "the number of the function's B-spline coefficients", leads=True)
    sheet.define(
        notation.matrix(("raw inverse correlation",), letter),
        f"the inverse of their Matérn correlation matrix, for the range `{statement.arguments['range']}` and the"
        f" smoothness `{statement.arguments['smoothness']}`. It is banded, as each coefficient is regressed on the few"
        " before it. A range or a smoothness that is learned is averaged over two points, at which its log is one sd"
        " above and below its mean",
        leads=True,
    )
    return sheet


def _to_shape(sheet: Sheet, latent: Latent) -> None:
    notation, (identity, label, _) = sheet.notation, sheet.place(latent)
    sign = -1 if "1/x" in sheet.schedule.node_of[latent.name].family.statistics else 1
    (log_label, logarithm), (power_label, power) = (sheet.scalar_statistic(latent, which) for which in (0, 1))
    slope, bend = (
        notation.symbol(
            (kind, identity), joined([sheet.labels.letter(role), label.within("(#)")], "", ""), sheet.plates
        )
        for kind, role in (("process slope", "slope"), ("process bend", "bend"))
    )
    entries = [Entry(log_label, logarithm, slope - sign * bend), Entry(power_label, power, bend / power)]
    sheet.send_to(latent, entries)
    sheet.define(
        slope, f"the derivative of the expected log density in the log of `{latent.name}`, averaged over its two points"
    )
    sheet.define(bend, "the difference of that derivative between the two points, over their distance")
