"""Lengthens a sweep's steps to Newton's: the coefficients' with the scores integrated out, and the
smoothing variances' with the coefficients integrated out."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.engine.mix import Pools
from vmpdsl.engine.small import eigh
from vmpdsl.families.base import State
from vmpdsl.families.gaussian import Form, Gaussian

_MOST_WORK = 150_000  # multiplications for each unit, past which sweeps are cheaper than the Hessian
_FLAT = 0.03  # a direction that keeps less of its precision than this is beyond a Newton step's reach
_LONGEST = 10.0  # times a variance's own step


def is_worthwhile(graph: BoundGraph) -> bool:
    nodes = list(graph.layout.levels.values())
    if len(nodes) != 1 or not any(product.is_bilinear for product in graph.products):
        return False
    length, units = nodes[0][-1].stop, nodes[0][-1].count
    rows = graph.data.size / units * (3000 if graph.inexact else 0)
    return graph.layout.size**2 * length * (length + 1) / 4 < _MOST_WORK + rows + 5e7 / units


@dataclass(frozen=True, eq=False)
class _Modes:
    """Directions in θ, each with the share of its precision that is kept when the scores are integrated out."""

    kept: Floats
    along: Floats  # the directions, as columns
    across: Floats  # the inverse of that
    origin: Gaussian

    def serves(self, q: Gaussian) -> bool:
        """Whether q is within one sd, and one nat of entropy, of where they were found."""
        move = self.across @ (q.mean - self.origin.mean)
        return bool(move @ move < 1 and abs(q.entropy - self.origin.entropy) < 1)


class Newton:
    """`missing(before, after)` is the precision that integrating out the scores takes away, if it can be had."""

    def __init__(self, missing: Callable[[State, State], Floats | None]) -> None:
        self._missing, self._floor = missing, 0.3
        self._modes: _Modes | None = None

    def __call__(self, before: State, after: State) -> tuple[State, bool]:
        """No direction's step grows more than about 1 / floor times, and none turns back toward a saddle.

        The flag says whether all but a few directions are within its reach.
        """
        own, floor = after[COEFFICIENTS], self._floor
        step = own.mean - before[COEFFICIENTS].mean
        if self._modes is None or not self._modes.serves(own):
            if (missing := self._missing(before, after)) is None:
                return after, False
            shares, directions = eigh(own.root.T @ missing @ own.root)
            self._modes = _Modes(1 - shares, own.root @ directions, directions.T @ own.whitener, own)
        kept, self._floor = self._modes.kept, max(floor / 2, 0.01)
        growth = math.hypot(1, floor) / np.hypot(kept, floor) - 1
        extra = self._modes.along @ (growth * (self._modes.across @ step))
        is_whole = int(np.count_nonzero(kept < _FLAT)) < 0.1 * len(growth)
        return {**after, COEFFICIENTS: Gaussian(own.mean + extra, own.cov, own.entropy)}, is_whole

    def retreat(self) -> None:
        """The last step lowered the bound."""
        self._floor, self._modes = min(4 * self._floor, 1.0), None


class Smoothing:
    """A variance whose coefficients the data hardly see moves little in a sweep, since they follow it.

    With `carries`, they follow its longer step at once. Otherwise that is left to their next update.
    """

    def __init__(self, graph: BoundGraph, carries: bool) -> None:
        self._graph, self._carries, size = graph, carries, graph.layout.size
        self._pools = Pools(graph, graph.nodes[COEFFICIENTS], np.arange(1, size + 1)[None], (1, size))

    def __call__(self, before: State, after: State) -> State:
        graph, coefficients = self._graph, after[COEFFICIENTS]
        if self._pools.count == 1:
            return after
        node = graph.nodes[COEFFICIENTS]
        prior = coefficients.total(graph.messages(node, after, graph.priors(node)))
        weights = self._pools.members[:, 0] * prior.diagonal()[1:]
        spread = coefficients.cov * (2 * coefficients.second[1:, 1:] - coefficients.cov)
        following = ((weights @ spread) * weights).sum(axis=1) / self._pools.dof(after)
        growth, moved, start = 1 / np.maximum(np.abs(1 - following), 1 / _LONGEST) - 1, dict(after), 1
        for name, places, _ in self._pools.variances:
            step = after[name].coordinates() - before[name].coordinates()
            extra = np.zeros(len(step))
            extra[places] = np.minimum(np.maximum(step[places] * growth[start : start + len(places)], -1), 1)
            moved[name], start = after[name].moved(extra), start + len(places)
        if self._carries:
            now = graph.messages(node, moved, graph.priors(node))
            moved[COEFFICIENTS] = coefficients.updated([*coefficients.natural(), Form(-prior[..., None]), *now])
        return moved
