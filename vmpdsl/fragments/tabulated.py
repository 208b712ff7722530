"""A log density of residuals that is dear to work out, and so is read from a table.

The table is a cubic spline in asinh(residual / unit), which is fine near 0 and coarse in the tails. It is linear in
the density's values at its knots. So Σ over rows of E log p is those values times a histogram of the residuals, and
a change in the density's parameters needs no visit to the rows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vmpdsl.arrays import Floats, Ints, part, slices
from vmpdsl.fragments.quadrature import Expected, Rule
from vmpdsl.grouping import Grouping

_STEP = 1 / 8  # between knots, in the asinh. A quadratic is then right to a part in 100,000
_RULE = Rule.of(7)  # a row's own value keeps the sd of its predictor below that of its noise, so few nodes will do
_BLOCK = 4096  # rows whose nodes fit the cache
_FARTHEST = 1e15  # units, at which a residual is held

# From the values at six knots in a row to the powers of the cubic between the middle two. A B-spline's coefficient is
# taken as (−f₋ + 8 f − f₊) / 6, which is exact for cubics.
_SPLINES = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
_TO_POWERS = _SPLINES @ (8 * np.eye(4, 6, 1) - np.eye(4, 6) - np.eye(4, 6, 2)) / 6


@dataclass(frozen=True, eq=False)
class Residuals:
    """Gaussian ones, in groups that each have a density and a unit of their own."""

    mean: Floats
    sd: Floats
    groups: Grouping
    units: Floats
    reach: int  # the intervals on each side of 0

    @staticmethod
    def of(mean: Floats, variance: Floats, groups: Grouping, units: Floats) -> Residuals:
        sd = np.sqrt(variance + 1e-12 * groups.spread(units) ** 2)
        largest = np.nan_to_num(((np.abs(mean) + _RULE.nodes[-1] * sd) / groups.spread(units)).max(), nan=1)
        return Residuals(mean, sd, groups, units, int(np.arcsinh(min(largest, _FARTHEST)) / _STEP) + 1)

    def knots(self) -> Floats:
        """The residuals at which the density is needed: (groups, knots)."""
        return self.units[:, None] * np.sinh(_STEP * np.arange(-self.reach - 2, self.reach + 3))

    def _placed(self, rows: slice) -> tuple[Floats, Ints, Floats]:
        """For each node of some rows: its residual in units, its interval in the flat table, and its place in that."""
        groups = self.groups.codes[rows] if self.groups.count > 1 else np.zeros(1, dtype=np.intp)
        scaled = (self.mean[rows] + _RULE.nodes[:, None] * self.sd[rows]) / self.units[groups]
        places = np.arcsinh(scaled) / _STEP + self.reach
        intervals = places.astype(np.intp).clip(0, 2 * self.reach - 1)
        return scaled, intervals + 2 * self.reach * groups, places - intervals

    def expected(self, values: Floats) -> Expected:
        """In each row, given the log density at `knots`."""
        windows = np.lib.stride_tricks.sliding_window_view(values, _TO_POWERS.shape[1], axis=1)
        powers, found = (windows @ _TO_POWERS.T).reshape(-1, 4).T.copy(), np.empty((3, len(self.mean)))
        for rows in slices(0, len(self.mean), _BLOCK):
            scaled, intervals, x = self._placed(rows)
            a, b, c, d = (own.take(intervals) for own in powers)
            slopes = (b + x * (2 * c + 3 * x * d)) / np.sqrt(1 + scaled * scaled)
            found[:, rows] = _RULE.sums(a + x * (b + x * (c + x * d)), slopes)
        stretch = _STEP * self.groups.spread(self.units)
        return Expected(found[0], found[1] / stretch, -found[2] / (stretch * self.sd))

    def histogram(self, weights: Floats) -> Floats:
        """What multiplies the log density at each of `knots`, in a weighted sum of the rows' expectations."""
        sums = np.zeros((4, 2 * self.reach * self.groups.count))
        for rows in slices(0, len(self.mean), _BLOCK):
            _, intervals, x = self._placed(rows)
            terms = _RULE.weights[:, None] * part(weights, rows) * np.ones(x.shape[1])
            for own in sums:
                own += np.bincount(intervals.ravel(), terms.ravel(), len(own))
                terms *= x
        histogram = np.zeros((self.groups.count, 2 * self.reach + 5))
        for first, own in enumerate(_TO_POWERS.T @ sums):
            histogram[:, first : first + 2 * self.reach] += own.reshape(self.groups.count, -1)
        return histogram
