"""The edge to a scalar node's two sufficient statistics, whatever its family, and two edges that are made of it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from vmpdsl.arrays import Floats, Ints, part
from vmpdsl.edges.positive import scatter
from vmpdsl.edges.weights import weighted
from vmpdsl.families.base import State
from vmpdsl.families.scalar import Natural


@dataclass(frozen=True, eq=False)
class Statistics:
    node: str
    index: Ints  # (elements, items or 1), into the node's flattened arrays
    factor: Floats  # the known number that the argument multiplies the variable by
    count: int
    units: Ints | None = None  # see weights.py

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.index), self.count

    @property
    def reads(self) -> tuple[str, ...]:
        """The nodes that its expectations are made from."""
        return (self.node,)

    def expected(self, q: State) -> tuple[Floats, Floats]:
        first, second = q[self.node].expected
        return first.take(self.index), second.take(self.index)

    def message(self, q: State, first: Floats | float, second: Floats | float) -> Natural:
        """From each item's coefficients of the two statistics."""
        both = np.empty((2, *self.shape))
        both[0], both[1] = first, second
        totals = scatter(weighted(both, self.units, q), self.index, q[self.node].first)
        return Natural(totals[0], totals[1], q[self.node].graph)

    def points(self, q: State) -> Floats:
        """The variable's two: (2, elements, items or 1)."""
        return q[self.node].points().reshape(2, -1).take(self.index, axis=1)

    def pulled(self, q: State, slopes: Floats) -> Natural:
        """From each item's derivative in the variable, at each of its points."""
        slopes = weighted(slopes.reshape(2, *self.shape), self.units, q)
        return q[self.node].pulled(scatter(slopes, self.index, q[self.node].first))

    def at(self, items: Ints) -> Statistics:
        index = self.index if self.index.shape[1] == 1 else self.index[:, items]
        return replace(self, index=index, count=len(items), units=None if self.units is None else self.units[items])


@dataclass(frozen=True, eq=False)
class Signed:
    """A number of either sign: a known factor, alone or times a variable that is averaged over two points."""

    factor: Floats  # for each item, or one for all
    variable: Statistics | None

    @property
    def nodes(self) -> frozenset[str]:
        return frozenset([self.variable.node] if self.variable else [])

    @property
    def marks(self) -> list[Floats]:
        """Items that agree in all of these have the same number."""
        return [self.factor, *(self.variable.index if self.variable else ())]

    def pooled(self, items: Ints) -> Signed:
        """As for a Shape."""
        return Signed(part(self.factor, items), self.variable and replace(self.variable.at(items), units=None))

    def points(self, q: State) -> list[Floats]:
        return list(self.factor * self.variable.points(q)[:, 0]) if self.variable else [self.factor]

    def message(self, node: str, q: State, slopes: list[Floats]) -> list[Natural]:
        """From the log density's derivative at each point."""
        return [self.variable.pulled(q, self.factor * np.array(slopes))] if self.variable else []


@dataclass(frozen=True, eq=False)
class Cuts:
    """Cut points: known ones, or a vector of normal numbers with 0 in the place of its first."""

    known: Floats
    node: str | None

    @property
    def nodes(self) -> frozenset[str]:
        return frozenset([self.node] if self.node else [])

    @property
    def length(self) -> int:
        return len(self.known)

    def moments(self, q: State) -> tuple[Floats, Floats]:
        """Their means and variances."""
        if self.node is None:
            return self.known, 0 * self.known
        mean, sd = (np.append(0, own[1:]) for own in q[self.node].moments())
        return mean, sd**2

    def message(self, q: State, cuts: Ints, slopes: Floats, precisions: Floats) -> Natural:
        """From some slopes and precisions in each row, each of which is for the cut point that `cuts` names."""
        slope, precision = (np.bincount(cuts.ravel(), own.ravel(), self.length) for own in (slopes, precisions))
        slope[0] = precision[0] = 0
        return Natural((slope + precision * self.moments(q)[0])[:, None], -precision[:, None] / 2)
