"""The parts of a density that have no exact expectation. Each is averaged over points.

Those of the predictor are Gauss and Hermite's, unless there is a closed form. Each other latent number in a part has
two, and the part is averaged over every combination of them.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from itertools import product
from typing import Any

import numpy as np

from vmpdsl.arrays import Floats, part
from vmpdsl.fragments.quadrature import Expected, averaged, continued, gauss_hermite

Function = Callable[..., Any]  # of arrays; it returns a list


class Predictors(Enum):
    """How a part takes the predictor."""

    NOT = auto()
    AT_NODES = auto()  # its function gives the value and the slope at η
    BY_MOMENTS = auto()  # its function gives E ℓ, its slope and its precision from η's mean and variance


@dataclass(frozen=True)
class Part:
    """`function` takes the predictor, the knowns and then `ports`' variables. Its slopes in those end its list."""

    function: Function
    takes: Predictors
    ports: tuple[str, ...]
    gate: Function | None  # of the knowns. Where it is 0 so is the part, which is not worked out there


@dataclass(frozen=True, eq=False)
class Averaged(Expected):
    slopes: dict[str, Floats]  # in each port's variable, at each of its points: (2, ...)


class BoundPart:
    """A part with its knowns, which are flat if there is a predictor."""

    def __init__(self, own: Part, knowns: Sequence[Floats], shape: tuple[int, ...]) -> None:
        self._part, self._shape, self._rows = own, shape, None
        if own.gate is not None and len(shape) == 1:
            self._rows = np.flatnonzero(np.broadcast_to(own.gate(*knowns)[0], shape))
        self._knowns = [self._chosen(known) for known in knowns]

    def _chosen(self, values: Floats) -> Floats:
        return values if self._rows is None else part(values, self._rows)

    def averaged(self, points: Mapping[str, Floats], mean: Floats, variance: Floats) -> Averaged:
        """`points` has each port's two values, on the first axis."""
        ports, rows = self._part.ports, slice(None) if self._rows is None else self._rows
        total, slopes = np.zeros((3, *self._shape)), {name: np.zeros((2, *self._shape)) for name in ports}
        moments = (mean[rows], variance[rows]) if self._part.takes is not Predictors.NOT else ()
        for sides in product((0, 1), repeat=len(ports)):
            values = [self._chosen(points[name][side]) for name, side in zip(ports, sides, strict=True)]
            found, others = self._at([*self._knowns, *values], *moments)
            for own, addition in zip(total, found, strict=False):
                own[rows] += addition / 2 ** len(ports)
            for name, side, slope in zip(ports, sides, others, strict=True):
                slopes[name][side][rows] += slope / 2 ** (len(ports) - 1)
        return Averaged(total[0], total[1], total[2], slopes)

    def _at(self, arguments: Sequence[Floats], *moments: Floats) -> tuple[Sequence[Floats], Sequence[Floats]]:
        """The value, with any slope and precision; and the slopes in the ports."""
        function, takes = self._part.function, self._part.takes
        if takes is not Predictors.AT_NODES:
            found, count = function(*moments, *arguments), 3 if moments else 1
            return found[:count], found[count:]
        others = np.empty((len(self._part.ports), len(moments[0])))

        def at(eta: Floats, rows: slice) -> tuple[Floats, Floats]:
            found = function(eta, *(part(own, rows) for own in arguments))
            value, slope, *more = (np.broadcast_to(own, eta.shape) for own in found)
            for row, own in zip(others, more, strict=True):
                row[rows] = averaged(own)
            return continued(eta, value, slope)

        expected = gauss_hermite(at, *moments)
        return (expected.value, expected.slope, expected.precision), list(others)
