"""Steps through a fit one update at a time, showing the engine's own messages."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np

from vmpdsl.compiler.schedule import Node, Schedule
from vmpdsl.data.dataset import Dataset
from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.engine.rough import RoughFit
from vmpdsl.engine.run import guarded
from vmpdsl.engine.start import start
from vmpdsl.engine.sweeps import Sweeper
from vmpdsl.families.base import State
from vmpdsl.families.gaussian import Gaussian
from vmpdsl.families.nested import NestedGaussian


@dataclass(frozen=True, eq=False)
class Message:
    """`natural` are the coefficients of the node's two sufficient statistics. Copies lie on the first axis."""

    factor: str
    natural: tuple[Any, Any]


@dataclass(frozen=True, eq=False)
class Q:
    family: str
    natural: tuple[Any, Any]
    mean: Any
    sd: Any


@dataclass(frozen=True, eq=False)
class Step:
    node: str
    messages: list[Message]
    q: Q
    bound: float
    gain: float

    def __repr__(self) -> str:
        return f"<{self.node} from {len(self.messages)} messages: bound {self.bound:.6f} ({self.gain:+.2e})>"


class _Overheard(BoundGraph):
    """Notes what each factor last sent, by its place."""

    centres_covariates = False  # the messages are those of the model as it is written
    sent: dict[int, list[Any]]

    def messages(self, node: Node, q: State, factors: Iterable[int] | None = None) -> list[Any]:
        ask = super().messages
        self.sent = {place: ask(node, q, [place]) for place in (node.factors if factors is None else factors)}
        return [message for own in self.sent.values() for message in own]


class Stepper:
    """An endless iterator over the paper's plain updates. Nodes go by their variables' names, as in "mu, psi"."""

    def __init__(self, schedule: Schedule, data: Dataset, seed: int) -> None:
        with guarded():
            graph = _Overheard(schedule, data)
        self._graph, self._sweeper = graph, Sweeper(graph, paired=False)
        self._nodes = {", ".join(node.variables): node for node in graph.schedule.nodes}
        self._order = cycle(self._nodes)
        self._origin = graph.origin()
        with guarded():
            self._q = start(graph, RoughFit(graph), seed)
            self.bound = graph.bound(self._q)

    @property
    def nodes(self) -> list[str]:
        """In the order of a sweep."""
        return list(self._nodes)

    @property
    def q(self) -> dict[str, Q]:
        return {label: self._shown(label) for label in self._nodes}

    def __iter__(self) -> Stepper:
        return self

    def __next__(self) -> Step:
        graph, label, before = self._graph, next(self._order), self.bound
        with guarded():
            self._q = self._sweeper(self._q, [self._nodes[label]])
            messages = [
                Message(str(graph.rows.bindings[place].statement), self._natural(label, own))
                for place, own in graph.sent.items()
            ]
            self.bound = graph.bound(self._q)
        return Step(label, messages, self._shown(label), self.bound, self.bound - before)

    def sweep(self) -> list[Step]:
        return [next(self) for _ in self._nodes]

    def __repr__(self) -> str:
        return f"<steps over {'; '.join(self._nodes)}: bound {self.bound:.6f}>"

    def _natural(self, label: str, messages: list[Any]) -> tuple[Any, Any]:
        density = self._q[self._nodes[label].name]
        if isinstance(density, Gaussian):  # in the data's own origin
            form = density.total(messages)
            return _tidy(form[1:] @ self._origin - form[1:, 0]), _tidy(-form[1:, 1:] / 2)
        if isinstance(density, NestedGaussian):  # for nested levels, a list with each level's paths
            forms = [np.moveaxis(form, -1, 0) for form in density.total(messages)]
            first, second = [-form[:, 0, 1:] for form in forms], [-form[:, 1:, 1:] / 2 for form in forms]
            return (first, second) if len(forms) > 1 else (first[0], second[0])
        sums = [
            np.sum([getattr(m, part) + 0 * getattr(density, part) for m in messages], axis=0)
            for part in ("first", "second")
        ]
        return _tidy(np.moveaxis(sums[0], -1, 0)), _tidy(np.moveaxis(sums[1], -1, 0))

    def _shown(self, label: str) -> Q:
        node = self._nodes[label]
        density = self._q[node.name]
        if isinstance(density, Gaussian):
            mean, sd = _tidy(density.mean + self._origin[1:]), _tidy(np.sqrt(density.cov.diagonal()))
        elif isinstance(density, NestedGaussian):
            mean = density.second[-1][0, 1:].T
            sd = np.sqrt(np.einsum("aau->ua", density.second[-1])[:, 1:] - mean**2)
        else:
            mean, sd = (_tidy(np.moveaxis(moment, -1, 0)) for moment in density.moments())
        return Q(str(node.family), self._natural(label, list(density.natural())), mean, sd)


def _tidy(array: Any) -> Any:
    return array.item() if array.size == 1 else np.squeeze(array)
