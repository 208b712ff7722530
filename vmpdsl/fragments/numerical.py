"""The mean and quantiles of a density that is given only by its formula."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import interpolate, special

from vmpdsl.arrays import Floats, part

OBSERVED = "~"  # among the known values, some of the data, which show what kind of number they are
LogDensity = Callable[[Floats, Floats, Mapping[str, Floats]], Floats]
_Z = np.linspace(-20, 20, 801)[:, None]
_BLOCK = 256
_TABLE = 257


@dataclass(frozen=True)
class _Support:
    low: float
    high: float
    points: Floats | None = None  # if it is discrete
    place: Callable[[Floats], tuple[Floats, Floats]] = lambda u: (u, 0 * u)  # a point of the line, and log |dx/du|
    centre: float = 0.0
    scale: float = 1.0

    def weighted(self, log_density: LogDensity, eta: Floats, ports: Mapping[str, Floats]) -> tuple[Floats, Floats]:
        """Points and the logs of their masses. They spread out geometrically from the mode, so any width suits."""
        if self.points is not None:
            points = self.points[:, None] + 0 * eta
            logs = log_density(points, eta, ports)
        else:
            mode, step = np.full(len(eta), self.centre), 1e-5 * self.scale
            for z in (_Z[::16],) * 8 + (_Z,):
                positions = mode + step * np.sinh(z)
                points, logs = self.place(positions)
                logs = logs + log_density(points, eta, ports)
                mode = positions[np.where(np.isfinite(logs), logs, -np.inf).argmax(axis=0), np.arange(len(eta))]
            logs = logs + np.log(step * np.cosh(_Z) * (_Z[1] - _Z[0]))
        return np.nan_to_num(points), np.where(np.isfinite(logs + points), logs, -np.inf)


def _supports(data: Floats) -> Iterator[_Support]:
    """From the narrowest that holds the data to the whole line."""
    low, high, whole = data.min(), data.max(), bool((data == np.floor(data)).all())
    if whole and low >= 0 and high <= 1:
        yield _Support(0, 1, np.arange(2.0))
    if whole and low >= 0 and high < 5_000:
        yield _Support(0, np.inf, np.arange(4 * high + 200))
    if low > 0 and high < 1:
        yield _Support(0, 1, None, lambda u: (special.expit(u), special.log_expit(u) + special.log_expit(-u)))
    if low >= 0:
        yield _Support(0, np.inf, None, lambda u: (np.exp(u), u), float(np.log(data.mean() or 1)))
    yield _Support(-np.inf, np.inf, centre=float(np.median(data)), scale=float(data.std()) or 1.0)


class Numerical:
    """For each predictor value. The support is the first that holds the data and a total mass of 1."""

    def __init__(self, log_density: LogDensity, eta: Floats, known: Mapping[str, Floats]) -> None:
        self._log_density, self._data = log_density, known[OBSERVED]
        self._ports = {name: values for name, values in known.items() if name != OBSERVED}
        self._eta = eta + np.zeros(max(map(len, self._ports.values()), default=1))

    @cached_property
    def _middle(self) -> dict[str, Floats]:
        return {name: np.nanmedian(values, keepdims=True) for name, values in self._ports.items()}

    @cached_property
    def _support(self) -> _Support:
        supports, eta = list(_supports(self._data)), np.median(self._eta, keepdims=True)
        normal = (
            s for s in supports if abs(special.logsumexp(s.weighted(self._log_density, eta, self._middle)[1])) < 0.02
        )
        return next(normal, supports[0 if supports[0].high == 1 else -1])  # if none, the constant was left out

    def _each(self, summary: Callable[[Floats, Floats], Floats], smooth: bool) -> Floats:
        def at(eta: Floats, ports: Mapping[str, Floats]) -> Floats:
            points, logs = self._support.weighted(self._log_density, eta, ports)
            return summary(points, special.softmax(logs, axis=0))

        eta = self._eta
        with np.errstate(all="ignore"):
            if any(np.ptp(values) != 0 for values in self._ports.values()):
                blocks = (slice(start, start + _BLOCK) for start in range(0, len(eta), _BLOCK))
                return np.concatenate([at(eta[b], {n: part(v, b) for n, v in self._ports.items()}) for b in blocks])
            grid = np.unique(np.quantile(eta, np.linspace(0, 1, _TABLE)))
            table = at(grid, self._middle)
        if len(grid) == 1 or not smooth or not np.isfinite(table).all():
            return np.interp(eta, grid, table)
        if table.min() > 0:
            return np.exp(interpolate.PchipInterpolator(grid, np.log(table))(eta))
        return interpolate.PchipInterpolator(grid, table)(eta)

    def mean(self) -> Floats:
        return self._each(lambda points, masses: (points * masses).sum(axis=0), smooth=True)

    def ppf(self, level: float) -> Floats:
        def quantile(points: Floats, masses: Floats) -> Floats:
            below = masses.cumsum(axis=0)
            if self._support.points is not None:
                return self._support.points[(below >= level).argmax(axis=0)]
            return np.array([np.interp(level, *pair) for pair in zip((below - masses / 2).T, points.T, strict=True)])

        return self._each(quantile, smooth=False)

    def logpdf(self, y: Floats) -> Floats:
        return self._log_density(y, self._eta, self._ports)

    def support(self) -> tuple[float, float]:
        return self._support.low, self._support.high
