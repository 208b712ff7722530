"""Edges to positive numbers and positive definite matrices: precisions, scales and rates.

Each offers the expected value, the expected log (determinant), and `message`, which turns
exp(log × log|value| + <linear, value>) into natural parameters of one node.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vmpdsl.arrays import Floats, Ints
from vmpdsl.edges.weights import weighted
from vmpdsl.families.base import State
from vmpdsl.families.scalar import Graph, Natural


@dataclass(frozen=True, eq=False)
class Source:
    """Some elements of an edge, each a multiple of the statistic x^power of one node."""

    node: str
    elements: Ints
    index: Ints  # (elements, items or 1), into the node's flattened arrays
    shape: tuple[int, int]  # the node's
    whole: bool = False  # whether the edge is the whole node, in order
    units: Ints | None = None  # see weights.py

    @staticmethod
    def of(node: str, elements: Ints, index: Ints, shape: tuple[int, int], edge: tuple[int, int]) -> Source:
        """`edge` is the shape of the edge that it is part of."""
        whole = index.shape == shape == edge and bool((index.ravel() == np.arange(index.size)).all())
        return Source(node, elements, index, shape, whole)

    def at(self, items: Ints, elements: int) -> Source:
        index = self.index if self.index.shape[1] == 1 else self.index[:, items]
        own = Source.of(self.node, self.elements, index, self.shape, (elements, len(items)))
        return own if self.units is None else replace(own, units=self.units[items])


@dataclass(frozen=True, eq=False)
class PositiveEdge:
    """An array of (elements, items): known factors, some of them times a latent number."""

    factor: Floats
    sources: tuple[Source, ...]
    count: int
    dimension = 1

    @cached_property
    def nodes(self) -> frozenset[str]:
        return frozenset(source.node for source in self.sources)

    @cached_property
    def _log_factor(self) -> Floats:
        return np.log(self.factor)

    @cached_property
    def _is_plain(self) -> bool:
        """Whether the edge is one whole node, and no more."""
        return bool(self.sources) and self.sources[0].whole and bool((self.factor == 1).all())

    def _latent(self, arrays: list[Floats], otherwise: float) -> Floats:
        if self.sources[0].whole:
            return arrays[0]
        values = np.full((len(self.factor), max(s.index.shape[1] for s in self.sources)), otherwise)
        for source, array in zip(self.sources, arrays, strict=True):
            values[source.elements] = array.take(source.index)
        return values

    def mean(self, q: State) -> Floats:
        if not self.sources:
            return self.factor
        if self._is_plain:
            return q[self.sources[0].node].mean_power
        return self.factor * self._latent([q[s.node].mean_power for s in self.sources], 1.0)

    def log(self, q: State) -> Floats:
        if not self.sources:
            return self._log_factor
        if self._is_plain:
            return q[self.sources[0].node].log_power
        return self._log_factor + self._latent([q[s.node].log_power for s in self.sources], 0.0)

    def message(self, node: str, q: State, log: Floats | float, linear: Floats | float) -> list[Natural]:
        density = q[node]
        both = np.empty((2, len(self.factor), self.count))
        both[0], both[1] = log * density.power, linear if self._is_plain else linear * self.factor
        messages = []
        for source in self.sources:
            if source.node == node:
                own = weighted(both, source.units, q)
                totals = own if source.whole else scatter(own[:, source.elements], source.index, density.first)
                messages.append(Natural(totals[0], totals[1], density.graph))
        return messages

    def stacked(self, below: PositiveEdge) -> PositiveEdge:
        """This edge's elements, then those of another."""
        factors = [np.broadcast_to(e.factor, (len(e.factor), self.count)) for e in (self, below)]
        moved = [replace(s, elements=s.elements + len(self.factor)) for s in below.sources]
        sources = tuple(replace(s, whole=False) for s in (*self.sources, *moved))
        return PositiveEdge(np.concatenate(factors), sources, self.count)

    def latent_at(self, items: Ints) -> PositiveEdge:
        """The latent part alone, at some of the items."""
        sources = tuple(s.at(items, len(self.factor)) for s in self.sources)
        return PositiveEdge(np.ones((len(self.factor), 1)), sources, len(items))


def scatter(values: Floats, index: Ints, like: Floats) -> Floats:
    if index.shape[1] == 1:
        values = values.sum(axis=-1)
    return np.array([np.bincount(index.ravel(), v.ravel(), like.size).reshape(like.shape) for v in values])


