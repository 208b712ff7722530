"""Finds the times in a wide table's headers: numbers, dates, or numbers inside labels such as `co2_12` or `800 nm`."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import Any

from vmpdsl.tables.numbers import decimal_marks, read_number
from vmpdsl.tables.times.stamps import Unreadable, kind_of, month_and_number

# Digits in groups, as in 1 000; or with any marks, as in 0,5, 1,234.5 and 1e-3.
_NUMBER = re.compile(r"((?<![^\W_])\d{1,3}(?:[ '\u00a0\u202f]\d{3})+(?!\d)|\d+(?:[.,]\d+)*(?:[eE][+-]?\d+)?)", re.ASCII)
_SIGNS = "+-−–"
_LABEL = re.compile(
    r"[Xx](?=\d)|[^\W\d_][^\W_]*(?:[_ .][^\W\d_]+)*?[_ .](?=\d|[A-Za-z]{3,9}$)"
)  # before a date or the like


@dataclass(frozen=True)
class Pattern:
    """Headers that are written alike."""

    kind: str  # "number", "label", or a kind of time
    headers: Mapping[int, Any]  # by their columns' places

    @property
    def first(self) -> Any:
        return next(iter(self.headers.values()))

    @property
    def stem(self) -> str:
        return re.sub(r"[\W\d_]", "", str(self.first)).casefold()

    def times(self, decimal: str | None) -> tuple[list[Any], list[str]]:
        """Numbers, or cells for a clock to read; and any warnings. Raises Unreadable if they are ambiguous."""
        headers = list(self.headers.values())
        if self.kind == "number":
            return _numbers(headers, headers, decimal), []
        return _labelled(headers, decimal) if self.kind == "label" else ([_unlabelled(own) for own in headers], [])


def patterns_of(headers: Sequence[Any]) -> list[Pattern]:
    """The sets of headers that could be times, the largest first."""
    # Jan 1, Jan 2... are labels with a number in them, and only several months make dates.
    has_months = len({pair[0] for header in headers if (pair := month_and_number(header))}) > 1
    groups: dict[tuple[str, ...], dict[int, Any]] = {}
    for place, header in enumerate(headers):
        if words := _words(header, has_months):
            groups.setdefault(words, {})[place] = header
    patterns = [Pattern(words[0], group) for words, group in groups.items()]
    return sorted(patterns, key=lambda pattern: len(pattern.headers), reverse=True)


def _unlabelled(header: Any) -> Any:
    """A date, a time of day or a month without the label before it, as in temp_08:30."""
    found = _LABEL.match(header.strip()) if isinstance(header, str) and not kind_of(header) else None
    return header.strip()[found.end() :] if found else header


def _words(header: object, has_months: bool) -> tuple[str, ...]:
    """Its kind, and then the words that it shares with the headers like it; nothing if it cannot be a time."""
    if isinstance(header, Real):
        return ("number",) if math.isfinite(header) and not isinstance(header, bool) else ()
    text = header.strip() if isinstance(header, str) else ""
    if any(map(str.isdigit, text[-2:])) and any(read_number(text, mark) is not None for mark in ".,"):
        return ("number",)
    time = _unlabelled(header)
    if (kind := kind_of(time)) and (has_months or not month_and_number(time)):
        return kind, text.removesuffix(str(time).strip()).casefold()
    words = _NUMBER.split(text)[::2]
    if len(words) < 2 or text.startswith("Unnamed"):
        return ()
    return "label", *(word.rstrip(_SIGNS).casefold() for word in words[:-1]), words[-1].casefold()


def _labelled(headers: list[str], decimal: str | None) -> tuple[list[Any], list[str]]:
    """Of the numbers in a label, the time is the one that differs from one header to the next."""
    split = [_NUMBER.split(header.strip()) for header in headers]
    varying = [n for n in range(1, len(split[0]), 2) if len({parts[n] for parts in split}) > 1]
    if len(varying) > 1:
        raise Unreadable(
            headers[0],
            "and the headers like it differ in more than one number, so it is not clear which is the time",
            "A wide table holds one variable: leave one number that varies, or write dates as 2024-01-31.",
        )
    place = varying[0] if varying else len(split[0]) - 2
    before = [parts[place - 1] for parts in split]
    signs = [word[len(word.rstrip(_SIGNS)) :] for word in before]
    # In day-1, day-2 the hyphen only joins. It is a sign if some header lacks it, or if it follows no word.
    word = before[0].rstrip(_SIGNS)
    joins = all(sign[:1] in ("-", "–") for sign in signs) and (word[-1:].isalnum() or (not word and place > 1))
    sizes = _numbers([parts[place] for parts in split], headers, decimal)
    times = [-size if sign[joins:].strip("+") else size for sign, size in zip(signs, sizes, strict=True)]
    if joins and len(times) > 2 and all(a > b for a, b in pairwise(times)):
        return times, [
            f"the header '{headers[0]}' was read as the time {times[0]:g}, so the times fall from left to right. If"
            f" they are negative, write it as {word}_{times[0] * -1:g}."
        ]
    return times, []


def _numbers(cells: list[Any], headers: list[Any], decimal: str | None) -> list[Any]:
    """A mark as in 1,000 is settled by the other headers, then by their order, then by the table's own numbers."""
    marks = decimal_marks(cells)
    if len(marks) == 1:
        return _read(cells, headers, marks.pop())
    point = _read(cells, headers, ".")
    if marks or not any(isinstance(cell, str) and ("," in cell or "." in cell) for cell in cells):
        return point
    comma = _read(cells, headers, ",")
    is_grouped = min(map(abs, comma)) >= 100  # as 900 and 1.000 are, and 2 and 1.125 are not
    if _is_monotone(point) != _is_monotone(comma) and (is_grouped or any("," in str(cell) for cell in cells)):
        return point if _is_monotone(point) else comma
    if decimal not in (".", ","):
        for header, cell, one, other in zip(headers, cells, point, comma, strict=True):
            if "," in str(cell):
                cause = f"could be the time {one:g} or {other:g}, and no other number shows which"
                raise Unreadable(header, cause, "Say which with --decimal . or --decimal ,")
    return comma if decimal == "," and (_is_monotone(comma) or not _is_monotone(point)) else point


def _read(cells: list[Any], headers: list[Any], mark: str) -> list[Any]:
    """With one decimal mark, or with the other where that cannot be."""
    numbers = []
    for cell, header in zip(cells, headers, strict=True):
        number = read_number(cell, mark)
        number = read_number(cell, ".,"[mark == "."]) if number is None else number
        if number is None or not math.isfinite(number):
            raise Unreadable(header, "does not hold one number", "Write its time as the others are written.")
        numbers.append(number)
    return numbers


def _is_monotone(numbers: list[float]) -> bool:
    return len({a < b for a, b in pairwise(numbers)}) == 1
