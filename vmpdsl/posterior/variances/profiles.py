"""The mode of a density of a few variables, and its profile in each of them. It knows no model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special

from vmpdsl.arrays import Floats

LogDensity = Callable[[Floats], float]  # −∞ where it cannot be worked out

_NEWTON_STEPS, _NEAR = 8, 0.5  # the mode only centres the profiles, so half an sd from it is near enough
_WIDEST = 3.0  # the sd that a flat or convex direction is given
_CLIFF = 50.0  # a fall of the log density that stands for any larger one
_MOST_PAIRED = 12  # variables, past which the curvature is taken as diagonal: pairs would cost more than all the rest
_UNRELATED = 2e-3  # a share of a variable's variance that the others explain, below which they need not give way
_SEARCHES = 4  # parabolas for one point of a ridge. One is enough, unless the ridge turns sharply
DEPTH = 11.0  # a trace ends when it has fallen this far, where about 1e-5 of the mass is left
_FARTHEST = 30.0  # or this far out, which is past the scale of the vaguest default prior
_LONGEST = 1.0  # of a step where there is mass: a variance's likelihood bends over about one unit of its log
_SHORTEST, _MOST_STEPS = 1e-2, 60  # of a step, in its first length; and steps on each side
_GRID = 2001  # points of a trace, between which it is taken as straight
_TAIL_SHARE = 0.04  # of a variable's points, which go where its moments lie
_KNOTS = np.linspace(-3.3, 3.3, 133)  # of a bend: further out, its slope would show where the trace was cut off


def find_mode(log_density: LogDensity, point: Floats, sds: Floats) -> tuple[Floats, float, Floats]:
    """A point near the mode, its log density, and a positive definite curvature."""
    top, steps = log_density(point), np.minimum(sds, _LONGEST)
    for _ in range(_NEWTON_STEPS):
        slope, curvature = _differences(log_density, point, top, steps)
        size = np.sqrt(np.maximum(curvature.diagonal(), _WIDEST**-2))
        values, vectors = np.linalg.eigh(curvature / size / size[:, None])
        values = np.maximum(np.abs(values), np.linalg.norm(vectors / size[:, None], axis=0) ** 2 / _WIDEST**2)
        precision = (vectors * values) @ vectors.T * size * size[:, None]
        move, steps = np.linalg.solve(precision, slope), np.minimum(1 / size, _LONGEST)
        is_near = move @ slope < _NEAR**2
        move /= max(1, np.abs(move).max() / _WIDEST)
        for trial in (point + move / 2**halvings for halvings in range(4)):
            if (found := log_density(trial)) > top:
                point, top = trial, found
                break
        else:
            break
        if is_near:
            break
    return point, top, precision


def _differences(log_density: LogDensity, point: Floats, top: float, steps: Floats) -> tuple[Floats, Floats]:
    """The gradient, and minus the Hessian."""
    moves = np.diag(steps)

    def fall(move: Floats) -> float:
        return min(top - log_density(point + move), _CLIFF)

    up, down = (np.array([fall(side * move) for move in moves]) for side in (1, -1))
    curvature = np.diag(up + down)
    for a, b in combinations(range(len(point)), 2) if len(point) <= _MOST_PAIRED else ():
        curvature[a, b] = curvature[b, a] = fall(moves[a] + moves[b]) - up[a] - up[b]
    return (down - up) / (2 * steps), curvature / steps / steps[:, None]


class Ridge:
    """A log density that is 0 at its mode, at an offset of one variable from there, with the others giving way.

    They move along their regression on it at the mode, but only as far as raises the density. A straight line would
    not do: as one variance goes to 0, another takes up its share and then stays where it is.
    """

    def __init__(self, log_density: LogDensity, mode: Floats, precision: Floats, variable: int) -> None:
        self._log_density, self._mode, self._axis = log_density, mode, np.eye(len(mode))[variable]
        column = np.linalg.solve(precision, self._axis)
        self.sd, self._across = float(np.sqrt(column[variable])), column / column[variable] - self._axis
        resistance = self._across @ precision @ self._across
        self._is_straight = resistance * self.sd**2 < _UNRELATED
        self._found = {0.0: (0.0, 1.0 if self._is_straight else resistance**-0.5, 0.0)}  # across, its sd, the value

    def __call__(self, offset: float) -> float:
        if self._is_straight:
            return self._at(offset, offset)
        nearest, *others = sorted(self._found, key=lambda own: abs(own - offset))
        across, width, last = self._found[nearest]
        slope = (across - self._found[others[0]][0]) / (nearest - others[0]) if others else 1.0
        across, longest = across + slope * (offset - nearest), _LONGEST / np.abs(self._across).max()
        if last < -DEPTH:  # only a moment has mass here, and the ridge has long been straight
            self._found[offset] = across, width, (value := self._at(offset, across))
            return value
        for _ in range(_SEARCHES):
            step = min(width, longest)
            below, value, above = logs = np.array([self._at(offset, across + side * step) for side in (-1, 0, 1)])
            if not np.isfinite(logs).all():
                return float(logs.max())
            curvature = max(2 * value - below - above, (step / longest / _WIDEST) ** 2)
            move, width = (above - below) / (2 * curvature), step / np.sqrt(curvature)
            across += np.clip(move * step, -longest, longest)
            if abs(move) < 1:
                value += curvature * move**2 / 2
                break
        else:
            value = logs.max()
        self._found[offset] = across, width, value
        return float(value)

    def _at(self, offset: float, across: float) -> float:
        return self._log_density(self._mode + offset * self._axis + across * self._across)


class Trace(NamedTuple):
    offsets: Floats  # evenly spaced in the steps that were taken
    logs: Floats  # of the density

    @property
    def masses(self) -> Floats:
        """The log of each offset's."""
        return self.logs + np.log(np.gradient(self.offsets))


