"""Between the global nodes of all the training data, and those of a part that uses only some of their copies."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from vmpdsl.arrays import Floats, Ints
from vmpdsl.binding.graph import DataGraph
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.families.base import State
from vmpdsl.families.gaussian import Form
from vmpdsl.families.nested import Level
from vmpdsl.families.scalar import Natural


@dataclass(frozen=True, eq=False)
class Subset:
    entries: Ints  # where the part's (1, θ) lies in the whole's
    size: int  # of the whole's (1, θ)
    copies: Mapping[str, list[Ints]]  # of each other global node, level by level
    counts: Mapping[str, int]  # of all its copies
    levels: Mapping[str, tuple[Level, ...]]  # of each node of scores, in the part

    @staticmethod
    def of(graph: DataGraph) -> Subset:
        rows, training = graph.rows, graph.training
        entries = np.zeros(graph.layout.size + 1, dtype=np.intp)
        for name, index in graph.layout.index.items():
            entries[index] = training.index[name][..., rows.trained_copies(name, training.labels)]
        others = [node for node in graph.schedule.nodes if node.name not in (*graph.local.nodes, COEFFICIENTS)]
        copies = {node.name: [rows.trained_copies(own[0], training.labels) for own in node.levels] for node in others}
        counts = {node.name: len(training.labels[node.variables[0]]) for node in others}
        size = 1 + sum(index.size for index in training.index.values())
        return Subset(entries, size, copies, counts, graph.layout.levels)

    def density(self, name: str, whole: Any) -> Any:
        """One global node's q, for the part's copies."""
        if name == COEFFICIENTS:
            return whole.select(self.entries[1:] - 1)
        if name in self.levels:
            return whole.select(self.copies[name], self.levels[name])
        return whole.select(self.copies[name][0])

    def restricted(self, shared: State) -> State:
        return {name: self.density(name, density) for name, density in shared.items()}

    def of_paths(self, arrays: Mapping[tuple[str, int], Floats]) -> dict[tuple[str, int], Floats]:
        """The part's units, from an array of (..., units) for each node of scores and position on its paths."""
        depths = {(name, n): sum(level.stop <= n for level in self.levels[name]) for name, n in arrays}
        return {key: array[..., self.copies[key[0]][depths[key]]] for key, array in arrays.items()}

    def widened(self, matrix: Floats) -> Floats:
        """A matrix on the part's (1, θ), as one on the whole's."""
        whole = np.zeros((self.size, self.size))
        whole[np.ix_(self.entries, self.entries)] = matrix
        return whole

    def relayed(self, name: str, q: State, messages: list[Any]) -> Form | Natural:
        """The sum of the part's messages to a global node, as one message to all its copies."""
        if name == COEFFICIENTS:
            return Form(self.widened(q[name].total(messages))[..., None])
        parts = [np.zeros((*array.shape[:-1], self.counts[name])) for array in (q[name].first, q[name].second)]
        for message in messages:
            parts[0][..., self.copies[name][0]] += message.first
            parts[1][..., self.copies[name][0]] += message.second
        return Natural(parts[0], parts[1], q[name].graph)
