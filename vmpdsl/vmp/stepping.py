"""Steps through a fit one update at a time, showing the engine's own messages."""

from __future__ import annotations

from itertools import cycle
from typing import Any

import numpy as np

from vmpdsl.binding.driver import bind
from vmpdsl.binding.graph import DataGraph, FactorGraph
from vmpdsl.binding.labels import by_level
from vmpdsl.binding.mixture import MixtureGraph, in_classes
from vmpdsl.compiler.as_written import law_of, statement_of
from vmpdsl.compiler.driver import Stages
from vmpdsl.compiler.schedule import Node
from vmpdsl.families.base import CATEGORICAL, Density, State
from vmpdsl.families.classes import Classes
from vmpdsl.families.gaussian import Gaussian
from vmpdsl.families.nested import NestedGaussian
from vmpdsl.families.process import Processes
from vmpdsl.families.wishart import InverseWishart
from vmpdsl.fragments.base import ProcessPrior
from vmpdsl.intake.dataset import Dataset
from vmpdsl.vmp.algorithm import guarded
from vmpdsl.vmp.rough import RoughFit
from vmpdsl.vmp.start import local_start, start
from vmpdsl.vmp.steps import Message, Q, Step
from vmpdsl.vmp.sweep import Sweep


class Stepper:
    """An endless iterator over the paper's plain updates, which `Model.steps` makes. Each `next` gives a `Step`.

    Attributes:
        bound: The ELBO after the latest update.

    Examples:
        >>> model = vmpdsl.compile("y ~ Normal(m, 1); m ~ Normal(0, 1)")
        >>> next(model.steps({"y": [1.0, 2.0, 3.0]})).q
        N(1.5, 0.5^2)
    """

    def __init__(self, stages: Stages, data: Dataset, seed: int) -> None:
        self._stages, schedule = stages, stages.schedule
        with guarded():
            data = by_level(schedule, data) if schedule.classes else data
            given = bind(schedule, data, is_centred=False)  # so that the messages are those of the model as written
            self._graph, self._q = _started(given, seed)
            self.bound = self._graph.elbo(self._q)
        self._sweep, self._origin = Sweep(self._graph), given.origin()
        self._nodes = {", ".join(node.variables): node for node in self._graph.schedule.nodes}
        self._order = cycle(self._nodes)

    @property
    def nodes(self) -> list[str]:
        """The nodes in the order of a sweep, each named by its variables, as in "mu, psi".

        Examples:
            >>> steps = vmpdsl.compile("y ~ Normal(m, 1); m ~ Normal(0, 1)").steps({"y": [1.0, 2.0, 3.0]})
            >>> steps.nodes
            ['m']
        """
        return list(self._nodes)

    @property
    def q(self) -> dict[str, Q]:
        """Each node's current approximate posterior, by the node's name.

        Examples:
            >>> steps = vmpdsl.compile("y ~ Normal(m, 1); m ~ Normal(0, 1)").steps({"y": [1.0, 2.0, 3.0]})
            >>> _ = next(steps)
            >>> steps.q
            {'m': N(1.5, 0.5^2)}
        """
        return {label: self._shown(node) for label, node in self._nodes.items()}

    def __iter__(self) -> Stepper:
        return self

    def __next__(self) -> Step:
        node, before = self._nodes[label := next(self._order)], self.bound
        with guarded():
            messages = self._messages(node)
            self._q = self._sweep.update(node, self._q)
            self.bound = self._graph.elbo(self._q)
        return Step(label, messages, self._shown(node), self.bound, self.bound - before, self._statistics(node, label))

    def sweep(self) -> list[Step]:
        """Updates every node once.

        Returns:
            The steps, in order.

        Examples:
            >>> steps = vmpdsl.compile("y ~ Normal(m, 1); m ~ Normal(0, 1)").steps({"y": [1.0, 2.0, 3.0]})
            >>> len(steps.sweep())
            1
        """
        return [next(self) for _ in self._nodes]

    def __repr__(self) -> str:
        return f"<steps over {'; '.join(self._nodes)}: bound {self.bound:.6f}>"

    def _statistics(self, node: Node, label: str) -> tuple[str, ...]:
        density = self._views(node)[0][1][node.name]
        if isinstance(density, Classes):
            return ("each class, for each unit",)
        if isinstance(density, InverseWishart):
            return f"log|{label}|", f"inv({label})"
        if self._stages.schedule.is_gaussian_vector(node):
            return "the entries", "their products"
        return tuple(own.replace("x", label) for own in node.family.statistics)

    def _views(self, node: Node) -> list[tuple[FactorGraph, State]]:
        """The graphs in which a node has a q: one, or one for each latent class."""
        graph = self._graph
        if isinstance(graph, MixtureGraph) and node.name in graph.conditional:
            return [(part.graph, graph.state(self._q, n)) for n, part in enumerate(graph.parts)]
        return [(graph, self._q)]

    def _messages(self, node: Node) -> list[Message]:
        graph, bindings = self._graph, self._stages.schedule.bindings
        if isinstance(graph, MixtureGraph) and node.family is CATEGORICAL:
            shares = [part.shares(graph.state(self._q, n)) for n, part in enumerate(graph.parts)]
            sent = {key: (np.array([own[key] for own in shares]).T, 0.0) for key in shares[0]}
        else:
            views = self._views(node)
            sent = {
                n: _by_class([self._natural(q[node.name], own.messages(node, q, [n])) for own, q in views])
                for n in node.factors
            }
        return [
            Message(f"the entropy of {graph.schedule.label(graph.schedule.named[key])}", natural)
            if isinstance(key, str)
            else Message(str(statement_of(self._stages, bindings[key])), natural, key + 1)
            for key, natural in sent.items()
        ]

    def _natural(self, density: Any, messages: list[Any]) -> tuple[Any, Any]:
        if isinstance(density, Gaussian):  # in the data's own origin
            form = density.total(messages)
            return _tidy(form[1:] @ self._origin - form[1:, 0]), _tidy(-form[1:, 1:] / 2)
        if isinstance(density, NestedGaussian):  # for nested levels, a list with each level's paths
            forms = [np.moveaxis(form, -1, 0) for form in density.total(messages)]
            first, second = [-form[:, 0, 1:] for form in forms], [-form[:, 1:, 1:] / 2 for form in forms]
            return (first, second) if len(forms) > 1 else (first[0], second[0])
        if isinstance(density, Processes):  # their messages are whole matrices for each curve, given the other nodes
            return None, None
        if isinstance(density, Classes):
            return density.first.T, 0.0
        sums = [
            np.sum([getattr(m, part) + 0 * getattr(density, part) for m in messages], axis=0)
            for part in ("first", "second")
        ]
        return _tidy(np.moveaxis(sums[0], -1, 0)), _tidy(np.moveaxis(sums[1], -1, 0))

    def _moments(self, node: Node, graph: FactorGraph, q: State) -> tuple[Any, Any]:
        density = q[node.name]
        if isinstance(density, Gaussian):
            return _tidy(density.mean + self._origin[1:]), _tidy(np.sqrt(density.cov.diagonal()))
        if isinstance(density, NestedGaussian):
            mean = density.second_moment[-1][0, 1:].T
            return mean, np.sqrt(np.einsum("aau->ua", density.second_moment[-1])[:, 1:] - mean**2)
        if isinstance(density, Processes):  # the innermost's coefficients
            edges = (own.process for own in graph.fragments.values() if isinstance(own, ProcessPrior))
            edge = max((own for own in edges if own.node == node.name), key=lambda own: own.depth)
            return (mean := edge.means(q)), np.sqrt(np.maximum(edge.squares(q)[:, :, 0] - mean**2, 0))
        if isinstance(density, Classes):
            return (mean := density.probabilities.T), np.sqrt(mean * (1 - mean))
        mean, sd = (_tidy(np.moveaxis(moment, -1, 0)) for moment in density.moments())
        return mean, sd

    def _shown(self, node: Node) -> Q:
        views = self._views(node)
        densities: list[Density] = [q[node.name] for _, q in views]
        natural = _by_class([self._natural(own, list(own.natural())) for own in densities])
        mean, sd = _by_class([self._moments(node, *own) for own in views])
        return Q(str(node.family), natural, mean, sd, law_of(self._stages, node))


def _started(given: DataGraph, seed: int) -> tuple[FactorGraph, State]:
    """Latent classes start from one sweep in which they are given."""
    q = start(given, RoughFit(given), seed)
    if not given.schedule.classes:
        return given, q
    graph, shared = (
        MixtureGraph(given, in_classes(given.schedule, given.data, given.training)),
        given.global_nodes(Sweep(given)(q)),
    )
    states = []
    for part in graph.parts:
        local = [node for node in given.schedule.nodes if node.name in graph.conditional]
        states.append(Sweep(part.graph, local)({**local_start(part.graph), **part.restricted(shared)}))
    return graph, graph.joined(shared, states)


def _by_class(pairs: list[tuple[Any, Any]]) -> tuple[Any, Any]:
    if len(pairs) == 1 or pairs[0][0] is None:
        return pairs[0]
    first, second = (list(own) if isinstance(own[0], list) else np.array(own) for own in zip(*pairs, strict=True))
    return first, second


def _tidy(array: Any) -> Any:
    return array.item() if array.size == 1 else np.squeeze(array)
