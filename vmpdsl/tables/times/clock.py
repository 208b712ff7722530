"""Dates, timestamps and times of day as numbers, and those numbers back in the user's form."""

from __future__ import annotations

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vmpdsl.arrays import Floats
from vmpdsl.tables.times.stamps import (
    Unreadable,
    are_digit_dates,
    kind_of,
    may_be_digit_dates,
    month_and_number,
    order_of,
    read_times,
)
from vmpdsl.tables.times.zones import zone_name

DIGITS = "ymd"  # the order of dates that are written as numbers, such as 20221127
CYCLES = {"time of day": 24, "month": 12}  # in their clocks' units
_SECONDS = {"days": 86_400, "hours": 3_600}
_TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_SHORT = 3 * _SECONDS["days"]  # a span below this is measured in hours


@dataclass(frozen=True)
class Clock:
    kind: str  # "date", "time of day", "duration" or "month"
    unit: str
    origin: str = ""  # for dates, in ISO form
    zone: str | None = None
    order: str | None = None  # "dmy", "mdy", "my" or DIGITS, where the cells needed one
    cut: float = 0.0  # a time of day or a month below this belongs to the next day or year

    def __str__(self) -> str:
        since = {"date": f" since {self.origin[:10]}", "time of day": " since midnight", "month": ", January being 1"}
        turn = {"time of day": ", running on into the next day", "month": ", running on into the next year"}
        return self.unit + since.get(self.kind, "") + (turn[self.kind] if self.cut else "")

    @property
    def _epoch(self) -> int:
        """The origin, in seconds since 1970."""
        if self.kind != "date":
            return 0
        origin = datetime.datetime.fromisoformat(self.origin)
        return round(origin.replace(tzinfo=origin.tzinfo or datetime.UTC).timestamp())

    def numbers(self, cells: Any) -> Floats:
        """Of distinct cells, none of them missing."""
        kind, values = read_times(cells, self.order)
        if kind != self.kind or (kind == "date" and (values.tz is None) != (self.zone is None)):
            raise Unreadable(
                cells[0],
                f"is not of the kind that the other times are ({self.kind}{', with a zone' * bool(self.zone)})",
                "Write all the times alike.",
            )
        return self.turned(
            values.astype(float) if kind == "month" else _seconds(values, self._epoch) / _SECONDS[self.unit]
        )

    def turned(self, numbers: Floats) -> Floats:
        """With those that come after midnight, or after December, counted on."""
        return np.where(numbers < self.cut, numbers + CYCLES[self.kind], numbers) if self.cut else numbers

    def shown(self, numbers: Floats) -> Any:
        if self.kind == "month":
            return numbers
        if self.cut:
            numbers = np.where((numbers >= 24) & (numbers < 24 + self.cut), numbers - 24, numbers)
        seconds = numbers * _SECONDS[self.unit]
        is_coarse = np.fmax.reduce(seconds) - np.fmin.reduce(seconds) > 2_000
        seconds = seconds.round(0 if is_coarse else 6)
        if self.kind == "time of day":
            pattern = "{:02.0f}:{:02.0f}:" + ("{:02.0f}" if is_coarse else "{:09.6f}")
            return [pattern.format(s // 3600, s // 60 % 60, s % 60) for s in seconds]
        spans = np.round(seconds * _TICKS["us"]).astype("m8[us]")
        if self.kind == "duration":
            return pd.TimedeltaIndex(spans)
        moments = pd.DatetimeIndex(np.datetime64(self._epoch, "s") + spans)
        return moments.tz_localize("UTC").tz_convert(self.zone) if self.zone else moments


def _seconds(values: Any, origin: int = 0) -> Floats:
    """Whole seconds are taken apart, since nanoseconds overflow after three centuries."""
    whole, ticks = np.divmod(values.asi8, _TICKS[values.unit])
    return (whole - origin) + ticks / _TICKS[values.unit]


def clock_of(cells: Any, order: str | None) -> Clock | None:
    """From a column's distinct cells. None if they are to be read as numbers."""
    if not len(cells):
        return None
    if kind_of(cells[0]) is not None:
        is_settled = order == "my" or (order in ("dmy", "mdy") and month_and_number(cells[0]) is None)
        order = order if is_settled else order_of(cells)
    elif are_digit_dates(cells) or (order == DIGITS and may_be_digit_dates(cells)):
        order = DIGITS
    else:
        return None
    kind, values = read_times(cells, order)
    if kind == "month":
        return Clock(kind, "months")
    is_short = np.ptp(_seconds(values)) < _SHORT
    if kind != "date":
        return Clock(kind, "hours" if is_short or kind == "time of day" else "days")
    zone = None if values.tz is None else zone_name(values)
    local = values if zone is None else values.tz_convert(zone).tz_localize(None)
    unit = "hours" if is_short and (_seconds(local) % _SECONDS["days"]).any() else "days"
    return Clock(kind, unit, _first_midnight(values, local), zone, order)


def _first_midnight(values: pd.DatetimeIndex, local: pd.DatetimeIndex) -> str:
    """By the offset in force at the first time: where clocks go forward at midnight, the day has none of its own."""
    first = [values.argmin()]
    offset = datetime.timedelta(seconds=round((_seconds(local[first]) - _seconds(values[first]))[0]))
    zone = None if values.tz is None else datetime.timezone(offset)
    return datetime.datetime.combine(local[first[0]].date(), datetime.time(), zone).isoformat()
