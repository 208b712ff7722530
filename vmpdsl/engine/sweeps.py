"""One sweep: each node in turn takes the sum of its messages."""

from __future__ import annotations

from collections.abc import Iterable

from vmpdsl.compiler.schedule import Node
from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.families.base import Improper, State
from vmpdsl.fragments.base import Pairing

_HALVINGS = 12
_ROUNDING = 1e-13


class Sweeper:
    """With `paired`, a variance and its auxiliary are solved together, not one after the other."""

    def __init__(self, graph: BoundGraph, paired: bool) -> None:
        self._graph = graph
        self._steps = dict.fromkeys(graph.inexact, 1.0)
        self._pairs: dict[str, tuple[int, Pairing, str]] = {}
        self._followers: set[str] = set()
        for place, fragment in enumerate(graph.fragments):
            if paired and isinstance(fragment, Pairing) and fragment.pair:
                if not {*fragment.pair} & {*graph.inexact, *self._pairs, *self._followers}:
                    self._pairs[fragment.pair[0]] = (place, fragment, fragment.pair[1])
                    self._followers.add(fragment.pair[1])

    def __call__(self, q: State, nodes: Iterable[Node] | None = None) -> State:
        graph = self._graph
        for node in graph.schedule.nodes if nodes is None else nodes:
            if node.name in self._pairs:
                place, fragment, auxiliary = self._pairs[node.name]
                both = (node, graph.nodes[auxiliary])
                q = {**q, **fragment.solve(q, *(graph.messages(n, q, [f for f in n.factors if f != place]) for n in both))}
            elif node.name in self._steps:
                q = self._damped(node, q)
            elif node.name not in self._followers:
                q = graph.update(node, q)
        return q

    def _damped(self, node: Node, q: State) -> State:
        """The messages are the bound's natural gradient, so a short enough step raises it."""
        graph, density = self._graph, q[node.name]

        def bound(state: State) -> float:
            return float(sum(graph.fragments[place].bound(state) for place in node.factors) + state[node.name].entropy)

        before, messages = bound(q), graph.messages(node, q)
        step = self._steps[node.name]
        for _ in range(_HALVINGS):
            try:
                moved = {**q, node.name: density.updated(messages) if step == 1 else density.toward(messages, step)}
                if bound(moved) >= before - _ROUNDING * abs(before):
                    self._steps[node.name] = min(1.0, max(step, 0.125) * 1.25)
                    return moved
            except Improper:
                pass
            step /= 2
        return q
