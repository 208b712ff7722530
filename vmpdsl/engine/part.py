"""Some curves on their own, given the global nodes: new data, or one partition of a large table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from vmpdsl.arrays import Floats, Ints
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.engine.anderson import Anderson
from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.engine.rows import EVERY
from vmpdsl.engine.start import local_start
from vmpdsl.engine.sweeps import Sweeper
from vmpdsl.families.base import Improper, State
from vmpdsl.families.gaussian import Form, Gaussian
from vmpdsl.families.nested import NestedGaussian
from vmpdsl.families.scalar import Beta, Gamma, InverseChiSquared, Natural
from vmpdsl.families.wishart import InverseWishart

_KINDS: dict[str, Any] = {kind.__name__: kind for kind in (Beta, Gamma, InverseChiSquared, InverseWishart)}
_SETTLED = 1e-10
_MOST_UPDATES = 2_000


def plain_state(graph: BoundGraph, q: State) -> dict[str, dict[str, Any]]:
    """The global nodes as arrays."""
    plain: dict[str, dict[str, Any]] = {}
    for name, density in q.items():
        if isinstance(density, Gaussian):
            plain[name] = {"mean": density.mean, "cov": density.cov, "entropy": density.entropy}
        elif name not in graph.local and isinstance(density, NestedGaussian):
            plain[name] = {"second": list(density.second), "entropy": density.entropy}
        elif name not in graph.local:
            plain[name] = {"kind": type(density).__name__, "first": density.first, "second": density.second}
    return plain


def density_from(plain: Mapping[str, Any], copies: Ints | slice = EVERY) -> Any:
    return _KINDS[plain["kind"]](plain["first"][..., copies], plain["second"][..., copies])


@dataclass(frozen=True, eq=False)
class Selection:
    """Which of the training data's copies of each global node a graph uses."""

    entries: Ints  # of (1, θ)
    size: int  # of all of (1, θ)
    copies: Mapping[str, list[Ints]]  # for each level, if it is a node of scores
    counts: Mapping[str, int]
    levels: Mapping[str, Any]

    @staticmethod
    def of(graph: BoundGraph) -> Selection:
        rows, memory = graph.rows, graph.rows.memory
        entries = np.zeros(graph.layout.size + 1, dtype=np.intp)
        for name, index in graph.layout.index.items():
            entries[index] = memory.index[name][..., rows.trained_copies(name)]
        others = [node for node in graph.schedule.nodes if node.name not in (*graph.local, COEFFICIENTS)]
        copies = {node.name: [rows.trained_copies(level[0]) for level in node.levels] for node in others}
        counts = {node.name: len(memory.labels[node.variables[0]]) for node in others}
        return Selection(
            entries, 1 + sum(index.size for index in memory.index.values()), copies, counts, graph.layout.levels
        )

    def restrict(self, plain: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
        index, shared = self.entries[1:] - 1, plain[COEFFICIENTS]
        q: dict[str, Any] = {
            COEFFICIENTS: Gaussian(shared["mean"][index], shared["cov"][np.ix_(index, index)], shared["entropy"])
        }
        for name, copies in self.copies.items():
            own = plain[name]
            if "kind" in own:
                q[name] = density_from(own, copies[0])
            else:
                second = tuple(moments[..., places] for moments, places in zip(own["second"], copies, strict=True))
                q[name] = NestedGaussian.of(self.levels[name], second, own["entropy"])
        return q

    def of_paths(self, arrays: Mapping[tuple[str, int], Floats]) -> dict[tuple[str, int], Floats]:
        """This graph's units, from an array of (..., units) for each node of scores and place on its paths."""
        depths = {(name, n): sum(level.stop <= n for level in self.levels[name]) for name, n in arrays}
        return {key: array[..., self.copies[key[0]][depths[key]]] for key, array in arrays.items()}

    def widened(self, matrix: Floats) -> Floats:
        """A matrix on this graph's (1, θ), as one on all of it."""
        whole = np.zeros((self.size, self.size))
        whole[np.ix_(self.entries, self.entries)] = matrix
        return whole

    def relayed(self, name: str, q: State, messages: list[Any]) -> Form | Natural:
        """The sum of messages to a global node, as one message to all its copies."""
        if name == COEFFICIENTS:
            return Form(self.widened(q[name].total(messages))[..., None])
        parts = [np.zeros((*array.shape[:-1], self.counts[name])) for array in (q[name].first, q[name].second)]
        for message in messages:
            parts[0][..., self.copies[name][0]] += message.first
            parts[1][..., self.copies[name][0]] += message.second
        return Natural(parts[0], parts[1], q[name].graph)


def is_one_step(graph: BoundGraph) -> bool:
    """Whether one update gives the local nodes their optimum, whatever they were."""
    return len(graph.local) <= 1 and graph.inexact.isdisjoint(graph.local) and not graph.bounded


def settled(graph: BoundGraph, shared: State, local: State | None = None, most: int = _MOST_UPDATES) -> State:
    """The local nodes at their optimum, given the global ones."""
    nodes = [node for node in graph.schedule.nodes if node.name in graph.local]
    sweeper = Sweeper(graph, paired=True)
    q = sweeper({**(local or local_start(graph)), **shared}, nodes)
    if is_one_step(graph):
        return q
    anderson, bound, before = Anderson(q, [node.name for node in nodes]), graph.bound(q), q
    for _ in range(most):
        try:
            after = sweeper(before, nodes)
            gain = graph.bound(after) - bound
        except Improper:
            gain = np.nan
        if before is q and not gain > _SETTLED + 1e-14 * abs(bound):
            break
        if gain > 0:
            q, bound = after, bound + gain
            before = (gain > _SETTLED and anderson.propose(before, after)) or q
        else:
            anderson.retreat()
            before = q
    return q
