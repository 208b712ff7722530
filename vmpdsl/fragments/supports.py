"""Finds the values that a density can take, when only its formula and some data are given."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from vmpdsl.arrays import Floats, Mask

LogDensity = Callable[[Floats, Floats, Mapping[str, Floats]], Floats]
Place = Callable[[Floats], tuple[Floats, Floats]]  # from a point u of the line to x, and log |dx/du|

_Z = np.linspace(-20, 20, 801)[:, None]
_MOST_COUNTED, _MOST_LISTED = 5_000, 12  # whole numbers that are summed one by one; values that may be all there are
_MASS = 0.01  # the error allowed in the log of the total mass
_TAIL = 1e-4  # the share of a sum that its outermost term may have, if the sum is to have converged


@dataclass(frozen=True, eq=False)
class Support:
    """Some separate points, or an interval, or whole numbers that go on as an interval where they are large."""

    low: float
    high: float
    points: Floats | None = None
    place: Place | None = None
    centre: float = 0.0  # a first guess of the mode, in u
    scale: float = 1.0

    def weighted(self, log_density: LogDensity, eta: Floats, ports: Mapping[str, Floats]) -> tuple[Floats, Floats]:
        """Values and the logs of their masses, (values, rows). They spread out geometrically from each row's mode."""
        parts = []
        if self.points is not None:
            points = self.points[:, None] + np.zeros(len(eta))
            parts.append((points, log_density(points, eta, ports)))
        if self.place is not None:
            mode, step = np.full(len(eta), self.centre), 1e-5 * self.scale
            for z in (_Z[::16],) * 8 + (_Z,):
                positions = mode + step * np.sinh(z)
                points, logs = self.place(positions)
                logs = logs + log_density(points, eta, ports)
                mode = positions[np.where(np.isfinite(logs), logs, -np.inf).argmax(axis=0), np.arange(len(eta))]
            parts.append((points, logs + np.log(step * np.cosh(_Z) * (_Z[1] - _Z[0]))))
        points, logs = (np.vstack(own) for own in zip(*parts, strict=True))
        return np.nan_to_num(points), np.where(np.isfinite(logs + points), logs, -np.inf)

    def converges(self, logs: Floats) -> Mask:
        """Whether each row's sum of these terms has died out toward any infinite end."""
        finite, rows = np.isfinite(logs), np.arange(logs.shape[1])
        last = len(logs) - 1 - (finite[::-1].argmax(axis=0) if self.place else 0)
        ends = [own for own, end in ((finite.argmax(axis=0), self.low), (last, self.high)) if np.isinf(end)]
        total = special.logsumexp(logs, axis=0)
        return np.all([np.isfinite(total), *(logs[end, rows] < total + np.log(_TAIL) for end in ends)], axis=0)


def candidates(data: Floats) -> Iterator[Support]:
    """From the narrowest that holds the data to the whole line."""
    low, high, distinct = data.min(), data.max(), np.unique(data)
    if (data == np.floor(data)).all():
        if low >= 0 and high <= 1:
            yield Support(0, 1, np.arange(2.0))
        stop = min(4 * high + 200, _MOST_COUNTED)
        for first in dict.fromkeys(own for own in (0.0, 1.0, low) if 0 <= own <= low and own < stop):
            yield (counts := Support(first, np.inf, np.arange(first, stop)))
            yield replace(counts, place=lambda u: (stop - 0.5 + np.exp(u), u), centre=float(np.log(stop)))
    if len(distinct) <= _MOST_LISTED:
        yield Support(low, high, distinct)
    if low > 0 and high < 1:
        yield Support(0, 1, None, lambda u: (special.expit(u), special.log_expit(u) + special.log_expit(-u)))
    if low >= 0:
        yield Support(0, np.inf, None, lambda u: (np.exp(u), u), float(np.log(data.mean() or 1)))
    yield Support(-np.inf, np.inf, None, lambda u: (u, 0 * u), float(np.median(data)), float(data.std()) or 1.0)


def find_support(
    log_density: LogDensity, data: Floats, eta: Floats, ports: Mapping[str, Floats], learned: Sequence[str]
) -> tuple[int, bool] | None:
    """The number of the candidate on which the formula is a density in all these rows, and whether it has a mean.

    That is the first with a total mass of 1. Failing that a constant may have been left out, and it is the widest
    whose mass depends on nothing that is learned.
    """
    nudged = [(eta + np.std(eta) / 2 + np.abs(eta) / 100, ports)]
    nudged += [(eta, {**ports, name: 0.8 * ports[name]}) for name in learned]
    found = None
    with np.errstate(all="ignore"):
        for number, support in enumerate(candidates(data)):
            points, logs = support.weighted(log_density, eta, ports)
            if not support.converges(logs).all():
                continue
            mass, mode = special.logsumexp(logs, axis=0), points[logs.argmax(axis=0), np.arange(len(eta))]
            has_mean = support.place is None or bool(support.converges(logs + np.log(np.abs(points - mode))).all())
            if np.abs(mass).max() < _MASS:
                return number, has_mean
            others = (special.logsumexp(support.weighted(log_density, *own)[1], axis=0) for own in nudged)
            if all(np.abs(other - mass).max() < _MASS / 10 for other in others):
                found = number, has_mean
    return found