@dataclass(frozen=True, eq=False)
class Shape:
    """A positive number that enters in no conjugate way. Its log is averaged over two points,
    which match the mean and variance of a log-normal with the same E log x and E x.

    `edge` is to the number to the power `sign`, whichever is a statistic of its node.
    """

    edge: PositiveEdge
    sign: int

    @property
    def nodes(self) -> frozenset[str]:
        return self.edge.nodes

    def pooled(self, items: Ints) -> Shape:
        """At some items that each stand for several, whose slopes the fragment adds up and weighs for itself."""
        edge, factor = self.edge.latent_at(items), self.edge.factor
        sources = tuple(replace(own, units=None) for own in edge.sources)
        return Shape(PositiveEdge(factor if factor.shape[1] == 1 else factor[:, items], sources, len(items)), self.sign)

    def _spread(self, q: State) -> Floats:
        spread: Floats = np.sqrt(2 * np.maximum(np.log(self.edge.mean(q)[0]) - self.edge.log(q)[0], 1e-14))
        return spread

    def points(self, q: State) -> list[Floats]:
        """Values of the log, of equal weight."""
        centre = self.edge.log(q)[0]
        return (
            [self.sign * (centre + side * self._spread(q)) for side in (-1, 1)] if self.nodes else [self.sign * centre]
        )

    def message(self, node: str, q: State, slopes: list[Floats]) -> list[Natural]:
        """From the log density's derivative in the log, at each point."""
        low, high = (self.sign * slope for slope in slopes)
        bend = (high - low) / (2 * self._spread(q))
        return self.edge.message(node, q, (low + high) / 2 - bend, bend / self.edge.mean(q))


@dataclass(frozen=True, eq=False)
class DiagonalEdge:
    """Diagonal matrices, (d, d, items)."""

    diagonal: PositiveEdge

    @property
    def nodes(self) -> frozenset[str]:
        return self.diagonal.nodes

    @property
    def dimension(self) -> int:
        return len(self.diagonal.factor)

    def mean(self, q: State) -> Floats:
        return np.eye(self.dimension)[..., None] * self.diagonal.mean(q)

    def log(self, q: State) -> Floats:
        total: Floats = self.diagonal.log(q).sum(axis=0)
        return total

    def message(self, node: str, q: State, log: Floats | float, linear: Floats) -> list[Natural]:
        return self.diagonal.message(node, q, log, np.einsum("aam->am", linear))


@dataclass(frozen=True, eq=False)
class KnownMatrix:
    """Known matrices, (d, d, items or 1)."""

    value: Floats
    nodes: frozenset[str] = frozenset()

    @property
    def dimension(self) -> int:
        return len(self.value)

    def mean(self, q: State) -> Floats:
        return self.value

    def log(self, q: State) -> Floats:
        return np.linalg.slogdet(np.moveaxis(self.value, -1, 0)).logabsdet

    def message(self, node: str, q: State, log: Floats | float, linear: Floats) -> list[Natural]:
        return []


@dataclass(frozen=True, eq=False)
class InverseMatrixEdge:
    """A known multiple of the inverse of a latent covariance matrix, (d, d, items)."""

    node: str
    dimension: int
    factor: Floats  # (items or 1,)
    copies: Ints  # (items or 1,)
    count: int
    units: Ints | None = None  # see weights.py

    @property
    def nodes(self) -> frozenset[str]:
        return frozenset([self.node])

    def mean(self, q: State) -> Floats:
        mean: Floats = self.factor * q[self.node].expected[1][..., self.copies]
        return mean

    def log(self, q: State) -> Floats:
        log: Floats = self.dimension * np.log(self.factor) - q[self.node].expected[0][self.copies]
        return log

    def message(self, node: str, q: State, log: Floats | float, linear: Floats) -> list[Natural]:
        like, d = q[node].first, self.dimension
        values = np.empty((1 + d * d, 1, self.count))
        values[0, 0], values[1:, 0] = -log, (linear * self.factor).reshape(d * d, -1)
        totals = scatter(weighted(values, self.units, q), self.copies[None], like)
        return [Natural(totals[0], totals[1:].reshape(d, d, -1), Graph.FULL)]


MatrixEdge = DiagonalEdge | KnownMatrix | InverseMatrixEdge
