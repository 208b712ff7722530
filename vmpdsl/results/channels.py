"""The functions of an FPC term, as channels: one vector of L curves for each column or group."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import reduce
from operator import add, mul
from typing import Any

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.compiler.products import Loading, Product
from vmpdsl.data.dataset import Plate
from vmpdsl.language.known import ONE, Known
from vmpdsl.results.curves import Curve
from vmpdsl.results.posterior import Posterior
from vmpdsl.splines import Basis


@dataclass(eq=False)
class Channel:
    """What the scores multiply in one predictor, at one argument, with one outer multiplier."""

    place: int
    argument: Known | None  # None where they multiply numbers alone
    outer: Known  # the part of the multiplier that is no function of the argument
    loadings: list[tuple[Loading, Known]] = field(default_factory=list)  # each with the rest of its multiplier

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(x.name for loading, _ in self.loadings for x in loading.coefficients.values() if x))

    def plates(self, posterior: Posterior) -> tuple[Plate, ...]:
        return tuple(dict.fromkeys(plate for name in self.variables for plate in posterior.graph.rows.plates(name)))

    def bases(self, posterior: Posterior) -> list[Basis]:
        bases = posterior.graph.layout.bases
        return sorted(
            dict.fromkeys(bases[name] for name in self.variables if name in bases), key=lambda basis: -basis.width
        )

    def curves(self, posterior: Posterior, length: int, row: int, points: Floats) -> list[Curve]:
        """One curve for each score, for the copy that a row uses."""
        parts: list[list[Curve]] = [[] for _ in range(length)]
        for loading, inner in self.loadings:
            factor: Any = inner.evaluate(lambda _: points)
            for element, latent in loading.coefficients.items():
                parts[element].append(posterior.curve(latent, row, points) * factor)
        return [reduce(add, part) if part else Curve.known(np.zeros(len(points))) for part in parts]


def channels_of(product: Product) -> list[Channel]:
    found: dict[object, Channel] = {}
    for loading in product.loadings:
        # A number or a known function joins the unknown functions of the same predictor.
        argument = loading.argument or next(
            (x.argument for x in product.loadings if x.place == loading.place and x.argument), None
        )
        factors = loading.factor.factors()
        inner = [f for f in factors if all(str(leaf) == str(argument) for leaf in f.leaves)]
        outer = reduce(mul, (f for f in factors if f not in inner), ONE)
        channel = found.setdefault((loading.place, argument, outer), Channel(loading.place, argument, outer))
        channel.loadings.append((loading, reduce(mul, inner, ONE)))
    return list(found.values())
