"""y ~ NegBinomial(exp(predictor), shape), whose variance is mean + mean² / shape."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from vmpdsl.arrays import Floats
from vmpdsl.edges.positive import Shape
from vmpdsl.families.base import Message, State
from vmpdsl.fragments.likelihood import KnownPorts, stats
from vmpdsl.fragments.poisson import Counts
from vmpdsl.fragments.ports import Kind, Port
from vmpdsl.fragments.quadrature import Expected, expected_softplus
from vmpdsl.fragments.registry import register
from vmpdsl.predictor.predictor import Predictor


@dataclass(frozen=True, eq=False)
class _Expected(Expected):
    shape_slopes: list[Floats]  # the derivative in log shape, at each of the shape's points


@register
class NegativeBinomial(Counts):
    name = "NegBinomial"
    ports = (Port("mean", Kind.PREDICTOR, link="exp"), Port("shape", Kind.SHAPE))
    log_density = (
        "lgamma(x + shape) - lgamma(shape) - lgamma(x + 1) + x * log(mean) + shape * log(shape) - (x + shape) *"
        " log(shape + mean)"
    )
    example = "y_i ~ NegBinomial(exp(mu(t) + zeta_i @ psi(t)), r)"

    def __init__(self, target: Floats, mean: Predictor, shape: Shape) -> None:
        super().__init__(mean, shape.nodes)
        self._y, self._shape, self._constant = target, shape, -special.gammaln(target + 1)
        self._distinct, self._places = np.unique(target, return_inverse=True)

    def _gammas(self, r: Floats) -> tuple[Floats, Floats]:
        """log Γ(y + r) - log Γ(r) and its derivative in r, once for each distinct count if r is shared."""
        y, places = (self._distinct, self._places) if len(r) == 1 else (self._y, slice(None))
        return (special.gammaln(y + r) - special.gammaln(r))[places], (special.digamma(y + r) - special.digamma(r))[
            places
        ]

    def expected(self, mean: Floats, variance: Floats, q: State) -> Expected:
        y, total, slopes = self._y, np.zeros((3, len(self._y))), []
        for log_r in self._shape.points(q):
            r, part = np.exp(log_r), expected_softplus(mean - log_r, variance)
            (gammas, digammas), slope = self._gammas(r), y - (y + r) * part.slope
            total += (gammas + y * (mean - log_r) - (y + r) * part.value, slope, -(y + r) * part.precision)
            slopes.append(r * (digammas - part.value) - slope)
        total /= len(slopes)
        return _Expected(total[0] + self._constant, total[1], total[2], slopes)

    def other_messages(self, node: str, expected: Expected, q: State) -> Sequence[Message]:
        assert isinstance(expected, _Expected)
        return self._shape.message(node, q, expected.shape_slopes)

    @classmethod
    def distribution(cls, eta: Floats, known: KnownPorts) -> Any:
        return stats().nbinom(known["shape"], special.expit(np.log(known["shape"]) - eta))