def trace(log_density: Callable[[float], float], sd: float, powers: Floats) -> Trace:
    """Of a log density that is about 0 at 0, as far as it or its product with any exp(power × offset) has mass."""
    from scipy.interpolate import CubicSpline

    found = {0.0: log_density(0.0)} | _walk(log_density, -sd, powers) | _walk(log_density, sd, powers)
    knots = np.array(sorted(found))
    if len(knots) < 3:
        raise ArithmeticError("the density has no value beside its mode")
    offsets = np.interp(np.linspace(0, len(knots) - 1, _GRID), np.arange(len(knots)), knots)
    return Trace(offsets, CubicSpline(knots, [found[knot] for knot in knots])(offsets))


def _walk(log_density: Callable[[float], float], sd: float, powers: Floats) -> dict[float, float]:
    """The log density at steps to one side, until neither it nor any moment's integrand has mass left.

    A step that falls steeply is taken again at half the length, as a spline through it would ring.
    """
    found, at, last, step = {}, 0.0, 0.0, np.sign(sd) * min(abs(sd), _LONGEST)
    powers, shortest = np.append(powers, 0), _SHORTEST * abs(step)
    highest = np.zeros(len(powers))
    for _ in range(_MOST_STEPS):
        value, depth = log_density(at + step), highest[-1] - last
        if not last - value < 3 + depth:
            if abs(step := step / 2) < shortest:
                break
            continue
        at, fall, last = at + step, last - value, value
        found[at], integrands = value, value + powers * at
        highest = np.maximum(highest, integrands)
        if (integrands < highest - DEPTH).all() or abs(at) > _FARTHEST:
            break
        if fall < 1 + depth / 2:
            step = np.sign(step) * min(1.5 * abs(step), _LONGEST * (1 + depth / 4))
    return found


@dataclass(frozen=True, eq=False)
class Bend:
    """The increasing map from a standard normal score to an offset of one variable, straight between its knots.

    It goes on straight past them, as a profile can miss some of the mass.
    """

    offsets: Floats  # at `_KNOTS`
    trace: Trace

    @staticmethod
    def of(trace: Trace, powers: Floats) -> Bend:
        tails = np.mean([special.softmax(trace.masses + power * trace.offsets) for power in powers], axis=0)
        masses = (1 - _TAIL_SHARE) * special.softmax(trace.masses) + _TAIL_SHARE * tails
        below, above = np.cumsum(masses) - masses / 2, np.cumsum(masses[::-1])[::-1] - masses / 2
        scores = np.where(below < above, special.ndtri(below), -special.ndtri(above))
        return Bend(np.interp(_KNOTS, scores, trace.offsets), trace)

    def __call__(self, scores: Floats) -> tuple[Floats, Floats, Floats]:
        """The offsets, their slopes, and the trace there."""
        offsets, slopes = _straight(scores, _KNOTS, self.offsets)
        within = offsets.clip(*self.trace.offsets[[0, -1]])
        logs, falls = _straight(within, *self.trace)
        return offsets, slopes, logs - np.abs(falls * (offsets - within))

    def scores(self, offsets: Floats) -> Floats:
        """The inverse."""
        return _straight(offsets, self.offsets, _KNOTS)[0]


def _straight(x: Floats, knots: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The broken line through some values, which goes on past its ends, and its slope."""
    piece = (np.searchsorted(knots, x) - 1).clip(0, len(knots) - 2)
    slopes = (np.diff(values) / np.diff(knots))[piece]
    return values[piece] + slopes * (x - knots[piece]), slopes
