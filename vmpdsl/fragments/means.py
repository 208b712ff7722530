"""The mean of a density that is given only by its formula."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping

import numpy as np
from scipy import interpolate, special

from vmpdsl.arrays import Floats

OBSERVED = "~"  # among the known values, the data themselves, which show what kind of number they are
LogDensity = Callable[[Floats, Floats, Mapping[str, Floats]], Floats]
_Z = np.linspace(-20, 20, 401)[:, None]
_BLOCK = 512
_TABLE = 257

# A support is its points, and the log of their weights, as functions of a position on the line.
Support = Callable[[Floats], tuple[Floats, Floats]]


def density_mean(log_density: LogDensity, eta: Floats, known: Mapping[str, Floats]) -> Floats:
    """For each predictor value. The support is the first that holds the data and a total mass of 1."""
    data = known[OBSERVED]
    ports = {name: values for name, values in known.items() if name != OBSERVED}
    eta = eta + np.zeros(max(map(len, ports.values()), default=1))
    middle = {name: np.nanmedian(values, keepdims=True) for name, values in ports.items()}
    candidates = list(_rules(data))
    masses = [rule(log_density, np.median(eta, keepdims=True), middle)[1][0] for rule in candidates]
    rule = next((rule for rule, mass in zip(candidates, masses, strict=True) if abs(mass) < 0.02), None)
    rule = rule or candidates[0 if set(np.unique(data)) <= {0, 1} else -1]  # the constant was left out

    if all(np.ptp(values) == 0 for values in ports.values()):
        grid = np.unique(np.quantile(eta, np.linspace(0, 1, _TABLE)))
        means = rule(log_density, grid, middle)[0]
        if len(grid) == 1 or not np.isfinite(means).all():
            return np.interp(eta, grid, means)
        if means.min() > 0:
            return np.exp(interpolate.PchipInterpolator(grid, np.log(means))(eta))
        return interpolate.PchipInterpolator(grid, means)(eta)
    blocks = (slice(start, start + _BLOCK) for start in range(0, len(eta), _BLOCK))
    return np.concatenate(
        [rule(log_density, eta[b], {n: v[b] if len(v) > 1 else v for n, v in ports.items()})[0] for b in blocks]
    )


Rule = Callable[[LogDensity, Floats, Mapping[str, Floats]], tuple[Floats, Floats]]


def _rules(data: Floats) -> Iterator[Rule]:
    """From the narrowest support that holds the data to the whole line."""
    low, high, whole = data.min(), data.max(), bool((data == np.floor(data)).all())
    if whole and low >= 0 and high <= 1:
        yield _summed(np.arange(2.0))
    if whole and low >= 0 and high < 5_000:
        yield _summed(np.arange(4 * high + 200))
    if low > 0 and high < 1:
        yield _integrated(lambda u: (special.expit(u), special.log_expit(u) + special.log_expit(-u)), 0.0, 1.0)
    if low >= 0:
        yield _integrated(lambda u: (np.exp(u), u), float(np.log(data.mean() or 1)), 1.0)
    yield _integrated(lambda u: (u, 0 * u), float(np.median(data)), float(data.std()) or 1.0)


def _moments(points: Floats, logs: Floats) -> tuple[Floats, Floats]:
    """The mean, and the log of the total mass."""
    logs = np.where(np.isfinite(logs + points), logs, -np.inf)
    mass = special.logsumexp(logs, axis=0)
    return (np.exp(logs - mass) * np.where(np.isfinite(points), points, 0)).sum(axis=0), mass


def _summed(points: Floats) -> Rule:
    def rule(log_density: LogDensity, eta: Floats, ports: Mapping[str, Floats]) -> tuple[Floats, Floats]:
        with np.errstate(all="ignore"):
            return _moments(points[:, None], log_density(points[:, None], eta, ports))

    return rule


def _integrated(support: Support, centre: float, scale: float) -> Rule:
    """The trapezium rule on points that spread out geometrically from the mode, so any width suits."""

    def rule(log_density: LogDensity, eta: Floats, ports: Mapping[str, Floats]) -> tuple[Floats, Floats]:
        mode, step = np.full(len(eta), centre), 1e-5 * scale
        with np.errstate(all="ignore"):
            for z in (_Z[::8],) * 8 + (_Z,):
                positions = mode + step * np.sinh(z)
                points, logs = support(positions)
                logs = logs + log_density(points, eta, ports)
                mode = positions[np.where(np.isfinite(logs), logs, -np.inf).argmax(axis=0), np.arange(len(eta))]
            return _moments(points, logs + np.log(step * np.cosh(_Z) * (_Z[1] - _Z[0])))

    return rule
