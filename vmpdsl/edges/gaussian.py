"""Edges to Gaussian variables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vmpdsl.arrays import Floats, Ints
from vmpdsl.bases.base import Basis
from vmpdsl.edges.weights import weighted
from vmpdsl.families.base import State
from vmpdsl.families.gaussian import Form
from vmpdsl.families.nested import PathForm
from vmpdsl.families.packed import pack, unpack
from vmpdsl.grouping import Grouping


@dataclass(frozen=True, eq=False)
class DenseEdge:
    """Entries of the global node. `index` is (entries, items) into (1, θ), and its row 0 is 0."""

    node: str
    index: Ints
    units: Ints | None = None  # see weights.py

    def second_moment(self, q: State) -> Floats:
        second: Floats = q[self.node].second_moment[self.index[:, None], self.index[None]]
        return second

    def message(self, matrix: Floats, q: State) -> Form:
        return Form(weighted(matrix, self.units, q), self.index)


@dataclass(frozen=True, eq=False)
class NestedEdge:
    """Entries of each item's path in a nested node. `index` starts with 0, for the 1."""

    node: str
    level: int
    index: Ints
    units: Grouping
    whole: bool  # whether `index` is the whole path, in order

    def second_moment(self, q: State) -> Floats:
        second = q[self.node].second_moment[self.level]
        return self.units.spread(second if self.whole else second[np.ix_(self.index, self.index)])

    def message(self, matrix: Floats, q: State) -> Form:
        return Form(self.units.sum(matrix), None if self.whole else self.index, self.level)


class Joint:
    """For each item, a vector v = (1, ...) of entries from several independent nodes."""

    def __init__(self, edges: Sequence[DenseEdge | NestedEdge]) -> None:
        self.edges = {edge.node: edge for edge in edges}
        self.positions: dict[str, Ints] = {}
        self.size = 1
        for edge in edges:
            self.positions[edge.node] = np.array([0, *range(self.size, self.size + len(edge.index) - 1)])
            self.size += len(edge.index) - 1
        # Where v is one node's whole path, nothing needs to be rearranged.
        self.path = edges[0] if len(edges) == 1 and isinstance(edges[0], NestedEdge) and edges[0].whole else None

    def packed(self, q: State) -> Floats:
        """`second_moment`, packed."""
        if (edge := self.path) is None:
            return pack(self.second_moment(q))
        return edge.units.spread(q[edge.node].packed[edge.level])

    def average(self, q: State) -> Floats:
        """The mean of `second_moment` over the items."""
        if (edge := self.path) is None or not edge.units.is_identity:
            return self.second_moment(q).mean(axis=-1)
        return q[edge.node].summed[edge.level] / edge.units.count

    def packed_message(self, node: str, packed: Floats, q: State) -> Form | PathForm:
        """`message`, from a packed matrix."""
        if (edge := self.path) is None:
            return self.message(node, unpack(packed), q)
        return PathForm(edge.units.sum(packed), edge.level)

    def second_moment(self, q: State) -> Floats:
        """E v vᵀ. Its last axis has length 1 where every item has the same."""
        parts = {node: edge.second_moment(q) for node, edge in self.edges.items()}
        if len(parts) == 1:
            return next(iter(parts.values()))
        mean = np.ones((self.size, max((part.shape[-1] for part in parts.values()), default=1)))
        for node, part in parts.items():
            mean[self.positions[node]] = part[0]
        second = mean[:, None] * mean
        for node, part in parts.items():
            second[np.ix_(self.positions[node], self.positions[node])] = part
        return second

    def message(self, node: str, matrix: Floats, q: State) -> Form:
        """The message of exp(-vᵀ matrix v / 2) to one node, the others being averaged out."""
        if len(self.edges) > 1:
            own = self.positions[node]
            linear = sum(
                (matrix[np.ix_(own[1:], self.positions[other][1:])] * edge.second_moment(q)[0, 1:]).sum(axis=1)
                for other, edge in self.edges.items()
                if other != node
            )
            matrix = matrix[np.ix_(own, own)] + np.zeros(np.shape(linear)[-1])
            matrix[0, 1:] += linear
            matrix[1:, 0] += linear
        return self.edges[node].message(matrix, q)


@dataclass(frozen=True, eq=False)
class Linear:
    """`weights` @ v for each of `count` copies. A factor's Linear edges share one v."""

    joint: Joint
    weights: Floats  # (elements, entries of v, copies or 1)
    count: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.weights), self.count


@dataclass(frozen=True, eq=False)
class Functions:
    """The coefficients of a function variable: `index` is (elements, columns, copies) into (1, θ)."""

    node: str
    index: Ints
    basis: Basis
    vague_variance: Floats  # (elements, copies): a variance that says nothing at the data's scale

    @cached_property
    def _flat(self) -> Ints:
        return self.index.reshape(1, -1)

    def squares(self, q: State) -> Floats:
        """The expected square of each coefficient."""
        squares: Floats = q[self.node].second_moment.diagonal()[self.index]
        return squares

    def message(self, precision: Floats) -> Form:
        """The message of independent coefficients with mean zero."""
        return Form(precision.reshape(1, 1, -1), self._flat)
