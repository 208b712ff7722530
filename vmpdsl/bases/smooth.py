"""Some columns of a fit as splines of their own, which give values and derivatives anywhere without the model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.interpolate import BSpline

from vmpdsl.arrays import Floats
from vmpdsl.bases.points import crossed
from vmpdsl.bases.splines import DEGREE, ROUNDING

_EXACT = 1e-6  # the share of a column's largest value that is rounding error, in a basis that is nearly dependent
_FINER_DEGREE, _FINER_PIECES = 5, 200  # for columns that are not cubic, such as a spline times sin(t)


@dataclass(frozen=True, eq=False)
class Smooth:
    """Columns on `low` to `low + width`. Past that range they go on as lines, or repeat if they are periodic."""

    low: float
    width: float
    periodic: bool
    knots: Floats  # on a scale where the range is [0, 1]
    coefficients: Floats  # (B-splines, columns)

    @staticmethod
    def of(columns: Callable[[Floats], Floats], breaks: Floats, periodic: bool) -> Smooth:
        """From a function of points that gives (points, columns). It is exact for cubic splines with these breaks."""
        low, width = float(breaks[0]), float(breaks[-1] - breaks[0])
        plain = _distinct((breaks - low) / width)
        finer = _subdivided(plain, -(-_FINER_PIECES // (len(plain) - 1)))
        for degree, unit in ((DEGREE, plain), (_FINER_DEGREE, finer)):
            nodes = (1 + np.polynomial.legendre.leggauss(degree + 2)[0]) / 2
            points = (unit[:-1, None] + np.diff(unit)[:, None] * nodes).ravel()
            knots, values = _knots(unit, degree), columns(low + width * points)
            design = BSpline.design_matrix(points, knots, degree)
            coefficients = _least_squares(design, values)
            if _is_exact(design @ coefficients, values):
                break
        return Smooth(low, width, periodic, knots, coefficients)

    @staticmethod
    def through(values: Floats, breaks: Floats, periodic: bool) -> Smooth | None:
        """From (points, columns) at even points across the breaks. None unless those fix cubic splines exactly."""
        low, width = float(breaks[0]), float(breaks[-1] - breaks[0])
        knots = _knots(_distinct((breaks - low) / width), DEGREE)
        design = BSpline.design_matrix(np.linspace(0, 1, len(values)), knots, DEGREE).toarray()
        coefficients, _, rank, _ = np.linalg.lstsq(design, values, rcond=_EXACT)
        if rank < design.shape[1] or not _is_exact(design @ coefficients, values):
            return None
        return Smooth(low, width, periodic, knots, coefficients)

    def at(self, points: Floats, derivative: int = 0) -> Floats:
        """(points, columns)."""
        spline = BSpline.construct_fast(self.knots, self.coefficients, len(self.knots) - len(self.coefficients) - 1)
        unit = (points - self.low) / self.width
        unit = unit % 1 if self.periodic else unit
        inside = unit.clip(0, 1)
        values, beyond = spline(inside, derivative), (unit - inside)[:, None]
        if derivative == 0 and beyond.any():
            values += beyond * spline(inside, 1)
        if derivative == 2:
            values *= np.abs(beyond) < ROUNDING
        return values / self.width**derivative


@dataclass(frozen=True, eq=False)
class SmoothSurface:
    """Columns of two arguments: splines in the first, at each of some values of the second."""

    along: Smooth
    across: Floats

    @property
    def periodic(self) -> bool:
        return self.along.periodic

    @staticmethod
    def of(columns: Callable[[Floats], Floats], breaks: Floats, periodic: bool, across: Floats) -> SmoothSurface:
        def side_by_side(points: Floats) -> Floats:
            return columns(crossed([points, across])).reshape(len(points), -1)

        return SmoothSurface(Smooth.of(side_by_side, breaks, periodic), across)

    def at(self, points: Floats, derivative: int = 0) -> Floats:
        """For values of the first argument that are each paired with all of `across`. A derivative is in the first."""
        return self.along.at(points[:: len(self.across)].real, derivative).reshape(len(points), -1)


def _distinct(unit: Floats) -> Floats:
    """Sorted breaks from 0 to 1, without those that differ from another only by rounding."""
    inner = unit[:-1][np.diff(unit) > ROUNDING]
    return np.concatenate([[0], inner[1:], [1]])


def _subdivided(unit: Floats, parts: int) -> Floats:
    return np.interp(np.arange(parts * (len(unit) - 1) + 1) / parts, np.arange(len(unit)), unit)


def _knots(unit: Floats, degree: int) -> Floats:
    """Those of the splines that have two continuous derivatives."""
    return np.concatenate([np.zeros(degree + 1), np.repeat(unit[1:-1], degree - 2), np.ones(degree + 1)])


def _least_squares(design: sparse.csr_array, values: Floats) -> Floats:
    """With points on every piece, B-splines are so well conditioned that the normal equations serve."""
    return linalg.solve((design.T @ design).toarray(), design.T @ values, assume_a="pos", check_finite=False)


def _is_exact(found: Floats, values: Floats) -> bool:
    sizes = np.abs(values).max(axis=0)
    return bool((np.abs(found - values).max(axis=0) <= _EXACT * np.maximum(sizes, _EXACT * sizes.max())).all())
