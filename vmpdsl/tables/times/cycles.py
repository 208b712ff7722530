"""Finds from the order of a curve's times that they run through midnight, or through the new year."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from vmpdsl.arrays import Floats, Ints
from vmpdsl.tables.table import Table
from vmpdsl.tables.times.clock import CYCLES

_TURNS = {"time of day": ("midnight", "day"), "month": ("the new year", "year")}
_CALENDARS = {"YYMMDD": r"\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])", "YYYYWW": r"(19|20)\d\d(0[1-9]|[1-4]\d|5[0-3])"}
_OPENING, _FEWEST = 5_000, 4  # the rows in which plain numbers are looked at, and the distinct ones that it takes
_HOLE = 3  # a gap is a hole if it is this many times both the usual step and the gap over midnight


def with_cycle(table: Table, time: Any, ids: Sequence[Any]) -> Table:
    """The table with a clock that follows its curves' rows, and a warning wherever that is in doubt."""
    if table.clock is None:
        return replace(table, warnings=(*table.warnings, *_doubts(table.take(slice(_OPENING)), time, ids)))
    if table.clock.kind not in CYCLES:
        return table
    times, cycle, (turn, period) = table.times(time), CYCLES[table.clock.kind], _TURNS[table.clock.kind]
    rows, curves = _by_curve(table, times, ids)
    distinct = np.unique(times[rows])
    if len(distinct) < 2 or distinct[-1] - distinct[0] >= cycle:
        return table
    gaps, over_turn = np.diff(distinct), cycle - (distinct[-1] - distinct[0])
    in_full = "If that is wrong, write each time with its date."
    cut = _cut(times[rows], curves[rows], cycle)
    if cut is not None:
        # Text sorts 10:00 before 9:00, which looks like a turn, but one with a long step over midnight.
        is_natural = over_turn <= gaps.max()
        if is_natural or not _is_sorted_as_text(table, time, rows[curves[rows] == curves[rows[0]]]):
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


def _by_curve(table: Table, times: Floats, ids: Sequence[Any]) -> tuple[Ints, Ints]:
    """The rows that have a time, curve by curve; and every row's curve."""
    curves = np.zeros(len(times), dtype=np.intp)
    for name in ids:
        codes, labels = table.labels(name)
        curves = curves * (len(labels) + 1) + codes
    rows = np.flatnonzero(~np.isnan(times))
    return rows[np.argsort(curves[rows], kind="stable")], curves


def _is_sorted_as_text(table: Table, time: Any, rows: Ints) -> bool:
    return bool(table.column(time).iloc[rows].astype(str).is_monotonic_increasing)


def _doubts(table: Table, time: Any, ids: Sequence[Any]) -> Iterator[str]:
    """Plain numbers are taken as they stand, though they may be read off a clock or a calendar."""
    if time not in table.frame.columns or table.column(time).dtype.kind not in "fiu":
        return
    times = table.column(time).to_numpy(dtype=float, na_value=np.nan)
    distinct = np.unique(times[np.isfinite(times)])
    if len(distinct) < _FEWEST or (distinct % 1).any():
        return
    if np.diff(distinct).max() > 1 and distinct[0] >= 100_000:
        for form, pattern in _CALENDARS.items():
            if all(re.fullmatch(pattern, f"{number:.0f}") for number in distinct):
                yield (
                    f"times such as {distinct[0]:.0f} look like {form}, and were taken as plain numbers, which leap"
                    " where the calendar does not. If they are dates, write them as 2024-01-31."
                )
                return
    rows, curves = _by_curve(table, np.where(np.isfinite(times), times, np.nan), ids)
    cut = _cut(times[rows], curves[rows], np.ptp(distinct) + np.diff(distinct).min())
    if cut is not None and not _is_sorted_as_text(table, time, rows[curves[rows] == curves[rows[0]]]):
        yield (
            f"the times start again at {distinct[0]:g} after {distinct[-1]:g}, and were taken as they stand, so the"
            " later ones come first. If they run through midnight or the new year, count on, or write them as 23:00,"
            " Dec or dates."
        )


def _rise(times: Floats, curves: Ints) -> bool:
    return bool((np.diff(times)[curves[1:] == curves[:-1]] >= 0).all())


def _cut(times: Floats, curves: Ints, cycle: float) -> float | None:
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
