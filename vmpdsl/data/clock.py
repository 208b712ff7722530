"""Dates, timestamps and times of day as numbers, and those numbers back in the user's form."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vmpdsl.arrays import Floats

_MONTHS = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
_MONTH = {name[:size]: number for number, name in enumerate(_MONTHS, 1) for size in (3, 4, 9)}
_TIME_OF_DAY = re.compile(r"(\d{1,3}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)?", re.I)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d{1,2})(?:[-/.](\d{1,2}))?(?:[ T]+(.+))?")
_YEAR_LAST = re.compile(r"(\d{1,2})[-/.] ?(\d{1,2})[-/.] ?(\d{4}|\d{2})(?:,?[ T]+(.+))?")
_DAY_NAME = re.compile(r"(\d{1,2})\.?[- ]?([a-z]{3,9})\.?[-, ]*(\d{4}|\d{2})(?:,?[ T]+(.+))?", re.I)
_NAME_DAY = re.compile(r"([a-z]{3,9})\.? (?:(\d{1,2}),? )?(\d{4})(?:,?[ T]+(.+))?", re.I)
_ZONE = re.compile(r"(.*?) ?(Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)")
_SECONDS = {"days": 86_400, "hours": 3_600}


class Unreadable(Exception):
    """Carries a cell, the cause and a remedy to the table, which knows the place."""


@dataclass(frozen=True)
class Clock:
    kind: str  # "date", "time of day", "duration" or "month"
    unit: str
    origin: str = ""  # for dates, in ISO form
    zone: str | None = None
    order: str | None = None  # "dmy" or "mdy", where the cells needed one

    def __str__(self) -> str:
        since = {"date": f" since {self.origin[:10]}", "time of day": " since midnight", "month": ", January being 1"}
        return self.unit + since.get(self.kind, "")

    def numbers(self, cells: Any) -> Floats:
        """Of distinct cells, none of them missing."""
        kind, values = _read(cells, self.order)
        if kind != self.kind or (kind == "date" and (values.tz is None) != (self.zone is None)):
            raise Unreadable(
                cells[0],
                f"is not of the kind that the other times are ({self.kind}{', with a zone' * bool(self.zone)})",
                "Write all the times alike.",
            )
        if kind == "date":
            values = values - pd.Timestamp(self.origin)
        if kind != "month":
            values = values / pd.Timedelta(seconds=_SECONDS[self.unit])
        return np.asarray(values, dtype=float)

    def shown(self, numbers: Floats) -> Any:
        if self.kind == "month":
            return numbers
        resolution = "s" if np.ptp(numbers) * _SECONDS[self.unit] > 2_000 else "us"
        spans = pd.to_timedelta(numbers * _SECONDS[self.unit], unit="s").round(resolution)
        if self.kind == "date":
            moments = pd.Timestamp(self.origin) + spans
            return moments.tz_convert(self.zone) if self.zone else moments
        if self.kind == "duration":
            return spans
        seconds = spans.total_seconds()
        return [
            f"{s // 3600:02.0f}:{s // 60 % 60:02.0f}:" + (f"{s % 60:02.0f}" if resolution == "s" else f"{s % 60:09.6f}")
            for s in seconds
        ]


def kind_of(cell: object) -> str | None:
    """What kind of time a cell is, if it is one and not a plain number."""
    if isinstance(cell, datetime.date | np.datetime64 | pd.Period):
        return "date"
    if isinstance(cell, datetime.time | datetime.timedelta):
        return "time of day" if isinstance(cell, datetime.time) else "duration"
    text = cell.strip() if isinstance(cell, str) else ""
    if (first := _YEAR_FIRST.fullmatch(text)) and (first[3] or text[4] != "."):
        return "date"
    if _YEAR_LAST.fullmatch(text):
        return "date"
    for pattern, month in ((_DAY_NAME, 2), (_NAME_DAY, 1)):
        if (found := pattern.fullmatch(text)) and found[month].lower() in _MONTH:
            return "date"
    if _TIME_OF_DAY.fullmatch(text):
        return "time of day"
    return "month" if text.lower().rstrip(".") in _MONTH else None


def clock_of(cells: Any, order: str | None) -> Clock | None:
    """From a column's distinct cells. None if they are to be read as numbers."""
    if not len(cells) or kind_of(cells[0]) is None:
        return None
    order = order or _order(cells)
    kind, values = _read(cells, order)
    if kind == "month":
        return Clock(kind, "months")
    is_short = values.max() - values.min() < pd.Timedelta(days=3)
    if kind != "date":
        return Clock(kind, "hours" if is_short or kind == "time of day" else "days")
    unit = "hours" if is_short and not values.is_normalized else "days"
    zone = None if values.tz is None else str(values.tz)
    return Clock(kind, unit, values.min().normalize().isoformat(), zone, order)


