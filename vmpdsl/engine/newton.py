"""Lengthens a sweep's steps to Newton's: the coefficients' with the scores integrated out, and the
smoothing variances' with the coefficients integrated out."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from vmpdsl.arrays import Floats
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.engine.mix import Pools
from vmpdsl.families.base import State
from vmpdsl.families.gaussian import Gaussian

_MOST_WORK = 150_000  # multiplications for each unit, past which sweeps are cheaper than the Hessian
_LONGEST = 5.0  # times a variance's own step


def is_worthwhile(graph: BoundGraph) -> bool:
    nodes = list(graph.layout.levels.values())
    if len(nodes) != 1 or not any(product.is_bilinear for product in graph.products):
        return False
    length, units = nodes[0][-1].stop, nodes[0][-1].count
    rows = graph.data.size / units * (3000 if graph.inexact else 0)
    return graph.layout.size**2 * length * (length + 1) / 4 < _MOST_WORK + rows + 5e7 / units


class Newton:
    """`missing(before, after)` is the precision that integrating out the scores takes away, if it can be had."""

    def __init__(self, missing: Callable[[State, State], Floats | None]) -> None:
        self._missing, self._floor = missing, 0.3

    def __call__(self, before: State, after: State) -> tuple[State, bool]:
        """No direction's step grows more than about 1 / floor times, and none turns back toward a saddle.

        The flag says whether that left half or more of the step along all but the few flattest directions.
        """
        if (missing := self._missing(before, after)) is None:
            return after, False
        own, floor, self._floor = after[COEFFICIENTS], self._floor, max(self._floor / 2, 0.01)
        step = lapack.dtrtrs(own.root, own.mean - before[COEFFICIENTS].mean, lower=1)[0]
        shares, directions = np.linalg.eigh(own.root.T @ missing @ own.root)
        growth = math.hypot(1, floor) / np.hypot(1 - shares, floor) - 1
        extra = own.root @ (directions @ (growth * (step @ directions)))
        is_whole = int(np.count_nonzero(1 - shares < 2 * floor)) < 0.1 * len(growth)
        return {**after, COEFFICIENTS: Gaussian(own.mean + extra, own.cov, own.entropy)}, is_whole

    def retreat(self) -> None:
        """The last step lowered the bound."""
        self._floor = min(4 * self._floor, 1.0)


class Smoothing:
    """A variance whose coefficients the data hardly see moves little in a sweep, since they follow it."""

    def __init__(self, graph: BoundGraph) -> None:
        self._graph, size = graph, graph.layout.size
        self._pools = Pools(graph, graph.nodes[COEFFICIENTS], np.arange(1, size + 1)[None], (1, size))
        self._members = (self._pools.codes == np.arange(self._pools.count)[:, None]).astype(float)

    def __call__(self, before: State, after: State) -> State:
        graph, coefficients = self._graph, after[COEFFICIENTS]
        if self._pools.count == 1:
            return after
        node = graph.nodes[COEFFICIENTS]
        weights = self._members * coefficients.total(graph.messages(node, after, graph.priors(node))).diagonal()[1:]
        spread = coefficients.cov * (2 * coefficients.second[1:, 1:] - coefficients.cov)
        following = ((weights @ spread) * weights).sum(axis=1) / self._pools.dof(after)
        growth, moved, start = 1 / np.maximum(np.abs(1 - following), 1 / _LONGEST) - 1, dict(after), 1
        for name, places, _ in self._pools.variances:
            step = after[name].coordinates() - before[name].coordinates()
            extra = np.zeros(len(step))
            extra[places] = np.clip(step[places] * growth[start : start + len(places)], -1, 1)
            moved[name], start = after[name].moved(extra), start + len(places)
        return moved
