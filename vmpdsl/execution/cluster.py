"""Partitions on a Dask cluster. Only this file imports Dask."""

from __future__ import annotations

import logging
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import replace
from operator import getitem
from typing import Any

import pandas as pd

from vmpdsl.errors import Error, OutOfReach
from vmpdsl.intake.snapshot import computing
from vmpdsl.tables.folders.reading import ParquetFolder, Piece
from vmpdsl.tables.table import Table, are_plain_numbers
from vmpdsl.tables.times.cycles import with_cycle

_INSTALL = "Install it with: pip install 'vmpdsl[dask]'"
_CONFIGURING = threading.Lock()  # Dask's settings belong to the whole process
_CLOSED = (
    "the cluster that holds this fit's curves is closed or was restarted, so the results for each curve are out of"
    " reach. Read or save them while it is open, or get them with predict on the data."
)


def current_client() -> Any:
    """The client that the user has made, if any."""
    try:
        return sys.modules["distributed"].default_client()
    except (KeyError, ValueError):
        return None


def dask_frame(folder: ParquetFolder) -> Any:
    import dask.dataframe
    from dask.dataframe.utils import clear_known_categories

    if not folder.pieces:
        return dask.dataframe.from_pandas(folder.empty_frame(), npartitions=1)
    columns = clear_known_categories(folder.empty_frame())
    return dask.dataframe.from_map(Piece.frame, folder.pieces, meta=columns, enforce_metadata=False)


@contextmanager
def client_for(scheduler: str | None, workers: int | None) -> Iterator[Any]:
    """A client of the scheduler at an address, or of worker processes started here, on the loopback interface."""
    try:
        import distributed
    except ImportError:
        raise Error(f"a cluster needs Dask. {_INSTALL}") from None
    try:
        local = {
            "n_workers": workers,
            "threads_per_worker": 1,
            "host": "127.0.0.1",
            "dashboard_address": None,
            "silence_logs": logging.ERROR,
        }
        client = (
            distributed.Client(scheduler, timeout=10)
            if scheduler
            else distributed.Client(**local, scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"})
        )
    except (OSError, ValueError) as error:
        raise Error(
            f"no Dask scheduler answers at '{scheduler}' ({error}). Check the address, or use --workers N."
        ) from None
    with client:
        yield client


def with_clock(frame: Any, template: Table, time: Any, ids: Sequence[Any], order: str | None) -> Table:
    """Dates' origin and unit come from their extremes, and a text column's from its distinct values.

    The order of the rows, which can show that times run through midnight, is taken from the first partition.
    """
    names = list(template.frame.columns)
    if time not in names:
        return template
    used = [name for name in dict.fromkeys([time, *ids]) if name in names]
    part = frame[[frame.columns[names.index(name)] for name in used]]
    first, column = _table(part.partitions[0].compute(), template, used), part[part.columns[0]]
    if not are_plain_numbers(first.column(time)):
        is_dated = column.dtype.kind in "mM"
        cells = [column.min().compute(), column.max().compute()] if is_dated else column.unique().compute()
        first = replace(first, clock=replace(first, frame=pd.DataFrame({time: cells})).with_clock(time, order).clock)
    return replace(with_cycle(first, time, [name for name in ids if name in used]), frame=template.frame)


def _table(frame: pd.DataFrame, template: Table, names: list[Any]) -> Table:
    return replace(template, frame=frame.set_axis(names, axis=1))


class Cluster:
    """Curves may be split over the input's partitions: one shuffle brings each together.

    Every handle is a future of a pure task, so Dask makes again whatever a lost worker held.
    """

    is_remote = True

    def __init__(self, client: Any, frame: Any, template: Table, id: Any) -> None:
        """`template` has the frame's columns, under the names that the model wants."""
        import dask
        from distributed import futures_of

        self._client, self.template, names = client, template, list(template.frame.columns)
        with _CONFIGURING, dask.config.set({"dataframe.convert-string": False}):
            shuffled = client.persist(frame.shuffle(on=frame.columns[names.index(id)]))
        self.tables = [client.submit(_table, part, template, names, pure=False) for part in futures_of(shuffled)]

    def keep(self, task: Callable[..., Any], handles: Sequence[Sequence[Any]], *arguments: Any) -> list[Any]:
        if self._client.status != "running" or any(table.cancelled() for table in self.tables):
            raise OutOfReach(_CLOSED)
        call = _Call(task, arguments)
        return [self._client.submit(call, *own, pure=False) for own in zip(*handles, strict=True)]

    def fetch(self, task: Callable[..., Any], handles: Sequence[Sequence[Any]], *arguments: Any) -> list[Any]:
        return self._gather(self.keep(task, handles, *arguments))

    def both(
        self, task: Callable[..., Any], handles: Sequence[Sequence[Any]], *arguments: Any
    ) -> tuple[list[Any], list[Any]]:
        pairs = self.keep(task, handles, *arguments)
        firsts, seconds = ([self._client.submit(getitem, pair, n, pure=False) for pair in pairs] for n in (0, 1))
        return firsts, self._gather(seconds)

    def _gather(self, futures: list[Any]) -> list[Any]:
        from distributed import KilledWorker

        try:
            with computing():
                return self._client.gather(futures)
        except CancelledError:
            raise OutOfReach(_CLOSED) from None
        except KilledWorker:
            raise Error(
                "one partition ended several workers in turn, most likely for lack of memory. Use more, smaller"
                " partitions."
            ) from None

    def order(self) -> None:
        return None


class _Call:
    """A task with its shared arguments, which Dask then treats as opaque."""

    def __init__(self, task: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self._task, self._arguments, self.__name__ = task, arguments, task.__name__

    def __call__(self, *own: Any) -> Any:
        return self._task(*own, *self._arguments)
