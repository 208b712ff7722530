"""The mean and quantiles of a density that is given only by its formula."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
from scipy import special

from vmpdsl.arrays import Floats, part
from vmpdsl.fragments.likelihood import OBSERVED, SUPPORT
from vmpdsl.fragments.supports import LogDensity, candidates

_BLOCK = 256  # rows
_STEPS = 64  # of the predictor's lattice, in a unit of its scale

Summary = Callable[[Floats, Floats], Floats]  # of values and their masses, (values, rows)


class Numerical:
    """For each value of the predictor, whose scale is about `unit`."""

    def __init__(self, log_density: LogDensity, eta: Floats, known: Mapping[str, Floats], unit: float) -> None:
        self._log_density, self._step = log_density, unit / _STEPS
        self._ports = {name: values for name, values in known.items() if name not in (OBSERVED, SUPPORT)}
        self._eta = eta + np.zeros(max(map(len, self._ports.values()), default=1))
        found = known.get(SUPPORT, np.array([-1, 1]))  # a log density alone needs no support
        self._support, self._has_mean = list(candidates(known[OBSERVED]))[int(found[0])], bool(found[1])

    def _exactly(self, summary: Summary, eta: Floats) -> Floats:
        found = []
        for rows in (slice(start, start + _BLOCK) for start in range(0, len(eta), _BLOCK)):
            ports = {name: part(values, rows) for name, values in self._ports.items()}
            points, logs = self._support.weighted(self._log_density, eta[rows], ports)
            found.append(np.where(self._support.converges(logs), summary(points, special.softmax(logs, 0)), np.nan))
        return np.concatenate(found)

    def _each(self, summary: Summary, is_smooth: bool) -> Floats:
        """Where only the predictor varies, from a fixed lattice of its values, so that no row affects another."""
        with np.errstate(all="ignore"):
            if any(len(values) > 1 for values in self._ports.values()):
                return self._exactly(summary, self._eta)
            steps = self._eta / self._step
            offsets = np.arange(-1, 3)[:, None] if is_smooth else np.zeros((1, 1))
            starts, which = np.unique(np.floor(steps) if is_smooth else np.round(steps), return_inverse=True)
            nodes, places = np.unique(starts + offsets, return_inverse=True)
            table = self._exactly(summary, nodes * self._step)[places.reshape(len(offsets), -1)[:, which]]
            values = (_cubic(steps - starts[which]) * table).sum(axis=0) if is_smooth else table[0]
            if (is_lost := ~np.isfinite(values) & np.isfinite(steps)).any():  # next to a limit of the predictor
                values[is_lost] = self._exactly(summary, self._eta[is_lost])
            return values

    def mean(self) -> Floats:
        """The median, if there is no mean."""
        if not self._has_mean:
            return self.ppf(0.5)
        return self._each(lambda points, masses: (points * masses).sum(axis=0), is_smooth=True)

    def ppf(self, level: float) -> Floats:
        is_discrete = self._support.points is not None

        def quantile(points: Floats, masses: Floats) -> Floats:
            below = masses.cumsum(axis=0)
            if is_discrete:
                return points[(below >= level).argmax(axis=0), np.arange(points.shape[1])]
            return np.array([np.interp(level, *pair) for pair in zip((below - masses / 2).T, points.T, strict=True)])

        return self._each(quantile, is_smooth=not is_discrete)

    def cdf(self, y: Floats) -> Floats:
        """P(Y ≤ y), with one y for each row."""
        found = []
        for rows in (slice(start, start + _BLOCK) for start in range(0, len(y), _BLOCK)):
            ports = {name: part(values, rows) for name, values in self._ports.items()}
            points, logs = self._support.weighted(self._log_density, self._eta[rows], ports)
            masses = special.softmax(logs, 0)
            if self._support.points is not None:
                found.extend((masses * (points <= y[rows])).sum(axis=0))
            else:
                found.extend(map(np.interp, y[rows], points.T, (masses.cumsum(axis=0) - masses / 2).T))
        return np.array(found)

    def logpdf(self, y: Floats) -> Floats:
        return self._log_density(y, self._eta, self._ports)

    def support(self) -> tuple[float, float]:
        return self._support.low, self._support.high


def _cubic(x: Floats) -> Floats:
    """Lagrange's weights at x for values at -1, 0, 1 and 2."""
    a, b, c = x + 1, x - 1, x - 2
    return np.array([-x * b * c / 6, a * b * c / 2, -a * x * c / 2, a * x * b / 6])
