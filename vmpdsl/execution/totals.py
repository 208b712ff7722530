"""What the results need to know of all the curves together: sums, which partitions can add up."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import astuple, dataclass

from vmpdsl.arrays import Floats, Mask
from vmpdsl.binding.graph import DataGraph, FactorGraph
from vmpdsl.families.base import State


@dataclass(frozen=True, eq=False)
class ScoreMoments:
    """Of one score variable's posterior means m and covariances V, over the units that have data."""

    count: int
    empty: int  # the number of other units
    total: Floats  # Σ m
    products: Floats  # Σ m mᵀ
    covariance: Floats  # Σ V

    @staticmethod
    def of(means: Floats, covariances: Floats, informed: Mask, weight: float = 1.0) -> ScoreMoments:
        """Each unit stands for `weight` of them."""
        means, count, empty = means[:, informed], round(weight * informed.sum()), round(weight * (~informed).sum())
        return ScoreMoments(
            count, empty, weight * means.sum(axis=1), weight * means @ means.T, weight * covariances @ informed
        )

    def __add__(self, other: ScoreMoments) -> ScoreMoments:
        return ScoreMoments(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    def first(self, count: int) -> ScoreMoments:
        """Of the first few elements."""
        own = slice(count)
        return ScoreMoments(self.count, self.empty, self.total[own], self.products[own, own], self.covariance[own, own])

    @property
    def mean(self) -> Floats:
        return self.total / self.count

    @property
    def spread(self) -> Floats:
        """The sample covariance of the posterior means."""
        return (self.products - self.mean[:, None] * self.total) / (self.count - 1)

    @property
    def uncertainty(self) -> Floats:
        return self.covariance / self.count


@dataclass(frozen=True, eq=False)
class Totals:
    scores: Mapping[str, ScoreMoments]
    observations: int
    dropped: int

    @staticmethod
    def of(
        graph: FactorGraph, q: State, informed: Mapping[str, Mask], counts: tuple[int, int], weight: float = 1.0
    ) -> Totals:
        """`informed` marks each variable's units that have data, and each unit stands for `weight` of them."""
        scores = {name: ScoreMoments.of(*graph.scores(q, name), mask, weight) for name, mask in informed.items()}
        return Totals(scores, *counts)

    @staticmethod
    def of_whole(graph: DataGraph, q: State) -> Totals:
        informed = {product.scores: graph.rows.informed(product.scores) for product in graph.schedule.products}
        return Totals.of(graph, q, informed, (graph.rows.total, graph.rows.dropped))

    def __add__(self, other: Totals) -> Totals:
        scores = {name: own + other.scores[name] for name, own in self.scores.items()}
        return Totals(scores, self.observations + other.observations, self.dropped + other.dropped)
