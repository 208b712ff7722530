"""y ~ Normal(predictor, variance, floor=a, ceiling=b). A value at or past a limit is only known to be there."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from vmpdsl.arrays import Floats, Mask
from vmpdsl.fragments.base import Target
from vmpdsl.fragments.gaussian_likelihood import GaussianLikelihood
from vmpdsl.fragments.likelihood import KnownPorts
from vmpdsl.fragments.ports import Kind, Port
from vmpdsl.fragments.registry import register
from vmpdsl.fragments.written import Written

_FLOOR, _CEILING = (Port(name, Kind.KNOWN, signed=True) for name in ("floor", "ceiling"))
_SEEN = f"({GaussianLikelihood.log_density})"
_BELOW = "(x <= floor) * log(Phi((floor - mean) / sqrt(variance)))"
_ABOVE = "(x >= ceiling) * log(Phi((mean - ceiling) / sqrt(variance)))"


@dataclass(frozen=True, eq=False)
class _Recorded:
    """A normal distribution whose density at a limit is its mass past it. With no `cdf`, no check judges its noise."""

    centre: Floats
    sd: Floats
    low: Floats | float
    high: Floats | float

    def ppf(self, level: float) -> Floats:
        return self.centre + self.sd * special.ndtri(level)

    def var(self) -> Floats:
        return self.sd**2

    def logpdf(self, y: Floats) -> Floats:
        z, low, high = ((own - self.centre) / self.sd for own in (y, self.low, self.high))
        seen = -(z**2 + np.log(2 * np.pi)) / 2 - np.log(self.sd)
        return np.where(z <= low, special.log_ndtr(low), np.where(z >= high, special.log_ndtr(-high), seen))

    def support(self) -> tuple[float, float]:
        return -np.inf, np.inf


class _Censored(Written):
    """Fitted values and new observations are of the quantity itself, which may lie past the limits."""

    name = "Normal"
    target = Target.DATA
    is_variant = in_data_units = True
    support = "any number, in a row whose floor is below its ceiling"

    @classmethod
    def supports(cls, y: Floats, known: KnownPorts) -> Mask:
        return np.broadcast_to(np.less(known.get("floor", -np.inf), known.get("ceiling", np.inf)), y.shape)

    @classmethod
    def working(cls, y: Floats, known: KnownPorts) -> Floats:
        return np.clip(y, known.get("floor", -np.inf), known.get("ceiling", np.inf))

    @classmethod
    def response(cls, eta: Floats, known: KnownPorts) -> Floats:
        return eta

    @classmethod
    def distribution(cls, eta: Floats, known: KnownPorts) -> _Recorded:
        return _Recorded(eta, np.sqrt(known["variance"]), known.get("floor", -np.inf), known.get("ceiling", np.inf))


@register
class CensoredBelow(_Censored):
    ports: ClassVar[tuple[Port, ...]] = (*GaussianLikelihood.ports, _FLOOR)
    log_density = f"(x > floor) * {_SEEN} + {_BELOW}"
    example = "y_i ~ Normal(mu(t) + zeta_i @ psi(t), sigsq, floor=-0.5)"


@register
class CensoredAbove(_Censored):
    ports: ClassVar[tuple[Port, ...]] = (*GaussianLikelihood.ports, _CEILING)
    log_density = f"(x < ceiling) * {_SEEN} + {_ABOVE}"
    example = "y_i ~ Normal(mu(t) + zeta_i @ psi(t), sigsq, ceiling=0.5)"


@register
class CensoredBetween(_Censored):
    ports: ClassVar[tuple[Port, ...]] = (*GaussianLikelihood.ports, _FLOOR, _CEILING)
    log_density = f"(x > floor) * (x < ceiling) * {_SEEN} + {_BELOW} + {_ABOVE}"
    example = "y_i ~ Normal(mu(t) + zeta_i @ psi(t), sigsq, floor=-1, ceiling=1)"
