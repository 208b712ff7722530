"""Where partitions live and their tasks run."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from vmpdsl.arrays import Ints
from vmpdsl.tables.table import Table

_UNITS, _ROWS = 60_000, 1_500_000  # in one partition, at most, which keeps each thread's temporary arrays small


class Pool(Protocol):
    """A handle stands for a value that stays with its partition."""

    tables: list[Any]  # handles
    template: Table  # how the partitions' cells are written
    is_remote: bool

    def keep(self, task: Callable[..., Any], handles: Sequence[Sequence[Any]], *arguments: Any) -> list[Any]:
        """Handles to the task's result on each partition."""

    def fetch(self, task: Callable[..., Any], handles: Sequence[Sequence[Any]], *arguments: Any) -> list[Any]:
        """The results themselves."""

    def both(
        self, task: Callable[..., Any], handles: Sequence[Sequence[Any]], *arguments: Any
    ) -> tuple[list[Any], list[Any]]:
        """For a task that returns a pair: handles to the first parts, and the second parts."""

    def order(self) -> Ints | None:
        """For the partitions' rows one after another, each one's place in the input; None if that is their order."""


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _is_sorted(values: Ints) -> bool:
    return bool((values[1:] >= values[:-1]).all())


@dataclass(frozen=True, eq=False)
class Units:
    keys: Ints  # for each row; they rise with the order in which the units first appear
    count: int

    @staticmethod
    def of(table: Table, id: Any) -> Units | None:
        """None if an id is missing."""
        column = table.column(id)
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu" and _is_sorted(keys := column.to_numpy()):
            return Units(keys, 1 + int(np.count_nonzero(keys[1:] != keys[:-1])))
        codes, labels = table.labels(id)
        return Units(codes, len(labels)) if codes.min() >= 0 else None


class Threads:
    """A table in memory. NumPy releases the interpreter's lock, so threads share the work."""

    is_remote = False

    def __init__(self, table: Table, units: Units, rows: int, workers: int | None) -> None:
        """`rows` is the size of the long table."""
        self.template, self._workers, codes = table, workers or cores(), units.keys
        parts = 2 * max(2, -(-units.count // (2 * _UNITS)), -(-rows // (2 * _ROWS)))
        self._order = None if _is_sorted(codes) else np.argsort(codes, kind="stable")
        ordered = codes if self._order is None else codes[self._order]
        cuts = np.unique(
            np.append(np.searchsorted(ordered, ordered[np.arange(parts) * len(codes) // parts]), len(codes))
        )
        if self._order is not None:  # within a partition, rows keep the input's order
            self._order = np.concatenate([np.sort(part) for part in np.split(self._order, cuts[1:-1])])
        self.tables = [slice(a, b) for a, b in pairwise(cuts)]

    def _value(self, handle: Any) -> Any:
        return (
            self.template.take(handle if self._order is None else self._order[handle])
            if isinstance(handle, slice)
            else handle
        )

    def keep(self, task: Callable[..., Any], handles: Sequence[Sequence[Any]], *arguments: Any) -> list[Any]:
        def one(own: Sequence[Any]) -> Any:
            return task(*map(self._value, own), *arguments)

        if self._workers == 1 or not handles[0]:
            return list(map(one, zip(*handles, strict=True)))
        with ThreadPoolExecutor(self._workers) as threads:
            return list(threads.map(one, zip(*handles, strict=True)))

    def fetch(self, task: Callable[..., Any], handles: Sequence[Sequence[Any]], *arguments: Any) -> list[Any]:
        return self.keep(task, handles, *arguments)

    def both(
        self, task: Callable[..., Any], handles: Sequence[Sequence[Any]], *arguments: Any
    ) -> tuple[list[Any], list[Any]]:
        pairs = self.keep(task, handles, *arguments)
        return [first for first, _ in pairs], [second for _, second in pairs]

    def order(self) -> Ints | None:
        return self._order
