"""y ~ Poisson(exp(predictor))."""

from typing import Any

import numpy as np
from scipy import special

from vmpdsl.arrays import Floats, Mask
from vmpdsl.families.base import State
from vmpdsl.fragments.base import Method
from vmpdsl.fragments.likelihood import KnownPorts, stats
from vmpdsl.fragments.ports import Kind, Port
from vmpdsl.fragments.quadrature import Expected
from vmpdsl.fragments.registry import register
from vmpdsl.fragments.response import Response, is_count
from vmpdsl.predictor.predictor import Predictor

_HEADROOM = 10  # exp goes on as its tangent above h (h + the largest count), where no plausible rate lies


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
    """The integral over a Gaussian predictor has a closed form.

    In it, exp goes on as its tangent past a mean far above every training count, and the row's own. Where
    the data are all zero the predictor is very uncertain, and E exp η would otherwise be ruled by a tail ten or more
    sds out, which makes the updates too stiff to converge.
    """

    name = "Poisson"
    ports = (Port("mean", Kind.PREDICTOR, link="exp"),)
    log_density = "x * log(mean) - mean - lgamma(x + 1)"
    example = "y_i ~ Poisson(exp(mu(t) + zeta_i @ psi(t)))"

    uses_samples = True

    def __init__(self, target: Floats, mean: Predictor) -> None:
        super().__init__(mean)
        self._y, self._constant = target, -special.gammaln(target + 1)
        self.calibrate(target)

    def calibrate(self, training: Floats) -> None:
        largest = training.max()
        highest = np.maximum(self._y, largest) if self._y.max() > largest else np.array([largest])
        self._top = _HEADROOM * (_HEADROOM + highest)

    def expected(self, mean: Floats, variance: Floats, q: State) -> Expected:
        value, slope, precision = np.tile(np.exp(mean + variance / 2), (3, 1))
        sd, above = np.sqrt(variance + 1e-12), mean - np.log(self._top)
        if len(far := np.flatnonzero(above + variance + 8 * sd > 0)):
            z, sd, top = above[far] / sd[far], sd[far], self._top.take(far, mode="clip")
            precision[far] = np.exp(mean[far] + sd**2 / 2 + special.log_ndtr(-z - sd))
            slope[far] = precision[far] + top * special.ndtr(z)
            value[far] = slope[far] + top * sd * (z * special.ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))
        return Expected(self._constant + self._y * mean - value, self._y - slope, precision)

    @classmethod
    def distribution(cls, eta: Floats, known: KnownPorts) -> Any:
        return stats().poisson(np.exp(eta))
