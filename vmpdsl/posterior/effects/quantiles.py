"""How much wider a 95% band must be when its variance is estimated on ν degrees of freedom."""

from __future__ import annotations

import numpy as np
from scipy import special

_TAIL = 0.025
# Of a normal level, among which Student's is found by interpolation: finely at first, and then far into a heavy tail.
_MULTIPLES = np.append(np.logspace(0, 1, 200, endpoint=False), np.logspace(1, 100, 400))
_FEWEST = 2.0  # degrees of freedom for a simultaneous band. On one, the estimated sd passes through 0


def stretch(dof: float) -> float:
    """Student's quantile over the normal one."""
    return float(special.stdtrit(dof, _TAIL) / special.ndtri(_TAIL))


def simultaneous_stretch(dof: float, multiple: float, level: float) -> float:
    """The same for a simultaneous band of `level` sds, where the 95% one would be `multiple` sds if those were known.

    By the Kac–Rice formula, a smooth standardized process passes c with a probability of about

        P(Z > c) + ℓ exp(−c² / 2)        or, with estimated sds,        P(T > c) + ℓ (1 + c² / ν)^((1 − ν) / 2).

    The first gives ℓ, and then the second gives the c that is as rare as `level` is by the first.
    """
    levels, own = level * _MULTIPLES, max(dof, _FEWEST)
    tails = special.stdtr(own, -levels) + _length(multiple) * (1 + levels**2 / own) ** ((1 - own) / 2)
    rarities = -np.log(np.maximum(tails, np.finfo(float).tiny))
    found = np.exp(np.interp(-np.log(tail_beyond(level, multiple)), rarities, np.log(_MULTIPLES)))
    return float(found) * stretch(dof) / stretch(own)


def tail_beyond(level: float, multiple: float) -> float:
    """The first of those two probabilities."""
    return float(special.ndtr(-level) + _length(multiple) * np.exp(-(level**2) / 2))


def _length(multiple: float) -> float:
    """ℓ."""
    return float(max(_TAIL - special.ndtr(-multiple), 0) * np.exp(multiple**2 / 2))
