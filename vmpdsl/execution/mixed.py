"""How a model with latent classes is swept: from a fit in which each curve's class is given, to the mixture."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from vmpdsl.acceleration.accelerator import Plan
from vmpdsl.acceleration.information import missing_information
from vmpdsl.acceleration.rotation import Rotation, ScoreSums, rotations
from vmpdsl.acceleration.scoring import Scoring
from vmpdsl.arrays import Floats
from vmpdsl.binding.driver import bind_part
from vmpdsl.binding.graph import DataGraph, FactorGraph
from vmpdsl.binding.mixture import InClass, MixtureGraph
from vmpdsl.binding.subset import Subset
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.execution.loop import run, settled
from vmpdsl.families.base import State
from vmpdsl.families.classes import Dirichlet
from vmpdsl.families.gaussian import Gaussian
from vmpdsl.vmp.algorithm import MAX_SWEEPS, Options, Run
from vmpdsl.vmp.start import local_start

_FOLLOWING = 3  # updates by which curves follow the global nodes, which is near enough for a Hessian


@dataclass(frozen=True, eq=False)
class Mixed:
    """A mixture and its q."""

    graph: MixtureGraph
    q: State

    @staticmethod
    def under(given: FactorGraph, parts: Sequence[InClass], shared: State, most: int = MAX_SWEEPS) -> Mixed:
        """With every curve settled in every class, under some global nodes."""
        graph, shared = MixtureGraph(given, parts), given.global_nodes(shared)
        states = [settled(own.graph, {**local_start(own.graph), **own.restricted(shared)}, most) for own in parts]
        return Mixed(graph, graph.joined(shared, states))

    @property
    def probabilities(self) -> Floats:
        return self.graph.probabilities(self.q)

    @property
    def empty_classes(self) -> int:
        """How many are the likeliest for no unit."""
        return len(self.probabilities) - len(np.unique(self.probabilities.argmax(axis=0)))

    @property
    def shared(self) -> State:
        return self.graph.global_nodes(self.q)

    def swept(self, given: DataGraph, q: State, options: Options, earlier: Sequence[float] = ()) -> tuple[Mixed, Run]:
        """`given` is a graph with about the right classes, and `q` has its local nodes."""
        done = run(self.graph, _Planner(self.graph, given, q).plan(), self.q, options, earlier)
        return Mixed(self.graph, done.q), replace(done, q=self.graph.global_nodes(done.q))

    def largest_first(self, given: DataGraph) -> State | None:
        """The global nodes with the classes renumbered, or None if they are in order or the prior tells them apart."""
        order, classes = np.argsort(-self.probabilities.sum(axis=1), kind="stable"), given.schedule.classes
        assert classes is not None and given.data.classes is not None
        if not classes.is_symmetric or (np.diff(order) > 0).all():
            return None
        data = replace(given.data, classes=replace(given.data.classes, labels=given.data.classes.labels[order]))
        shared = Subset.of(bind_part(given.schedule, data, given.training)).restricted(self.shared)
        return {
            n: Dirichlet(own.first[order], own.second) if isinstance(own, Dirichlet) else own
            for n, own in shared.items()
        }


class _Planner:
    """The accelerations that need only sums over the units."""

    def __init__(self, graph: MixtureGraph, given: DataGraph, q: State) -> None:
        self._graph, self._given, self._q = graph, given, q

    def plan(self) -> Plan:
        graph, products = self._graph, self._graph.schedule.products
        names = [name for name in graph.schedule.named if name not in graph.local.nodes]
        turns = [partial(self._rotate, own) for product in products for own in rotations(graph, self._given, product)]
        has_newton = len(graph.layout.levels) == 1 and COEFFICIENTS in names
        return Plan(names, turns, self._missing if has_newton else None, scoring=Scoring(graph, self._sample))

    def _rotate(self, rotation: Rotation, q: State) -> State:
        graph = self._graph
        states = [graph.state(q, n) for n in range(len(graph.parts))]
        units = graph.parts[0].of_copies(graph.schedule.named[rotation.scores.node].levels[rotation.scores.depth][0])
        parts = zip(graph.parts, states, graph.probabilities(q)[:, units], strict=True)
        sums = (rotation.scores.weighted_sums(part.graph, own, weights) for part, own, weights in parts)
        q, matrix = rotation.given_sums(q, ScoreSums.total(sums))
        return graph.with_states(q, [rotation.scores.rotated(own, matrix) for own in states])

    def _missing(self, _: FactorGraph, q: State, updated: Gaussian) -> Floats:
        total = np.zeros((len(updated.mean) + 1,) * 2)
        for n, part in enumerate(self._graph.parts):
            total += part.subset.widened(np.pad(missing_information(part.graph, self._graph.state(q, n)), (1, 0)))
        return total[1:, 1:]

    def _sample(self, q: State) -> tuple[FactorGraph, State, float]:
        self._q = settled(self._given, {**self._q, **self._graph.global_nodes(q)}, _FOLLOWING)
        return self._given, self._q, 1.0
