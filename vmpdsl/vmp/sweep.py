"""One sweep: each node in turn takes the sum of its messages."""

from __future__ import annotations

import math
from collections.abc import Iterable

from vmpdsl.binding.graph import FactorGraph
from vmpdsl.binding.mixture import InClass, MixtureGraph
from vmpdsl.compiler.schedule import Node
from vmpdsl.families.base import FAILURES, State
from vmpdsl.vmp.damping import HALVINGS, ROUNDING, Damped


class Sweep:
    """Over all of a graph's nodes, or some. An update that is not conjugate is damped.

    With latent classes, a curve's own nodes are updated in the graph of each class.
    """

    def __init__(self, graph: FactorGraph, nodes: Iterable[Node] | None = None) -> None:
        self.graph, self.nodes = graph, tuple(graph.schedule.nodes if nodes is None else nodes)
        self._damped = {node.name: Damped(graph, node) for node in self.nodes if node.name in graph.inexact}
        self._by_class = [type(self)(own.graph) for own in graph.parts] if isinstance(graph, MixtureGraph) else []

    def __call__(self, q: State) -> State:
        for node in self.nodes:
            q = self.update(node, q)
        return q

    def update(self, node: Node, q: State) -> State:
        if isinstance(graph := self.graph, MixtureGraph) and node.name in graph.conditional:
            parts = zip(graph.parts, self._by_class, strict=True)
            states = [own._in_class(part, node, graph.state(q, n)) for n, (part, own) in enumerate(parts)]
            return graph.with_states(q, states)
        damped = self._damped.get(node.name)
        return self.graph.update(node, q) if damped is None else damped(q)

    def _in_class(self, part: InClass, node: Node, q: State) -> State:
        """Damping has seen that the curves gain in all. They must also gain when each counts by its weight."""
        if node.name not in self._damped:
            return self.update(node, q)
        before, moved = part.weighted_total(q), self.update(node, q)
        whole = moved[node.name].natural()
        for halvings in range(1, HALVINGS):
            if part.weighted_total(moved) >= before - ROUNDING * abs(before):
                return moved
            moved = {**q, node.name: q[node.name].toward(whole, 0.5**halvings)}
        return q

    def with_elbo(self, q: State) -> tuple[State, float]:
        """The q after a sweep and its ELBO, which is NaN if anything went out of range."""
        try:
            elbo = self.graph.elbo(q := self(q))
        except FAILURES:
            return q, math.nan
        return q, elbo if math.isfinite(elbo) else math.nan

    def went_all_the_way(self, name: str) -> bool:
        """Whether a node's last update reached the sum of its messages."""
        return name not in self._damped or self._damped[name].went_all_the_way
