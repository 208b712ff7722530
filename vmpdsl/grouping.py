"""Maps from many items to fewer groups: rows to curves, visits to subjects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from vmpdsl.arrays import Floats, Ints, Mask

_LONG_RUN = 20  # items in a group, from which whole runs are quicker to work on than single items


@dataclass(frozen=True, eq=False)
class Grouping:
    """`codes[item]` is the item's group, below `count`. Items lie on an array's last axis."""

    codes: Ints
    count: int

    @property
    def size(self) -> int:
        """The number of items."""
        return len(self.codes)

    @staticmethod
    def whole(size: int) -> Grouping:
        """One group of all the items."""
        return Grouping(np.broadcast_to(np.intp(0), size), 1)

    @staticmethod
    def each(size: int) -> Grouping:
        """A group for each item."""
        return Grouping(np.arange(size), size)

    @staticmethod
    def crossing(groupings: Sequence[Grouping], size: int) -> Grouping:
        """One group for each combination that occurs, in lexicographic order."""
        runs = [own for own in groupings if isinstance(own, Runs)]
        if len(runs) == len(groupings) and len({own.width for own in runs}) == 1:
            return Runs(Grouping.crossing([own.of_runs for own in runs], size // runs[0].width), runs[0].width)
        joint = Grouping.whole(size)
        for other in groupings:
            if joint.count == 1:
                joint = other.compact()
            elif other.count > 1:
                joint = Grouping(joint.codes * other.count + other.codes, joint.count * other.count).compact()
        return joint

    @staticmethod
    def by_values(marks: Sequence[Floats], size: int) -> Grouping:
        """One group for each combination of values. Each array has one for each item, or one for all."""
        found = (np.unique(own, return_inverse=True) for own in marks if len(own) > 1)
        return Grouping.crossing([Grouping(codes, len(values)) for values, codes in found], size)

    def compact(self) -> Grouping:
        """The same grouping without its empty groups."""
        if self.count > 4 * self.size:
            values, codes = np.unique(self.codes, return_inverse=True)
            return Grouping(codes, len(values))
        present = self.sizes > 0
        if present.all():
            return self
        return Grouping((np.cumsum(present) - 1)[self.codes], int(present.sum()))

    @cached_property
    def _run_edges(self) -> Ints | None:
        """Where each group's items begin, and the last's end, if every group is one long run, in order."""
        if self.size < _LONG_RUN * self.count or (self.codes[1:] < self.codes[:-1]).any():
            return None
        edges = np.searchsorted(self.codes, np.arange(self.count + 1))
        return edges if np.diff(edges).all() else None

    @cached_property
    def member(self) -> Ints:
        """One item of each group."""
        if self.count == 1:
            return np.array([self.size - 1])
        if self._run_edges is not None:
            return self._run_edges[1:] - 1
        member = np.zeros(self.count, dtype=np.intp)
        member[self.codes] = np.arange(self.size)
        return member

    @cached_property
    def items(self) -> list[Ints]:
        """Those of each group."""
        return np.split(self.codes.argsort(kind="stable"), self.sizes.cumsum()[:-1])

    def items_in(self, is_chosen: Mask) -> Ints:
        """Those of some groups, in order."""
        if self._run_edges is None:
            return np.flatnonzero(is_chosen[self.codes])
        sizes = self.sizes[is_chosen]
        return np.arange(sizes.sum()) + np.repeat(self._run_edges[1:][is_chosen] - np.cumsum(sizes), sizes)

    @cached_property
    def sizes(self) -> Ints:
        if self.count == 1:
            return np.array([self.size])
        return np.bincount(self.codes, minlength=self.count) if self._run_edges is None else np.diff(self._run_edges)

    @cached_property
    def is_identity(self) -> bool:
        return self.size == self.count and bool((self.codes == np.arange(self.count)).all())

    @cached_property
    def is_in_equal_runs(self) -> bool:
        """Whether the items are the cells of a table with a row for each group."""
        if self.size % self.count:
            return False
        return bool((np.arange(self.count) == self.codes.reshape(self.count, -1).T).all())

    def at(self, items: Ints | slice) -> Grouping:
        """The grouping of some of the items."""
        if isinstance(items, slice):
            return self if items == slice(None) else Grouping(self.codes[items], self.count)
        return Grouping(np.broadcast_to(np.intp(0), items.shape) if self.count == 1 else self.codes[items], self.count)

    def spread(self, values: Floats) -> Floats:
        """Each item's value, from its group's. A single value is left to broadcast."""
        return values if values.shape[-1] == 1 or self.is_identity else values.take(self.codes, axis=-1)

    def sum(self, values: Floats) -> Floats:
        """Each group's total. A single value counts once for each item."""
        if self.is_identity:
            return values
        if values.shape[-1] == 1:
            return values * self.sizes
        if self.count == 1:
            return values.sum(axis=-1, keepdims=True)
        if self._run_edges is not None:
            return np.add.reduceat(values, self._run_edges[:-1], axis=-1, dtype=float)
        rows = values.reshape(-1, values.shape[-1])
        if len(rows) > 4:
            return (self._matrix @ rows.T).T.reshape(*values.shape[:-1], self.count)
        return np.reshape([np.bincount(self.codes, row, self.count) for row in rows], (*values.shape[:-1], self.count))

    @cached_property
    def _matrix(self) -> Any:
        items = self.size
        return sparse.csc_matrix((np.ones(items), self.codes, np.arange(items + 1)), shape=(self.count, items))

    def dot(self, left: Floats, right: Floats) -> Floats:
        """Each group's total of a product."""
        return np.array([left @ right]) if self.count == 1 else self.sum(left * right)

    def is_constant(self, values: Floats) -> bool:
        """Whether the items of each group agree."""
        return bool((values == self.spread(values[self.member])).all())


