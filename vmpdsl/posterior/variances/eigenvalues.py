"""The posterior of an eigenvalue, which is the variance of some scores.

Each unit measures its score with an error of variance e, so the data tell λ + e with the units' m degrees of freedom:

    λ + e  ~  (λ̂ + e) m / χ²_(m − k),    for λ > 0.

A sample's eigenvalues repel one another, and k is what that costs this one (see `_repelled`).

The result has the skewness of a variance that few units inform, and reaches toward 0 where the errors are large. The
*reliability* λ̂ / (λ̂ + e) is the share of λ̂ that the scores' means have. It is lowered if the calibrated root gives
log λ a larger sd than √(2 / m) / reliability, as where other terms can stand in. The root alone would be too sure,
since it holds the smoothing variances still, and their prior then resists any change in a function's size.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from vmpdsl.arrays import Floats

_LEAST_RELIABLE = 1e-6  # keeps e finite for a collapsed component, whose quantiles are not used


def eigenvalue_quantiles(
    eigenvalues: Floats, score_variances: Floats, sds: Floats, dof: float, levels: Floats
) -> Floats:
    """The first three are (L,), and `levels` and the result are (any, L)."""
    values = np.maximum(eigenvalues, 1e-300)
    by_root = np.sqrt(2 / dof) * values / np.maximum(sds, np.sqrt(2 / dof) * values)
    reliability = np.maximum(np.minimum(score_variances / values, by_root), _LEAST_RELIABLE)
    shapes = np.maximum(dof - _repelled(values), 1) / 2
    positive = special.gammainc(shapes, dof / 2 / np.maximum(1 - reliability, 1e-300))  # the chance that λ > 0
    totals = dof / 2 / special.gammaincinv(shapes, positive * (1 - levels))
    return values * np.maximum(1 + (totals - 1) / reliability, 0)


def _repelled(values: Floats) -> Floats:
    """The degrees of freedom that each eigenvalue loses to the others: Σ λ_other / (λ_other − λ), to first order.

    A far larger one takes one whole, as a regressor would. No term counts for more, since the series fails where two
    are close, and none is credited with a gain.
    """
    gaps = values[:, None] - values
    return np.maximum((values[:, None] / np.where(gaps == 0, np.inf, gaps)).clip(-1, 1).sum(axis=0), 0)
