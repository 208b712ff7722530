"""y ~ Poisson(rate), for a rate with a Gamma prior, times any known exposure."""

from collections.abc import Sequence
from typing import Any

from scipy import special

from vmpdsl.arrays import Floats, Mask
from vmpdsl.edges.positive import PositiveEdge
from vmpdsl.families.base import Message, State
from vmpdsl.fragments.base import Itemized
from vmpdsl.fragments.likelihood import KnownPorts, Observed, stats
from vmpdsl.fragments.poisson import Poisson
from vmpdsl.fragments.ports import Kind, Port
from vmpdsl.fragments.registry import register


@register
class PoissonGamma(Observed, Itemized):
    name = "Poisson"
    ports = (Port("mean", Kind.SCALE),)
    support = Poisson.support
    exposure = "mean"
    log_density = Poisson.log_density
    example = "y_i ~ Poisson(t * rate_i); rate_i ~ Gamma(2, 3)"

    def __init__(self, target: Floats, mean: PositiveEdge) -> None:
        self._y, self._mean, self._constant = target, mean, -special.gammaln(target + 1)

    def messages(self, node: str, q: State) -> Sequence[Message]:
        return self._mean.message(node, q, self._y, -1.0)

    def terms(self, q: State) -> Floats:
        return self._constant + self._y * self._mean.log(q)[0] - self._mean.mean(q)[0]

    @classmethod
    def supports(cls, y: Floats, known: KnownPorts) -> Mask:
        return Poisson.supports(y, known)

    @classmethod
    def response(cls, eta: Floats, known: KnownPorts) -> Floats:
        return known["mean"]

    @classmethod
    def distribution(cls, eta: Floats, known: KnownPorts) -> Any:
        return stats().poisson(known["mean"])
