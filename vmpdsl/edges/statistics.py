"""The edge to a scalar node's two sufficient statistics, whatever its family."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from vmpdsl.arrays import Floats, Ints
from vmpdsl.edges.positive import scatter
from vmpdsl.families.base import State
from vmpdsl.families.scalar import Natural


@dataclass(frozen=True, eq=False)
class Statistics:
    node: str
    index: Ints  # (elements, items or 1), into the node's flattened arrays
    factor: Floats  # the known number that the argument multiplies the variable by
    count: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.index), self.count

    def expected(self, q: State) -> tuple[Floats, Floats]:
        first, second = q[self.node].expected
        return first.take(self.index), second.take(self.index)

    def message(self, q: State, first: Floats | float, second: Floats | float) -> Natural:
        """From each item's coefficients of the two statistics."""
        both = np.empty((2, *self.shape))
        both[0], both[1] = first, second
        totals = scatter(both, self.index, q[self.node].first)
        return Natural(totals[0], totals[1], q[self.node].graph)

    def points(self, q: State) -> Floats:
        """The variable's two: (2, elements, items or 1)."""
        return q[self.node].points().reshape(2, -1).take(self.index, axis=1)

    def pulled(self, q: State, slopes: Floats) -> Natural:
        """From each item's derivative in the variable, at each of its points."""
        return q[self.node].pulled(scatter(slopes.reshape(2, *self.shape), self.index, q[self.node].first))

    def at(self, items: Ints) -> Statistics:
        return replace(self, index=self.index if self.index.shape[1] == 1 else self.index[:, items], count=len(items))
