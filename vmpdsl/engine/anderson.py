"""Anderson mixing within a trust region: extrapolates q from the last few steps."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.families.base import State

_MEMORY = 6
_FIRST_RADIUS = 6.0  # in lengths of the last step


class Anderson:
    """Steps are measured in each q's own spread, so nothing depends on units.

    In the span of the last few moves, the change in the step shows the bound's curvature. Taking
    that curvature's size, whatever its sign, leads away from a saddle instead of toward it.
    """

    def __init__(self, q: State, names: Sequence[str]) -> None:
        self._names = names
        stops = np.cumsum([0, *(len(q[name].coordinates()) for name in names)])
        self._parts = dict(zip(names, map(slice, stops, stops[1:]), strict=False))
        self._last: tuple[Floats, Floats, Floats] | None = None
        self._changes: deque[tuple[Floats, Floats, Floats]] = deque(maxlen=_MEMORY)
        self._radius, self._length = _FIRST_RADIUS, 0.0

    def _coordinates(self, q: State) -> Floats:
        return np.concatenate([q[name].coordinates() for name in self._names])

    def _whiten(self, q: State, step: Floats) -> Floats:
        return np.concatenate([q[name].whiten(step[part]) for name, part in self._parts.items()])

    def retreat(self) -> None:
        """The last guess lowered the bound."""
        self._radius, self._length = max(self._length / 4, 1.0), 0.0
        self._changes.clear()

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
        if (size := np.linalg.norm(move)) > 0:
            self._changes.append((move / size, (step - last[1]) / size, (result - last[2]) / size))
        if not self._changes:
            return None
        if self._length > self._radius / 3:
            self._radius *= 2

        moves, steps, results = map(np.array, zip(*self._changes, strict=True))
        sizes, mixtures = np.linalg.eigh(moves @ moves.T)
        basis = mixtures[:, sizes > 1e-6] / np.sqrt(sizes[sizes > 1e-6])
        curvatures, modes = np.linalg.eig(-basis.T @ (moves @ steps.T) @ basis)
        curvatures = curvatures - curvatures.real + np.abs(curvatures.real) + 0.2 / self._radius
        weights = basis @ (modes @ (np.linalg.solve(modes, basis.T @ (moves @ step)) / curvatures)).real
        length = float(np.linalg.norm(weights @ (moves + steps)) / np.linalg.norm(step))
        if not length > 0:
            return None
        self._length = min(length, self._radius)
        jump = (weights * (self._length / length)) @ results
        return {**after, **{name: after[name].moved(jump[part]) for name, part in self._parts.items()}}
