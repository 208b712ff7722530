"""y ~ LogNormal(predictor, variance), where those are of log y."""

from typing import Any

import numpy as np

from vmpdsl.arrays import Floats, Mask
from vmpdsl.fragments.base import Target
from vmpdsl.fragments.likelihood import KnownPorts, stats
from vmpdsl.fragments.ports import Kind, Port
from vmpdsl.fragments.registry import register
from vmpdsl.fragments.written import Written


@register
class LogNormal(Written):
    name = "LogNormal"
    target = Target.DATA
    ports = (Port("location", Kind.PREDICTOR), Port("variance", Kind.VARIANCE))
    log_density = "-log(2 * pi) / 2 - log(variance) / 2 - log(x) - (log(x) - location)^2 / (2 * variance)"
    example = "y_i ~ LogNormal(mu(t) + zeta_i @ psi(t), sigsq)"
    support, in_data_units = "above 0", False

    @classmethod
    def supports(cls, y: Floats, known: KnownPorts) -> Mask:
        return y > 0

    @classmethod
    def response(cls, eta: Floats, known: KnownPorts) -> Floats:
        return np.exp(eta + known["variance"] / 2)

    @classmethod
    def distribution(cls, eta: Floats, known: KnownPorts) -> Any:
        return stats().lognorm(np.sqrt(known["variance"]), scale=np.exp(eta))
