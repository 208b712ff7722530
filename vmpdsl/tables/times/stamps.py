"""Dates, timestamps, times of day and months as people write them."""

from __future__ import annotations

import datetime
import re
from collections import Counter
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from vmpdsl.tables.times.zones import split_zone

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_MONTH = {name[:size]: number for number, name in enumerate(_MONTHS, 1) for size in (3, 4, 9)}
_TIME_OF_DAY = re.compile(r"(\d{1,3})[:h]([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)?", re.I)
_HOUR = re.compile(r"(0?[1-9]|1[0-2])()() ?([ap])\.?m\.?", re.I)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d{1,2})(?:[-/.](\d{1,2}))?(?:[ T_]+(.+))?")
_YEAR_LAST = re.compile(r"(\d{1,2})[-/.] ?(\d{1,2})[-/.] ?(\d{4}|\d{2})(?:,?[ T]+(.+))?")
_DAY_NAME = re.compile(r"(\d{1,2})\.?[-/ ]?([a-z]{3,9})\.?[-/, ]*(\d{4}|\d{2})(?:,?[ T:]+(.+))?", re.I)
_NAME_DAY = re.compile(r"([a-z]{3,9})\.?[-/_ ]?(?:(\d{1,2}),?[-/ ])?(\d{4})(?:,?[ T]+(.+))?", re.I)
_YEAR_NAME = re.compile(r"(\d{4})[-/_ ]?([a-z]{3,9})(?:[-/ ](\d{1,2}))?(?:[ T]+(.+))?", re.I)
_MONTH_YEAR = re.compile(r"(0?[1-9]|1[0-2])[-/]([12]\d{3})")
_QUARTER = re.compile(r"(\d{4})[-_ ]?Q([1-4])", re.I)
_WEEKDAY = re.compile(r"\A(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +(?=.*\d{4})", re.I)
_NAME_NUMBER = re.compile(r"([a-z]{3,9})\.?[-/_ ']{0,2}(\d{1,2})", re.I)  # Jan-20: a year, or a day
_NUMBER_NAME = re.compile(r"(\d{1,2})\.?[-/ ]?([a-z]{3,9})\.?", re.I)
_DIGITS = re.compile(r"((?:1[6-9]|2[01])\d\d)(\d\d)(?:(\d\d)(?:[T_ ]?(\d\d)(?:(\d\d)(\d\d)?)?(Z|[+-]\d{4})?)?)?")
_MOSTLY = 0.9  # if this share of a column's numbers are dates, the others are slips
_IN_FULL = "Write the dates in full, as in 2020-01-31"


class Unreadable(Exception):
    """Carries a cell, the cause and a remedy to the table, which knows the place."""


def month_and_number(cell: object) -> tuple[int, int] | None:
    """Of a cell such as Jan-20 or 20-Jan."""
    text = cell.strip() if isinstance(cell, str) else ""
    for pattern, month, number in ((_NAME_NUMBER, 1, 2), (_NUMBER_NAME, 2, 1)):
        if (found := pattern.fullmatch(text)) and found[month].lower() in _MONTH:
            return _MONTH[found[month].lower()], int(found[number])
    return None


def kind_of(cell: object) -> str | None:
    """What kind of time a cell is, if it is one and not a plain number."""
    if isinstance(cell, datetime.date | np.datetime64 | pd.Period):
        return "date"
    if isinstance(cell, datetime.time | datetime.timedelta):
        return "time of day" if isinstance(cell, datetime.time) else "duration"
    text = _WEEKDAY.sub("", cell.strip()) if isinstance(cell, str) else ""
    if _MONTH_YEAR.fullmatch(text) or _QUARTER.fullmatch(text):
        return "date"
    if (first := _YEAR_FIRST.fullmatch(text)) and (first[3] or text[4] != "."):
        return "date"
    if _YEAR_LAST.fullmatch(text) or month_and_number(text) or (_DIGITS.fullmatch(text) and not text.isdigit()):
        return "date"
    for pattern, month in ((_DAY_NAME, 2), (_NAME_DAY, 1), (_YEAR_NAME, 2)):
        if (found := pattern.fullmatch(text)) and found[month].lower() in _MONTH:
            return "date"
    if _TIME_OF_DAY.fullmatch(text) or _HOUR.fullmatch(text):
        return "time of day"
    return "month" if text.lower().rstrip(".") in _MONTH else None


