"""y ~ Quantile(predictor, scale, p=0.9): the asymmetric Laplace distribution whose p-quantile is the predictor."""

from typing import Any

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.fragments.base import Target
from vmpdsl.fragments.likelihood import KnownPorts, stats
from vmpdsl.fragments.ports import Kind, Port
from vmpdsl.fragments.registry import register
from vmpdsl.fragments.written import Written


@register
class Quantile(Written):
    name = "Quantile"
    target = Target.DATA
    ports = (
        Port("location", Kind.PREDICTOR),
        Port("scale", Kind.VARIANCE),
        Port("p", Kind.KNOWN, default=0.5, is_fraction=True),
    )
    log_density = "log(p) + log(1 - p) - log(scale) - (abs(x - location) + (2 * p - 1) * (x - location)) / (2 * scale)"
    example = "y_i ~ Quantile(mu(t) + zeta_i @ psi(t), b, p=0.8)"

    @classmethod
    def response(cls, eta: Floats, known: KnownPorts) -> Floats:
        return eta

    @classmethod
    def distribution(cls, eta: Floats, known: KnownPorts) -> Any:
        p = known["p"]
        return stats().laplace_asymmetric(np.sqrt(p / (1 - p)), eta, known["scale"] / np.sqrt(p * (1 - p)))
