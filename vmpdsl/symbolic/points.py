"""The formulas for a latent number that a density is not conjugate to, and that is averaged over two points."""

from __future__ import annotations

import sympy as sp

from vmpdsl.compiler.functions import logistic, softplus
from vmpdsl.compiler.separate import with_points
from vmpdsl.families.base import BETA, GAMMA, REAL
from vmpdsl.fragments.ports import Kind
from vmpdsl.symbolic.notation import average
from vmpdsl.symbolic.sheet import Entry, Sheet


class Points:
    """`density` has a stand-in for each such number, in the terms that are not linear in its statistics."""

    def __init__(self, sheet: Sheet, density: sp.Expr) -> None:
        self._sheet, self._latents, stand_ins = sheet, {}, {}
        arguments = (own for own in sheet.binding.arguments.values() if own.port.kind is Kind.POINTS)
        for latent in (own.elements[sheet.elements[0]].latents[0] for own in arguments):
            identity, label, scope = sheet.place(latent)
            symbol, family = sheet.latent(latent), sheet.schedule.node_of[latent.name].family
            kind = {"real" if family is REAL else "positive": True}
            point = sheet.notation.symbol(("point", identity), label.within("#~", r"\tilde{#}"), scope, **kind)
            self._latents[point], stand_ins[symbol] = latent, (family.statistics, point)
        self.symbols, self.density = tuple(self._latents), with_points(density, stand_ins)

    def send(self, expected: sp.Expr) -> None:
        """`expected` is the density's expectation over all else. The points are c ± s, on a scale u."""
        sheet = self._sheet
        for point, latent in self._latents.items():
            family, (identity, label, scope) = sheet.schedule.node_of[latent.name].family, sheet.place(latent)
            statistics = [sheet.scalar_statistic(latent, which) for which in (0, 1)]
            (_, one), (_, two), sign = *statistics, 1 if family is GAMMA else -1
            square = sheet.notation.symbol(("point spread", identity), label.within("s2(#)", "s^2_{#}"), scope)
            if family is REAL:
                name, u, centre, spread = "it", point, one, two - one**2
            elif family is BETA:
                name, u, centre = "its logit", sp.log(point) - sp.log(1 - point), one - two
                spread = 2 * (-two - softplus(centre)) / (logistic(centre) * logistic(-centre))
            else:
                name, u, centre, spread = "its log", sp.log(point), one, 2 * (sp.log(two) - sign * one)
            sheet.define(point, f"{label.text}, averaged over two points: {name} at its mean, plus and minus s")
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
            sheet.send(latent.name, label, entries, scope)
