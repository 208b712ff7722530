"""A factor graph with latent classes. Each unit's own variables have a q for each class that it might be in:

    q = q(global nodes) × Π over units of q(c) q(scores, processes, ... | c).

So there is one graph of all the curves for each class, in which every curve is in that class. If b is a unit's share
of that graph's ELBO, then

    ELBO = the global terms + Σ over units and classes of q(c) (b − log q(c)),

and the best q(c) is ∝ exp b. A local node is updated in each graph as usual. A global one hears them all, each unit by
its probability.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import partial
from typing import Any

import numpy as np

from vmpdsl.arrays import Floats, Ints, Latest
from vmpdsl.binding.driver import bind_part
from vmpdsl.binding.graph import DataGraph, FactorGraph
from vmpdsl.binding.subset import Subset
from vmpdsl.binding.training import Training
from vmpdsl.compiler.schedule import COEFFICIENTS, Locality, Node, Schedule
from vmpdsl.edges.weights import WEIGHTS
from vmpdsl.families.base import Density, State
from vmpdsl.families.classes import Classes
from vmpdsl.families.scalar import Natural
from vmpdsl.fragments.base import Itemized
from vmpdsl.intake.dataset import Dataset


class InClass:
    """The graph of all the curves, with every one of them in one class."""

    def __init__(self, graph: DataGraph) -> None:
        self.graph, self.subset, rows = graph, Subset.of(graph), graph.rows
        self.units = rows.units
        self._restricted = {
            name: Latest(partial(self.subset.density, name)) for name in (COEFFICIENTS, *self.subset.copies)
        }
        self._names = [*self._restricted, *graph.local.nodes]
        self._terms = Latest(self._find_terms)

    def restricted(self, q: State) -> State:
        """Its own copies of the global nodes. One that has not changed stays the same object, so that caches serve."""
        return {name: own(q[name]) for name, own in self._restricted.items()}

    def of_copies(self, name: str) -> Ints:
        return self.units.codes[self.graph.rows.copies(name).member]

    def _of_items(self, factor: int) -> Ints:
        graph, items = self.graph, self.graph.rows.observed.get(factor)
        if items is None:
            return self.of_copies(graph.rows.target(factor))
        if likelihood := graph.likelihoods.get(factor):
            items = graph.rows.members(items, likelihood.predictor.design.cells)
        return self.units.codes[items]

    def terms(self, q: State) -> Floats:
        """Each unit's share of the ELBO."""
        return self._terms(*map(q.__getitem__, self._names))

    def weighted_total(self, q: State) -> float:
        return float((q[WEIGHTS] * self.terms(q))[q[WEIGHTS] > 0].sum())

    def _find_terms(self, *densities: Density) -> Floats:
        return np.sum(list(self.shares(dict(zip(self._names, densities, strict=True))).values()), axis=0)

    def shares(self, q: State) -> dict[int | str, Floats]:
        """The parts of `terms`: each factor's expected log density, and each local node's entropy."""
        graph, found = self.graph, dict[int | str, Floats]()
        for factor, fragment in graph.fragments.items():
            assert isinstance(fragment, Itemized)
            found[factor] = self._by_unit(self._of_items(factor), fragment.terms(q))
        for name in graph.local.nodes:
            levels = (self.of_copies(level[0]) for level in graph.schedule.named[name].levels)
            found[name] = np.sum(list(map(self._by_unit, levels, q[name].entropies())), axis=0)
        return found

    def _by_unit(self, units: Ints, values: Floats) -> Floats:
        return np.bincount(units, values + np.zeros(len(units)), self.units.count)


def in_classes(schedule: Schedule, data: Dataset, training: Training) -> list[InClass]:
    assert schedule.classes is not None
    count = schedule.classes.count
    return [InClass(bind_part(schedule, data.in_classes(np.full(data.size, n), count), training)) for n in range(count)]


class MixtureGraph(FactorGraph):
    """Its own fragments are the global factors, which it has from a graph with any given classes.

    A local node's q is a tuple, with a density for each class.
    """

    def __init__(self, given: FactorGraph, parts: Sequence[InClass]) -> None:
        schedule, local = given.schedule.with_class_node, given.local
        assert schedule.classes is not None
        self.parts, self.class_node = parts, schedule.named[schedule.classes.name]
        self.conditional, own = local.nodes, {n: f for n, f in given.fragments.items() if n not in local.factors}
        whole = Locality(local.nodes | {self.class_node.name}, local.factors)
        super().__init__(schedule, given.layout, whole, own, given.is_part)

    @property
    def inexact(self) -> frozenset[str]:
        """Each class's graph damps its own nodes."""
        return self.schedule.inexact - self.local.nodes

    def probabilities(self, q: State) -> Floats:
        """(classes, units)."""
        return q[self.class_node.name].probabilities

    def state(self, q: State, number: int) -> State:
        """Of one class's graph."""
        local = {name: q[name][number] for name in self.conditional}
        return {**self.parts[number].restricted(q), **local, WEIGHTS: self.probabilities(q)[number]}

    def with_states(self, q: State, states: Sequence[State]) -> State:
        """With the local nodes of each class's graph."""
        return {**q, **{name: tuple(own[name] for own in states) for name in self.conditional}}

    def joined(self, shared: State, states: Sequence[State]) -> State:
        """From the global nodes and each class's local ones, with the best q of the classes."""
        even = Classes(np.zeros((len(self.parts), self.parts[0].units.count)))
        return self.update(self.class_node, self.with_states({**shared, self.class_node.name: even}, states))

    def _terms(self, q: State) -> Natural:
        """A class in which a unit's data are impossible has no chance."""
        terms = np.array([part.terms(self.state(q, n)) for n, part in enumerate(self.parts)])
        return Natural(np.where(np.isnan(terms), -np.inf, terms), np.zeros(1))

    def messages(self, node: Node, q: State, factors: Collection[int] | None = None) -> list[Any]:
        if node is self.class_node:
            return [self._terms(q)]
        messages = super().messages(node, q, factors)
        for n, part in enumerate(self.parts):
            if own := part.graph.messages(node, state := self.state(q, n), factors):
                messages.append(part.subset.relayed(node.name, state, own))
        return messages

    def elbo(self, q: State, node: Node | None = None) -> float:
        classes = q[self.class_node.name]
        local = classes.expect(self._terms(q)) + classes.entropy
        return local if self.is_part else local + super().elbo(self.global_nodes(q))

    def rounding(self, q: State) -> float:
        return super().rounding(q) + sum(own.graph.rounding(self.state(q, n)) for n, own in enumerate(self.parts))
