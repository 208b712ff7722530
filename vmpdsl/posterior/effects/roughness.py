"""How rough a function may be, by the evidence of the data with the scores integrated out.

Mean field holds the scores still. What they have taken up is then no evidence of roughness, and the smoothing variance
falls, so that they take up more.
"""

from __future__ import annotations

import numpy as np

from vmpdsl.arrays import Floats, Ints
from vmpdsl.binding.graph import DataGraph
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.families.base import State
from vmpdsl.posterior.effects.regressors import unscored_entries
from vmpdsl.posterior.effects.sums import EffectSums

_RATIOS = np.logspace(0, 12, 481)  # of a smoothing variance to the fit's: fine enough to interpolate between
_PLAUSIBLE = 0.5  # nats below the greatest evidence, which is one sd from its mode
_ROUNDING = 1e-12  # of a prior variance


class Roughness:
    """K s² for any unscored function, where s² is its `plausible_variance`. `sums` are under the written priors."""

    def __init__(self, graph: DataGraph, q: State, sums: EffectSums) -> None:
        self._entries, self._root = unscored_entries(graph), sums.root
        self._mean = q[COEFFICIENTS].mean[self._entries - 1] + sums.step()
        self._priors = q[COEFFICIENTS].total(graph.prior_messages(graph.schedule.named[COEFFICIENTS], q)).diagonal()

    def of(self, penalized: Ints) -> float:
        """From the entries of (1, θ) that are one copy's penalized coefficients."""
        own, variance = self._entries.searchsorted(penalized), 1 / self._priors[penalized[0]]
        return len(own) * plausible_variance(self._mean[own], self._root[own] @ self._root[own].T, variance)


def plausible_variance(mean: Floats, covariance: Floats, variance: float) -> float:
    """The largest smoothing variance that the data find plausible, and never less than the fit's.

    The K penalized coefficients have this posterior `mean` and `covariance` under the prior N(0, `variance` I). In its
    units, let the covariance have eigenvalues 1 / (1 + a), and the mean have coordinates h / (1 + a). Then the log
    evidence for ρ times that variance is

        ½ Σ [h² ρ / (1 + a ρ) − log(1 + a ρ)].

    If that never falls, the data say nothing of roughness, and the fit's variance stays.
    """
    left, directions = np.linalg.eigh(covariance / variance)
    left = np.clip(left, _ROUNDING, 1)
    squares, gains = (directions.T @ mean / left) ** 2 / variance, 1 + _RATIOS[:, None] * (1 / left - 1)
    evidence = (squares * _RATIOS[:, None] / gains - np.log(gains)).sum(axis=1) / 2
    last = np.flatnonzero(evidence >= (least := evidence.max() - _PLAUSIBLE))[-1]
    if last == len(_RATIOS) - 1:
        return variance
    return variance * float(np.interp(least, evidence[[last + 1, last]], _RATIOS[[last + 1, last]]))
