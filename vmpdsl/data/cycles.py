"""Finds from the order of a curve's times that they run through midnight, or through the new year."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from vmpdsl.arrays import Floats, Ints
from vmpdsl.data.clock import CYCLES
from vmpdsl.data.tables import Table

_TURNS = {"time of day": ("midnight", "day"), "month": ("the new year", "year")}
_HOLE = 3  # a gap is a hole if it is this many times both the usual step and the gap over midnight


def with_cycle(table: Table, time: Any, ids: Sequence[Any]) -> Table:
    """The table with a clock that follows its curves' rows, and a warning wherever that is in doubt."""
    if table.clock is None or table.clock.kind not in CYCLES:
        return table
    times, cycle, (turn, period) = table.times(time), CYCLES[table.clock.kind], _TURNS[table.clock.kind]
    curves = np.zeros(len(times), dtype=np.intp)
    for name in ids:
        codes, labels = table.labels(name)
        curves = curves * (len(labels) + 1) + codes
    rows = np.flatnonzero(~np.isnan(times))
    rows = rows[np.argsort(curves[rows], kind="stable")]
    distinct = np.unique(times[rows])
    if len(distinct) < 2 or distinct[-1] - distinct[0] >= cycle:
        return table
    gaps, over_turn = np.diff(distinct), cycle - (distinct[-1] - distinct[0])
    in_full = "If that is wrong, write each time with its date."
    cut = _cut(times[rows], curves[rows], cycle)
    if cut is not None:
        # Text sorts 10:00 before 9:00, which looks like a turn, but one with a long step over midnight.
        is_natural = over_turn <= gaps.max()
        cells = table.column(time).iloc[rows[curves[rows] == curves[rows[0]]]].astype(str)
        if is_natural or not cells.is_monotonic_increasing:
            note = f"from their order, the times were taken to run through {turn}, into the next {period}. {in_full}"
            return replace(
                table, clock=replace(table.clock, cut=cut), warnings=table.warnings + (note,) * (not is_natural)
            )
    elif (
        len(gaps) > 2 and gaps.max() > _HOLE * max(over_turn, np.median(gaps)) and not _rise(times[rows], curves[rows])
    ):
        note = f"the times lie on both sides of {turn}, in no order, and were read as those of one {period}. {in_full}"
        return replace(table, warnings=(*table.warnings, note))
    return table


def _rise(times: Floats, curves: Ints) -> bool:
    return bool((np.diff(times)[curves[1:] == curves[:-1]] >= 0).all())


def _cut(times: Floats, curves: Ints, cycle: int) -> float | None:
    """A point at which to start the cycle so that every curve's times run one way, where as they stand most do not."""
    within = curves[1:] == curves[:-1]
    steps = np.diff(times)[within]
    if (steps >= 0).all():
        return None
    if (-steps % cycle).sum() < (steps % cycle).sum():  # the rows run backwards
        return _cut(times[::-1], curves[::-1], cycle)
    turning = np.isin(curves, curves[1:][within][steps < 0])
    if 2 * len(np.unique(curves[turning])) < max(len(np.unique(curves[1:][within])), 1):
        return None
    edges = np.flatnonzero(np.r_[True, ~within, True])
    firsts, lasts = edges[:-1][turning[edges[:-1]]], edges[1:][turning[edges[:-1]]] - 1
    end, start = times[lasts].max(), times[firsts].min()
    if end >= start:
        return None
    # Curves that do not reach the turn may start earlier or end later, so the cut goes in the widest gap between.
    between = np.unique(times[(end <= times) & (times <= start)])
    widest = int(np.diff(between).argmax())
    cut = float(between[widest : widest + 2].mean())
    return cut if _rise(np.where(times < cut, times + cycle, times), curves) else None
