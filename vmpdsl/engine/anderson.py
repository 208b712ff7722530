"""Anderson mixing: extrapolates the global nodes from the last few sweeps."""

from __future__ import annotations

from collections import deque

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.families.base import Movable, State

_MEMORY = 8


class Anderson:
    """Residuals are measured in each q's own spread, so the weights do not depend on units."""

    def __init__(self, q: State) -> None:
        self._names = [name for name, density in q.items() if isinstance(density, Movable)]
        self._stops = np.cumsum([len(q[name].coordinates()) for name in self._names])
        self._results: deque[Floats] = deque(maxlen=_MEMORY + 1)
        self._residuals: deque[Floats] = deque(maxlen=_MEMORY + 1)

    def _coordinates(self, q: State) -> Floats:
        return np.concatenate([q[name].coordinates() for name in self._names])

    def _parts(self, values: Floats) -> zip[tuple[str, Floats]]:
        return zip(self._names, np.split(values, self._stops[:-1], axis=-1), strict=True)

    def forget(self) -> None:
        self._results.clear()
        self._residuals.clear()

    def propose(self, before: State, after: State) -> State | None:
        """Records that one step took `before` to `after`, and guesses where the steps lead."""
        self._results.append(result := self._coordinates(after))
        self._residuals.append(result - self._coordinates(before))
        if len(self._results) < 2:
            return None
        residuals = np.hstack([after[name].whiten(part) for name, part in self._parts(np.array(self._residuals))])
        differences = residuals[:-1] - residuals[-1]
        sizes = np.linalg.norm(differences, axis=1) + np.finfo(float).tiny
        weights = np.linalg.lstsq((differences / sizes[:, None]).T, -residuals[-1], rcond=1e-6)[0] / sizes
        step = weights @ (np.array(self._results)[:-1] - result)
        return {**after, **{name: after[name].moved(part) for name, part in self._parts(step)}}