def _digits(cell: object) -> re.Match[str] | None:
    """The parts of 20221127, 202211 or 20221127T0830, be it text or a number."""
    is_whole = isinstance(cell, Real) and float(cell).is_integer()
    return _DIGITS.fullmatch(f"{cell:.0f}" if is_whole else cell.strip() if isinstance(cell, str) else "")


def _in_range(cells: Sequence[Any]) -> list[re.Match[str]]:
    """The parts of those that have a month, a day and so on in their places."""
    least, most = (0, 1, 1, 0, 0, 0), (9999, 12, 31, 23, 59, 59)
    return [
        found
        for found in filter(None, map(_digits, cells))
        if all(part is None or least[n] <= int(part) <= most[n] for n, part in enumerate(found.groups()[:6]))
    ]


def may_be_digit_dates(sample: Sequence[Any]) -> bool:
    return 2 * len(_in_range(sample)) > len(sample)


def are_digit_dates(cells: Sequence[Any]) -> bool:
    """Whether distinct numbers are dates such as 20221127. Under 4% of other numbers of that length would pass."""
    valid = _in_range(cells) if may_be_digit_dates(cells[:100]) else []
    if len({len(found[0]) for found in valid}) != 1:
        return False
    if valid[0][3] is None:  # 202211: months are as evenly spaced as plain numbers, until the year turns
        return len(valid) == len(cells) and len({found[1] for found in valid}) > 1
    if valid[0][4] is not None and valid[0][5] is None:  # ten digits may be seconds since 1970
        return len(valid) == len(cells) > 5
    return len(valid) >= _MOSTLY * len(cells)


def order_of(cells: Sequence[Any]) -> str | None:
    """How the dates' parts are ordered, judging by the whole column: "dmy", "mdy", "my", or None if it is plain."""
    if isinstance(cells, pd.DatetimeIndex | pd.TimedeltaIndex):
        return None
    if pairs := {cell: pair for cell in cells if (pair := month_and_number(cell))}:
        return _years_order(pairs)
    found = [
        m for cell in cells if isinstance(cell, str) and (m := _YEAR_LAST.fullmatch(_WEEKDAY.sub("", cell.strip())))
    ]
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


def _years_order(pairs: dict[Any, tuple[int, int]]) -> str:
    """The numbers in Jan-20 are years if one is no day, or if they count up as the months go round."""
    numbers = Counter(number for _, number in pairs.values())
    steps = np.diff(sorted(12 * number + month for month, number in pairs.values()))
    is_monthly = len(steps) > 0 and steps.max() <= 6 and max(numbers.values()) > 1
    if min(numbers) == 0 or max(numbers) > 31 or (is_monthly and len(numbers) < 28):
        return "my"
    raise Unreadable(
        next(iter(pairs)),
        "is an ambiguous date: it could be a month and a year, or a day with no year",
        f"If the numbers are years, give --dates my. {_IN_FULL}, if they are days.",
    )


def read_times(cells: Any, order: str | None) -> tuple[str, Any]:
    """Their kind, and a DatetimeIndex, a TimedeltaIndex or the numbers of months. `order` may also be "ymd"."""
    if isinstance(cells, pd.DatetimeIndex | pd.TimedeltaIndex):
        return "date" if isinstance(cells, pd.DatetimeIndex) else "duration", cells
    kinds = [kind_of(cell) or ("date" if _digits(cell) else None) for cell in cells]
    for cell, kind in zip(cells, kinds, strict=True):
        if kind is None or kind != kinds[0]:
            raise Unreadable(
                cell, f"is not a {kinds[0] or 'date or time'}, as the other times are", "Write all the times alike."
            )
    if kinds[0] == "month":
        return "month", np.array([_MONTH[cell.strip().lower().rstrip(".")] for cell in cells])
    if kinds[0] != "date":
        return str(kinds[0]), pd.TimedeltaIndex(np.array([_span(cell) for cell in cells], dtype="m8[us]"))
    return "date", _moments([_moment(cell, order) for cell in cells], cells)


