"""Anderson mixing within a trust region: extrapolates q from the last few steps."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from vmpdsl.acceleration.small import eigh
from vmpdsl.arrays import Floats
from vmpdsl.families.base import State

_HISTORY = 6  # steps. Older ones are from too far away to show the curvature here
_INDEPENDENT = 1e-6  # the least square length of a combination of past moves that counts as a new direction
_BEND = 0.2  # over the radius: the curvature added to every direction, which bounds the jump in a flat one
_FIRST_RADIUS = 6.0  # in lengths of the last step. It doubles while jumps succeed, and shrinks when one fails


class Anderson:
    """Steps are measured in each q's own spread, so nothing depends on units.

    In the span of the last few moves, the change in the step shows the ELBO's curvature. Taking
    that curvature's size, whatever its sign, leads away from a saddle instead of toward it.
    """

    def __init__(self, q: State, names: Sequence[str]) -> None:
        self._names = names
        stops = np.cumsum([0, *(len(q[name].coordinates()) for name in names)])
        self._parts = dict(zip(names, map(slice, stops, stops[1:]), strict=False))
        self._last: tuple[Floats, Floats, Floats] | None = None
        self._changes: deque[tuple[Floats, Floats, Floats]] = deque(maxlen=_HISTORY)
        self._radius, self._length = _FIRST_RADIUS, 0.0

    def _coordinates(self, q: State) -> Floats:
        return np.concatenate([q[name].coordinates() for name in self._names])

    def _whiten(self, q: State, step: Floats) -> Floats:
        return np.concatenate([q[name].whiten(step[part]) for name, part in self._parts.items()])

    @property
    def has_leapt(self) -> bool:
        """Whether the last guess went further than another step would have."""
        return self._length > 1

    def retreat(self) -> None:
        """The last guess lowered the ELBO."""
        self._radius, self._length = max(self._length / 4, 1.0), 0.0
        self._changes.clear()

    def forget(self) -> None:
        """The steps so far are no guide to the next."""
        self._last, self._length = None, 0.0
        self._changes.clear()

    def _weights(self, overlaps: Floats, bends: Floats, slopes: Floats) -> Floats:
        """Of the moves in Newton's step, from their products with one another, the steps' changes and the step."""
        sizes, mixtures = eigh(overlaps)
        first = sizes.searchsorted(_INDEPENDENT)
        basis = mixtures[:, first:] / np.sqrt(sizes[first:])
        curvatures, modes = np.linalg.eig(-basis.T @ bends @ basis)
        curvatures += np.abs(curvatures.real) - curvatures.real + _BEND / self._radius
        weights: Floats = basis @ (modes @ (np.linalg.solve(modes, slopes @ basis) / curvatures)).real
        return weights

    def propose(self, before: State, after: State) -> State | None:
        """Records that one step took `before` to `after`, and guesses where the steps lead."""
        if not self._names:
            return None
        origin, result = self._coordinates(before), self._coordinates(after)
        step = self._whiten(after, result - origin)
        last, self._last = self._last, (origin, step, result)
        if last is None:
            return None
        move = self._whiten(after, origin - last[0])
        if (size := math.sqrt(move @ move)) > 0:
            self._changes.append((move / size, (step - last[1]) / size, (result - last[2]) / size))
        if not self._changes:
            return None
        if self._length > self._radius / 3:
            self._radius *= 2

        moves, steps, results = map(np.array, zip(*self._changes, strict=True))
        weights = self._weights(moves @ moves.T, moves @ steps.T, moves @ step)
        jump = weights @ moves + weights @ steps
        length = float(np.sqrt((jump @ jump) / (step @ step)))
        if not length > 0:
            return None
        self._length = min(length, self._radius)
        jump = (weights * (self._length / length)) @ results
        return {**after, **{name: after[name].moved(jump[part]) for name, part in self._parts.items()}}
