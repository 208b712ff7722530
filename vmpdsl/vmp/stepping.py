"""Steps through a fit one update at a time, showing the engine's own messages."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np

from vmpdsl.binding.driver import bind
from vmpdsl.compiler.schedule import Schedule
from vmpdsl.families.gaussian import Gaussian
from vmpdsl.families.nested import NestedGaussian
from vmpdsl.families.process import Processes
from vmpdsl.fragments.base import ProcessPrior
from vmpdsl.intake.dataset import Dataset
from vmpdsl.vmp.algorithm import guarded
from vmpdsl.vmp.rough import RoughFit
from vmpdsl.vmp.start import start
from vmpdsl.vmp.sweep import Sweep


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


class Stepper:
    """An endless iterator over the paper's plain updates. Nodes go by their variables' names, as in "mu, psi"."""

    def __init__(self, schedule: Schedule, data: Dataset, seed: int) -> None:
        with guarded():
            graph = bind(schedule, data, is_centred=False)  # so that the messages are those of the model as written
        self._graph, self._sweep = graph, Sweep(graph)
        self._nodes = {", ".join(node.variables): node for node in graph.schedule.nodes}
        self._order = cycle(self._nodes)
        self._origin = graph.origin()
        with guarded():
            self._q = start(graph, RoughFit(graph), seed)
            self.bound = graph.elbo(self._q)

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
            node = self._nodes[label]
            sent = {str(graph.schedule.bindings[n].statement): graph.messages(node, self._q, [n]) for n in node.factors}
            self._q = self._sweep.update(node, self._q)
            messages = [Message(statement, self._natural(label, own)) for statement, own in sent.items()]
            self.bound = graph.elbo(self._q)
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
        if isinstance(density, Processes):  # their messages are whole matrices for each curve, given the other nodes
            return None, None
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
            mean = density.second_moment[-1][0, 1:].T
            sd = np.sqrt(np.einsum("aau->ua", density.second_moment[-1])[:, 1:] - mean**2)
        elif isinstance(density, Processes):  # the innermost's coefficients
            edges = (own.process for own in self._graph.fragments.values() if isinstance(own, ProcessPrior))
            edge = max((own for own in edges if own.node == node.name), key=lambda own: own.depth)
            mean = edge.means(self._q)
            sd = np.sqrt(np.maximum(edge.squares(self._q)[:, :, 0] - mean**2, 0))
        else:
            mean, sd = (_tidy(np.moveaxis(moment, -1, 0)) for moment in density.moments())
        return Q(str(node.family), self._natural(label, list(density.natural())), mean, sd)


def _tidy(array: Any) -> Any:
    return array.item() if array.size == 1 else np.squeeze(array)