def _order(cells: Any) -> str | None:
    """Whether the day or the month comes first, judging by the whole column."""
    if isinstance(cells, pd.DatetimeIndex):
        return None
    found = [m for cell in cells if isinstance(cell, str) and (m := _YEAR_LAST.fullmatch(cell.strip()))]
    if any(int(m[1]) > 12 for m in found):
        return "dmy"
    if any(int(m[2]) > 12 for m in found):
        return "mdy"
    for m in found:
        if int(m[1]) != int(m[2]):
            raise Unreadable(
                m.string,
                "could have the day or the month first, and so could every date there",
                "Say which with --dates dmy or --dates mdy.",
            )
    return "dmy" if found else None


def _read(cells: Any, order: str | None) -> tuple[str, Any]:
    if isinstance(cells, pd.DatetimeIndex | pd.TimedeltaIndex):
        return "date" if isinstance(cells, pd.DatetimeIndex) else "duration", cells
    kind = kind_of(cells[0])
    for cell in cells:
        if kind is None or kind_of(cell) != kind:
            raise Unreadable(cell, f"is not a {kind or 'time'}, as the other times are", "Write all the times alike.")
    if kind == "month":
        return kind, np.array([_MONTH[cell.strip().lower().rstrip(".")] for cell in cells])
    if kind != "date":
        return str(kind), pd.TimedeltaIndex([_span(cell) for cell in cells])
    return kind, _moments([_moment(cell, order or _order(cells[n : n + 1])) for n, cell in enumerate(cells)], cells)


def _moments(moments: list[datetime.datetime], cells: Sequence[object]) -> pd.DatetimeIndex:
    for moment, cell in zip(moments, cells, strict=True):
        if (moment.tzinfo is None) != (moments[0].tzinfo is None):
            raise Unreadable(
                cell, "differs from the first time in having or lacking a zone", "Give every time a zone, or none."
            )
    if moments[0].tzinfo is None:
        return pd.DatetimeIndex(moments)
    return pd.to_datetime(moments, utc=True).tz_convert(min(moments).tzinfo)


def _span(cell: Any) -> datetime.timedelta:
    if isinstance(cell, datetime.timedelta):
        return cell
    found = _TIME_OF_DAY.fullmatch(str(cell).strip())
    if found is None:
        raise ValueError
    hours = int(found[1]) % 12 + 12 * (found[4].lower() == "p") if found[4] else int(found[1])
    return datetime.timedelta(hours=hours, minutes=int(found[2]), seconds=float((found[3] or "0").replace(",", ".")))


def _time_and_zone(text: str) -> tuple[str, datetime.tzinfo | None]:
    if (zoned := _ZONE.fullmatch(text)) is None:
        return text, None
    offset = "Z" if zoned[2].isalpha() else zoned[2]
    return zoned[1], datetime.datetime.fromisoformat(f"2000-01-01T00:00{offset}").tzinfo


def _moment(cell: Any, order: str | None) -> datetime.datetime:
    if not isinstance(cell, str):
        return cell.to_timestamp() if isinstance(cell, pd.Period) else pd.Timestamp(cell)
    text = cell.strip()
    if found := _YEAR_FIRST.fullmatch(text):
        year, month, day = found[1], int(found[2]), found[3]
    elif found := _YEAR_LAST.fullmatch(text):
        year, month, day = found[3], int(found[2 if order == "dmy" else 1]), found[1 if order == "dmy" else 2]
    elif found := _DAY_NAME.fullmatch(text):
        year, month, day = found[3], _MONTH[found[2].lower()], found[1]
    else:
        found = _NAME_DAY.fullmatch(text)
        assert found is not None
        year, month, day = found[3], _MONTH[found[1].lower()], found[2]
    try:
        full = int(year) if len(year) == 4 else 1969 + (int(year) - 69) % 100
        time, zone = _time_and_zone(found[4] or "")
        midnight = datetime.datetime(full, month, int(day or 1), tzinfo=zone)
        return midnight + _span(time) if time else midnight
    except ValueError:
        raise Unreadable(
            cell,
            "is not a date that exists" + f" when read as {order}" * bool(order),
            "Correct it, or write it as 2024-01-31T08:30+01:00.",
        ) from None
