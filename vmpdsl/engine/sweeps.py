"""One sweep: each node in turn takes the sum of its messages."""

from __future__ import annotations

import math
from collections.abc import Iterable

from vmpdsl.compiler.schedule import Node
from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.engine.damping import Damped
from vmpdsl.families.base import GAUSSIAN, State
from vmpdsl.fragments.base import Pairing


class Sweeper:
    """With `paired`, a variance and its auxiliary are solved together, not one after the other."""

    def __init__(self, graph: BoundGraph, paired: bool) -> None:
        self.graph = graph
        self._damped = {name: Damped(graph, graph.nodes[name]) for name in graph.inexact}
        self._pairs: dict[str, tuple[int, Pairing, str]] = {}
        self.followers: set[str] = set()
        for place, fragment in enumerate(graph.fragments):
            taken = {*graph.inexact, *self._pairs, *self.followers}
            if paired and isinstance(fragment, Pairing) and fragment.pair and taken.isdisjoint(fragment.pair):
                self._pairs[fragment.pair[0]] = (place, fragment, fragment.pair[1])
                self.followers.add(fragment.pair[1])

    def __call__(self, q: State, nodes: Iterable[Node] | None = None) -> State:
        graph = self.graph
        for node in graph.schedule.nodes if nodes is None else nodes:
            if node.name in self._pairs:
                place, fragment, auxiliary = self._pairs[node.name]
                both = (node, graph.nodes[auxiliary])
                q = {
                    **q,
                    **fragment.solve(q, *(graph.messages(n, q, [f for f in n.factors if f != place]) for n in both)),
                }
            elif node.name in self._damped:
                q = self._damped[node.name](q)
            elif node.name not in self.followers:
                q = graph.update(node, q)
        return q

    def is_whole(self, name: str) -> bool:
        """Whether a node's last update went all the way to the sum of its messages."""
        return name not in self._damped or self._damped[name].is_whole


class Sweeps:
    """The sweeps of one run, each with the bound at its end.

    Damping evaluates a response before and after each update. While whole steps keep raising the bound, a sweep
    from a proposal goes without: it treats the response as Gaussian. That Gaussian is the one that the last bound
    left at hand or, once such a sweep has failed, the one at the proposal.
    """

    def __init__(self, graph: BoundGraph, plain: bool) -> None:
        self._graph = graph
        self._damped = self.last = Sweeper(graph, paired=not plain)
        self._inexact = [name for name in graph.inexact if graph.nodes[name].family is GAUSSIAN]
        self._best, self._has_failed = -math.inf, False
        self._whole: State | None = None  # the last sweep's end, if it rose by whole steps

    def __call__(self, before: State) -> tuple[State, float]:
        whole, self._whole = self._whole, None
        if whole is None or whole is before:
            self._has_failed |= self.last is not self._damped and whole is None
            self.last = self._damped
        else:
            self.last = Sweeper(self._graph.linearized(before if self._has_failed else whole), paired=True)
        after = self.last(before)
        if (bound := self._graph.bound(after)) > self._best:
            self._best = bound
            if self._inexact and all(map(self.last.is_whole, self._inexact)):
                self._whole = after
        return after, bound
