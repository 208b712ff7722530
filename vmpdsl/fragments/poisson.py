"""y ~ Poisson(exp(predictor))."""

import numpy as np
from scipy import special

from vmpdsl.arrays import Floats, Mask
from vmpdsl.edges.predictor import Predictor
from vmpdsl.families.base import State
from vmpdsl.fragments.base import Method
from vmpdsl.fragments.likelihood import KnownPorts
from vmpdsl.fragments.ports import Kind, Port
from vmpdsl.fragments.registry import register
from vmpdsl.fragments.response import Expected, Response, is_count


class Counts(Response):
    """A count whose mean is exp(predictor)."""

    method = Method.QUADRATURE
    in_data_units = False
    support = "a whole number, 0 or more"

    @classmethod
    def supports(cls, y: Floats, known: KnownPorts) -> Mask:
        return is_count(y)

    @classmethod
    def working(cls, y: Floats, known: KnownPorts) -> Floats:
        return np.log(y + 0.5)

    @classmethod
    def response(cls, eta: Floats, known: KnownPorts) -> Floats:
        return np.exp(eta)

    @classmethod
    def mean_response(cls, mean: Floats, variance: Floats, known: KnownPorts) -> Floats:
        return np.exp(mean + variance / 2)


@register
class Poisson(Counts):
    """The integral over a Gaussian predictor has a closed form."""

    name = "Poisson"
    ports = (Port("mean", Kind.PREDICTOR, link="exp"),)
    example = "y_i ~ Poisson(exp(mu(t) + zeta_i @ psi(t)))"

    def __init__(self, target: Floats, mean: Predictor) -> None:
        super().__init__(mean)
        self._y, self._constant = target, -special.gammaln(target + 1)

    def expected(self, mean: Floats, variance: Floats, q: State) -> Expected:
        rate = np.exp(mean + variance / 2)
        return Expected(self._constant + self._y * mean - rate, self._y - rate, rate)