class Runs(Grouping):
    """Of items that come in runs of one length, as a wide table's values do. Most answers need only `of_runs`."""

    of_runs: Grouping
    width: int

    def __init__(self, of_runs: Grouping, width: int) -> None:
        vars(self).update(of_runs=of_runs, width=width, count=of_runs.count)

    @cached_property
    def codes(self) -> Ints:  # type: ignore[override]
        return self.of_runs.codes.repeat(self.width)

    @property
    def size(self) -> int:
        return self.of_runs.size * self.width

    def compact(self) -> Grouping:
        return self if (own := self.of_runs.compact()) is self.of_runs else Runs(own, self.width)

    @cached_property
    def member(self) -> Ints:
        return (self.of_runs.member + 1) * self.width - 1

    @cached_property
    def sizes(self) -> Ints:
        return self.of_runs.sizes * self.width

    @cached_property
    def is_in_equal_runs(self) -> bool:
        return self.of_runs.is_in_equal_runs

    def items_in(self, is_chosen: Mask) -> Ints:
        return (self.of_runs.items_in(is_chosen)[:, None] * self.width + np.arange(self.width)).ravel()

    def at(self, items: Ints | slice) -> Grouping:
        if isinstance(items, slice) or items.dtype.kind == "b":
            return super().at(items)
        return self.of_runs.at(items // self.width) if 8 * items.size < self.size else super().at(items)

    def sum(self, values: Floats) -> Floats:
        if values.shape[-1] == 1:
            return values * self.sizes
        return self.of_runs.sum(values.reshape(*values.shape[:-1], -1, self.width).sum(axis=-1, dtype=float))

    def dot(self, left: Floats, right: Floats) -> Floats:
        return self.of_runs.sum(np.vecdot(left.reshape(-1, self.width), right.reshape(-1, self.width)))


def linked(uses: Mask, least: float = 0.0) -> Grouping:
    """The rows of a table, in sets that are joined by the columns that they use.

    Two rows are joined if they share more than the share `least` of the smaller one's columns.
    """
    from scipy.sparse.csgraph import connected_components

    shared = (counts := uses.astype(float)) @ counts.T
    count, codes = connected_components(shared > least * np.minimum.outer(shared.diagonal(), shared.diagonal()))
    return Grouping(codes, count)
