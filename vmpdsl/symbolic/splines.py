"""The formulas of a spline's prior, for a function of one column or of two."""

from __future__ import annotations

import sympy as sp

from vmpdsl.compiler.algebra import Latent
from vmpdsl.compiler.forms import Argument
from vmpdsl.compiler.spec import fresh
from vmpdsl.symbolic.matrices import LOG_2PI
from vmpdsl.symbolic.notation import Math, blockdiag, joined, logdet, named
from vmpdsl.symbolic.sheet import Sheet


def spline(sheet: Sheet, arguments: list[Argument]) -> Sheet:
    """`arguments` are its smoothing variances."""
    notation, labels, statement = sheet.notation, sheet.labels, sheet.binding.statement
    identity, label, scope = sheet.place(
        target := Latent(statement.target, sheet.elements[0], None, statement.draw.span)
    )
    variances = [
        sheet.polynomial(own.elements[sheet.elements[0] - (own.port.elements.start or 0)]) for own in arguments
    ]
    precisions, logs = ([sheet.expectation(own(x)) for x in variances] for own in (lambda x: 1 / x, sp.log))
    axes = len(sheet.schedule.arguments[statement.target][0][1].axes)
    free = (1 if "period" in sheet.binding.arguments else 2) * axes

    line, bends = (_part_of(labels.letter(role, bold=True), label) for role in ("line", "bends"))
    is_k = str(statement.arguments["K"]) == "K" and axes == 1
    size = notation.symbol(("size",), named("K") if is_k else labels.letter("size"), leads=True, positive=True)
    vague_name = fresh(f"sigsq_{labels.letters['line']}", sheet.schedule.spec.names)
    vague = notation.symbol(("vague", identity), named(vague_name), scope, positive=True)
    line_squares = notation.symbol(("line squares", identity), _form(line).expected, scope)
    small, large = (
        notation.matrix(("identity", kind), labels.letter("identity", text, bold=True))
        for kind, text in ((free, str(free)), ("K", notation(size).text))
    )
    sheet.define(
        notation.matrix(("line",), line),
        f"the first {free} of the spline coefficients `{label.text}`, which are not penalized"
        if free > 1
        else f"the level of `{label.text}`, which is not penalized",
        leads=True,
    )
    sheet.define(notation.matrix(("bends",), bends), "the other coefficients, which make the function bend", leads=True)
    sheet.define(size, "the number of those", leads=True)
    sheet.define(
        vague,
        "a vague variance that is scaled to the data. The function that carries the data's mean is centred on that"
        " mean",
        leads=True,
    )

    elbo = -(free * (LOG_2PI + sp.log(vague)) + line_squares / vague) / 2
    if len(arguments) == 1:
        squares = notation.symbol(("bend squares", identity), _form(bends).expected, scope)
        penalty, bound = precisions[0] * large, -(size * (LOG_2PI + logs[0]) + precisions[0] * squares) / 2
    else:
        penalty, bound = _of_surface(sheet, identity, scope, bends, precisions, logs)
        bound -= size * LOG_2PI / 2
    meanings = [("function", identity), ("function squared", identity)]
    sheet.send_to(target, sheet.gaussian_entries(label, meanings, sp.S.Zero, 1, blockdiag(small / vague, penalty)))
    sheet.elbo = (elbo + bound, sheet.items)
    sheet.gradient_messages(elbo + bound)
    return sheet


def _part_of(letter: Math, label: Math) -> Math:
    return Math(f"{letter.text}({label.text})", f"{letter.latex}_{{{label.latex}}}")


def _form(vector: Math, matrix: Math | None = None) -> Math:
    return joined([vector.within("#'", r"{#}^{\top}"), *([matrix] if matrix else []), vector], " ", " ")


def _of_surface(
    sheet: Sheet, identity: object, scope: str, bends: Math, precisions: list[sp.Expr], logs: list[sp.Expr]
) -> tuple[sp.Expr, sp.Expr]:
    """The expected precision of the penalized coefficients, and their part of the ELBO less its constant."""
    notation, labels = sheet.notation, [sheet.labels.letter("roughness", str(n), bold=True) for n in (1, 2)]
    shares = [notation.matrix(("roughness", n), own) for n, own in enumerate(labels)]
    for own, place in zip(shares, ("first", "second"), strict=True):
        sheet.define(
            own,
            f"a diagonal matrix, with the share of each one's roughness that lies along the {place} column",
            leads=True,
        )
    squares = [
        notation.symbol(("rough squares", identity, n), _form(bends, own).expected, scope)
        for n, own in enumerate(labels)
    ]
    sheet.note = (
        "The log determinant has no exact expectation. By Jensen's inequality it is at least what it would be with each"
        " precision replaced by exp of its expected log, and that lower bound is used."
    )
    bound = logdet(sp.Add(*(sp.exp(-log) * own for log, own in zip(logs, shares, strict=True))))
    bound -= sp.Add(*(a * b for a, b in zip(precisions, squares, strict=True)))
    return sp.Add(*(a * b for a, b in zip(precisions, shares, strict=True))), bound / 2