def _moments(moments: list[datetime.datetime], cells: Sequence[object]) -> pd.DatetimeIndex:
    """In microseconds, which reach over any centuries, and in the zone of the earliest."""
    for moment, cell in zip(moments, cells, strict=True):
        if (moment.tzinfo is None) != (moments[0].tzinfo is None):
            raise Unreadable(
                cell, "differs from the first time in having or lacking a zone", "Give every time a zone, or none."
            )
    universal = [moment.replace(tzinfo=None) - (moment.utcoffset() or datetime.timedelta()) for moment in moments]
    index = pd.DatetimeIndex(np.array(universal, dtype="M8[us]"))
    zone = moments[index.argmin()].tzinfo
    return index if zone is None else index.tz_localize("UTC").tz_convert(zone)


def _span(cell: Any) -> datetime.timedelta:
    if isinstance(cell, datetime.timedelta):
        return cell
    text = str(cell.replace(tzinfo=None) if isinstance(cell, datetime.time) else cell).strip()
    found = _TIME_OF_DAY.fullmatch(text) or _HOUR.fullmatch(text)
    if found is None:
        raise ValueError
    hours = int(found[1]) % 12 + 12 * (found[4].lower() == "p") if found[4] else int(found[1])
    seconds = float((found[3] or "0").replace(",", "."))
    return datetime.timedelta(hours=hours, minutes=int(found[2] or 0), seconds=seconds)


def _parts(cell: Any, order: str | None) -> tuple[str, int, str | None, str | None]:
    """A date's year, month, day, and whatever follows them."""
    if found := _digits(cell):
        time = found[4] and f"{found[4]}:{found[5] or '00'}:{found[6] or '00'}{found[7] or ''}"
        return found[1], int(found[2]), found[3], time
    text = _WEEKDAY.sub("", cell.strip())
    if found := _MONTH_YEAR.fullmatch(text):
        return found[2], int(found[1]), None, None
    if found := _QUARTER.fullmatch(text):
        return found[1], 3 * int(found[2]) - 2, None, None
    if pair := month_and_number(text):
        if order != "my":
            raise Unreadable(cell, "has no day or no year, as the other dates have", f"{_IN_FULL}.")
        return f"{pair[1]:02d}", pair[0], None, None
    if found := _YEAR_FIRST.fullmatch(text):
        return found[1], int(found[2]), found[3], found[4]
    if found := _YEAR_LAST.fullmatch(text):
        day, month = (1, 2) if (order if order in ("dmy", "mdy") else order_of([text])) == "dmy" else (2, 1)
        return found[3], int(found[month]), found[day], found[4]
    for pattern, year, month, day in ((_DAY_NAME, 3, 2, 1), (_NAME_DAY, 3, 1, 2), (_YEAR_NAME, 1, 2, 3)):
        if (found := pattern.fullmatch(text)) and found[month].lower() in _MONTH:
            return found[year], _MONTH[found[month].lower()], found[day], found[4]
    raise Unreadable(cell, "is not written as the other dates are", f"{_IN_FULL}.")


def _moment(cell: Any, order: str | None) -> datetime.datetime:
    if isinstance(cell, datetime.datetime):
        return cell
    if isinstance(cell, datetime.date):
        return datetime.datetime.combine(cell, datetime.time())
    if isinstance(cell, pd.Period):
        return datetime.datetime(cell.year, 1, 1) if cell.freqstr[0] in "AY" else cell.to_timestamp()
    if isinstance(cell, np.datetime64):
        return pd.Timestamp(cell)
    year, month, day, rest = _parts(cell, order)
    try:
        time, zone = split_zone(rest or "")
    except LookupError as error:
        cause = f"has the zone '{error.args[0]}', which is not known, or means different things in different places"
        raise Unreadable(cell, cause, "Write an offset such as +01:00, or a name such as Europe/Paris.") from None
    try:
        full = int(year) if len(year) == 4 else 1969 + (int(year) - 69) % 100
        midnight = datetime.datetime(full, month, int(day or 1), tzinfo=zone)
        return midnight + _span(time) if time else midnight
    except (ValueError, OverflowError):
        raise Unreadable(
            cell,
            "is not a date that exists" + f" when read as {order}" * bool(order),
            "Correct it, or write it as 2024-01-31T08:30+01:00.",
        ) from None
