"""What the orthogonalization needs to know of the scores: sums, which partitions can add up."""

from __future__ import annotations

from dataclasses import dataclass

from vmpdsl.arrays import Floats, Mask
from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.families.base import State


def score_posterior(graph: BoundGraph, q: State, name: str) -> tuple[Floats, Floats]:
    """The means (elements, units) and covariances (elements, elements, units) of a variable of scores."""
    second, positions = (
        q[graph.schedule.node_of[name].name].second[graph.layout.depth[name]],
        graph.layout.positions[name],
    )
    means = second[0, positions]
    return means, second[positions[:, None], positions] - means[:, None] * means


@dataclass(frozen=True, eq=False)
class ScoreMoments:
    """Over the units that have data."""

    count: int
    empty: int
    total: Floats
    products: Floats  # of the posterior means
    covariance: Floats

    @staticmethod
    def of(graph: BoundGraph, q: State, name: str, informed: Mask) -> ScoreMoments:
        means, covariances = score_posterior(graph, q, name)
        means, count = means[:, informed], int(informed.sum())
        return ScoreMoments(count, len(informed) - count, means.sum(axis=1), means @ means.T, covariances @ informed)

    def __add__(self, other: ScoreMoments) -> ScoreMoments:
        return ScoreMoments(*(getattr(self, name) + getattr(other, name) for name in self.__dataclass_fields__))

    def __mul__(self, weight: float) -> ScoreMoments:
        sums = (weight * own for own in (self.total, self.products, self.covariance))
        return ScoreMoments(round(weight * self.count), round(weight * self.empty), *sums)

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
