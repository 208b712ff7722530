"""How much wider a 95% band must be when its variance is estimated on ν degrees of freedom."""

from __future__ import annotations

import numpy as np
from scipy import special

_TAIL = 0.025
_MULTIPLES = np.logspace(0, 4, 2001)  # of the normal multiple, among which Student's is found by interpolation
_FEWEST = 2.0  # degrees of freedom for a simultaneous band. On one, the estimated sd passes through 0


def stretch(dof: float) -> float:
    """Student's quantile over the normal one."""
    return float(special.stdtrit(dof, _TAIL) / special.ndtri(_TAIL))


def simultaneous_stretch(dof: float, multiple: float) -> float:
    """The same for a simultaneous band, whose half-width would be `multiple` sds if those were known.

    By the Kac–Rice formula, a smooth standardized process passes c with a probability of about

        P(Z > c) + ℓ exp(−c² / 2)        or, with estimated sds,        P(T > c) + ℓ (1 + c² / ν)^((1 − ν) / 2).

    The first gives ℓ, and then the second gives c.
    """
    length = max(_TAIL - special.ndtr(-multiple), 0) * np.exp(multiple**2 / 2)
    levels, own = multiple * _MULTIPLES, max(dof, _FEWEST)
    tails = special.stdtr(own, -levels) + length * (1 + levels**2 / own) ** ((1 - own) / 2)
    return float(np.interp(-_TAIL, -tails, _MULTIPLES)) * stretch(dof) / stretch(own)
