"""The formulas for a latent number that a density is not conjugate to, and that is averaged over two points."""

from __future__ import annotations

import sympy as sp

from vmpdsl.compiler.functions import logistic, softplus
from vmpdsl.compiler.separate import with_points
from vmpdsl.families.base import BETA, GAMMA, REAL
from vmpdsl.fragments.ports import Kind
from vmpdsl.symbolic.notation import Math, average, joined
from vmpdsl.symbolic.sheet import Entry, Sheet


def spread_label(sheet: Sheet, label: Math) -> Math:
    """For the square of the distance from the centre to either point."""
    return joined([sheet.labels.letter("spread").within("#^2", "{#}^2"), label.within("(#)")], "", "")


def two_points(sheet: Sheet, label: Math, scale: str) -> str:
    spread = f"{sheet.labels.letters['spread']}({label.text})"
    where = f"at which {scale} is `{spread}` above and below its mean"
    return f"within an expectation, `{label.text}` is averaged over two points, {where}"


class Points:
    """`density` has a stand-in for each such number, in the terms that are not linear in its statistics."""

    def __init__(self, sheet: Sheet, density: sp.Expr) -> None:
        self._sheet, self._latents, stand_ins = sheet, {}, {}
        arguments = (own for own in sheet.binding.arguments.values() if own.port.kind is Kind.POINTS)
        for latent in (own.elements[sheet.elements[0]].latents[0] for own in arguments):
            identity, label, scope = sheet.place(latent)
            symbol, family = sheet.latent(latent), sheet.family(latent.name)
            kind = {"real" if family is REAL else "positive": True}
            point = sheet.notation.symbol(("point", identity), label.within("#~", r"\tilde{#}"), scope, **kind)
            self._latents[point], stand_ins[symbol] = latent, (family.statistics, point)
        self.symbols, self.density = tuple(self._latents), with_points(density, stand_ins)

    def send(self, expected: sp.Expr) -> None:
        """`expected` is the density's expectation over all else. The points are c ± s, on a scale u."""
        sheet = self._sheet
        for point, latent in self._latents.items():
            family, (identity, label, scope) = sheet.family(latent.name), sheet.place(latent)
            statistics = [sheet.scalar_statistic(latent, which) for which in (0, 1)]
            (_, one), (_, two), sign = *statistics, 1 if family is GAMMA else -1
            square = sheet.notation.symbol(("point spread", identity), spread_label(sheet, label), scope)
            if family is REAL:
                name, u, centre, spread = "its value", point, one, two - one**2
            elif family is BETA:
                name, u, centre = "its logit", sp.log(point) - sp.log(1 - point), one - two
                spread = 2 * (-two - softplus(centre)) / (logistic(centre) * logistic(-centre))
            else:
                name, u, centre, spread = "its log", sp.log(point), one, 2 * (sp.log(two) - sign * one)
            sheet.define(point, two_points(sheet, label, name))
            sheet.define(square, spread)
            slope = expected.diff(point) / u.diff(point)
            along, bend = average(slope), average(slope * (u - centre)) / square
            if family is REAL:
                first, second = along - centre * bend, bend / 2
            elif family is BETA:
                up, down = logistic(centre), logistic(-centre)
                first = along - bend * (1 / down + square * (down - up) / 2)
                second = -first - bend / (up * down)
            else:
                first, second = along - sign * bend, bend / two
            entries = [Entry(*pair, own) for pair, own in zip(statistics, (first, second), strict=True)]
            sheet.send_to(latent, entries)
