"""y ~ Gamma(a, b) for data, with a known shape and a rate to learn. With a = 1 it is exponential."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from vmpdsl.arrays import Floats, Mask
from vmpdsl.edges.positive import PositiveEdge
from vmpdsl.families.base import Message, State
from vmpdsl.fragments.base import Itemized
from vmpdsl.fragments.gamma_prior import GammaPrior
from vmpdsl.fragments.likelihood import KnownPorts, Observed, stats
from vmpdsl.fragments.registry import register


@register
class GammaLikelihood(Observed, Itemized):
    name = "Gamma"
    ports = GammaPrior.ports
    support = "a positive number"
    log_density = GammaPrior.log_density
    example = "y_i ~ Gamma(2, rate_i); rate_i ~ Gamma(2, 3)"

    def __init__(self, target: Floats, a: Floats, b: PositiveEdge) -> None:
        self._y, self._shape, self._rate = target, a, b
        self._constant = (a - 1) * np.log(target) - special.gammaln(a)

    def messages(self, node: str, q: State) -> Sequence[Message]:
        return self._rate.message(node, q, self._shape, -self._y)

    def terms(self, q: State) -> Floats:
        return (self._constant + self._shape * self._rate.log(q) - self._y * self._rate.mean(q))[0]

    @classmethod
    def supports(cls, y: Floats, known: KnownPorts) -> Mask:
        return y > 0

    @classmethod
    def response(cls, eta: Floats, known: KnownPorts) -> Floats:
        return known["a"] / known["b"]

    @classmethod
    def distribution(cls, eta: Floats, known: KnownPorts) -> Any:
        return stats().gamma(known["a"], scale=1 / known["b"])
