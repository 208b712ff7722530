"""Reads delimited text: finds its delimiter and its header, and lets pandas do the rest."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import pandas as pd

from vmpdsl import limits
from vmpdsl.errors import Error
from vmpdsl.tables.files.encodings import as_utf8
from vmpdsl.tables.headers import SEARCHED_ROWS, Reading, Wanted, filled, header_row, without_blanks
from vmpdsl.tables.numbers import MISSING
from vmpdsl.tables.table import Table

_DELIMITERS = {",": "comma", ";": "semicolon", "\t": "tab", "|": "bar", " ": "space"}
_SPELLINGS = {word: mark for mark, word in _DELIMITERS.items()} | {"\\t": "\t"}
_SAMPLE, _LARGE = 4_000_000, 8_000_000
_OPENING, _FEWEST_LINES = 1_000_000, 5  # the bytes and lines in which the header is sought
_MANY_COLUMNS = 5_000  # past which the cost of a column counts for more than that of its cells
_LINE = re.compile(rb"[^\r\n]*(?:\r\n|\r|\n|$)")
_DECIMAL_POINT = re.compile(rb"\d\.(\d{0,2}|\d{4,})\D|\D0\.")  # one that cannot be a thousands separator


def read_delimited(raw: bytes, name: str, wanted: Wanted, reading: Reading) -> Table:
    raw, notes = as_utf8(raw, name, wanted, reading.encoding)
    if raw.startswith(b"```"):  # as copied from Markdown; the opening fence is passed over as a title
        raw = raw.rstrip().removesuffix(b"```")
    lines = list(_opening(raw, name))
    texts = [line.decode(errors="ignore").rstrip("\r\n") for line in lines]
    if not any(text.strip() for text in texts):
        raise Error(f"{name}: the file is empty: there are no rows. Give a header, and one row for each value.")
    given = _given_delimiter(reading.delimiter, texts[0])
    layout = max((_Layout.of(texts, mark, wanted) for mark in (given or _DELIMITERS)), key=lambda layout: layout.score)
    if len(layout.names) > limits.COLUMNS:
        raise Error(f"{name}: there are more than {limits.COLUMNS:,} columns, which is the limit. Give a long table.")

    body = sum(map(len, lines[: layout.line + layout.height]))
    # Where a comma may be a decimal mark, so may a point be a thousands separator: pandas must not guess.
    as_text = reading.decimal == "," or _may_have_decimal_commas(raw, body, layout.delimiter)
    frame = _frame(raw, body, name, layout, _id_places(raw, body, layout, wanted), as_text)
    frame = without_blanks(frame.set_axis(layout.names, axis=1).set_axis(pd.RangeIndex(1, len(frame) + 1)))
    table = Table(frame, name, layout.line + layout.height, warnings=notes)
    if reading.decimal:
        return replace(table, decimal=reading.decimal)
    return table.with_decimal(wanted.numeric(frame.columns), _likely_decimal(raw, body, layout.delimiter))


def _opening(raw: bytes, name: str) -> Iterator[bytes]:
    """The first lines, whole. Of very long ones, a few are enough."""
    for number, line in enumerate(islice(_LINE.finditer(raw), 2 * SEARCHED_ROWS)):
        if number >= _FEWEST_LINES and line.start() > _OPENING:
            return
        if len(line[0]) > limits.LINE_BYTES:
            limit = f"{limits.LINE_BYTES / 1e6:g} MB"
            raise Error(f"{name}, line {number + 1}: this is longer than the limit of {limit}. Give a long table.")
        yield line[0]


def _given_delimiter(option: str | None, first_line: str) -> str | None:
    """From the user, as a mark or a word, or else from the line that Excel obeys."""
    hint = re.fullmatch(r'"?sep=(.)"?', first_line)
    given = _SPELLINGS.get(option, option) if option else hint and hint[1]
    if given and (len(given) != 1 or not given.isascii() or given in '"\r\n'):
        raise Error(
            f"the delimiter '{given}' is not one character. Give one, or a word: {', '.join(_DELIMITERS.values())}."
        )
    return given


def _may_have_decimal_commas(raw: bytes, body: int, delimiter: str) -> bool:
    if delimiter != "," and raw.find(b",", body) >= 0:
        return True
    return delimiter == ";" and not _DECIMAL_POINT.search(raw, body, body + _SAMPLE)


def _likely_decimal(raw: bytes, body: int, delimiter: str) -> str | None:
    """The mark that the file's form implies, for when no number shows it."""
    if delimiter == ",":
        return None if raw.find(b'"', body) >= 0 else "."
    has_commas = raw.find(b",", body) >= 0
    if delimiter == ";":
        return "," if has_commas else None
    return None if has_commas else "."


def _fields(lines: list[str], delimiter: str) -> tuple[list[str], int]:
    """The first record of some lines, and how many lines it takes."""
    reader = csv.reader(
        (f"{line.strip() if delimiter == ' ' else line}\n" for line in lines),
        delimiter=delimiter,
        skipinitialspace=delimiter != "\t",
    )
    try:
        return next(reader, []), reader.line_num
    except csv.Error:
        return [], 1


def _records(lines: list[str], delimiter: str) -> list[list[str]]:
    """The fields of the record that starts on each line; none on a line that goes on with a quoted field."""
    rows: list[list[str]] = []
    while (start := len(rows)) < len(lines):
        fields, height = _fields(lines[start:], delimiter)
        if "".join(lines[start : start + height]).count('"') % 2:  # a quote that is never closed, as in a title
            fields, height = _fields(lines[start : start + 1], delimiter)
        rows += [fields] + [[]] * (max(height, 1) - 1)
    return rows


@dataclass(frozen=True)
class _Layout:
    delimiter: str
    line: int  # of the header, from 0
    height: int
    names: list[str]
    first_width: int  # of the first row
    score: tuple[object, ...]

    @staticmethod
    def of(lines: list[str], delimiter: str, wanted: Wanted) -> _Layout:
        rows = _records(lines, delimiter)
        rows = [[] if line[:1] == "#" and not wanted.found(row) else row for line, row in zip(lines, rows, strict=True)]
        line = header_row(rows, wanted)
        names, height = _fields(lines[line:], delimiter)
        body = [row for row in rows[line + height :] if filled(row)]
        width, count = Counter(map(len, body)).most_common(1)[0] if body else (len(names), 0)
        has_one_more = width == len(names) + 1 and any(row[-1].strip() for row in body)
        if has_one_more and len({row[0] for row in body}) == len(body):
            names = ["", *names]  # R writes no header over its row names
        elif not any(filled(row[len(names) :]) for row in body):
            names = names + [""] * (max(map(len, body), default=0) - len(names))
        is_even = len(names) > 1 and width == len(names) and count >= 0.9 * len(body)
        # A comma that splits evenly may yet be the decimal mark beside a semicolon or a tab.
        score = (wanted.found(names), is_even, filled(names) > 1, delimiter in ";\t")
        first_width = len(_fields(lines[line + height :], delimiter)[0])
        return _Layout(delimiter, line, height, [name.strip() for name in names], first_width, score)


def _id_places(raw: bytes, body: int, layout: _Layout, wanted: Wanted) -> set[int]:
    has_margin = raw.startswith(layout.delimiter.encode(), body)
    first = next((n for n, name in enumerate(layout.names) if name or not has_margin), 0)
    return {n for n, name in enumerate(layout.names) if wanted.holds_labels(name, n == first)}


def _quickly(raw: bytes, body: int, layout: _Layout, ids: set[int], as_text: bool) -> pd.DataFrame | None:
    """The rows of a very wide or a large file, if a reader that is quicker than pandas can take them."""
    if len(layout.names) > _MANY_COLUMNS:
        from vmpdsl.tables.files.long_rows import frame_by_rows

        return frame_by_rows(raw, body, layout.delimiter, len(layout.names), ids, as_text)
    if len(raw) > _LARGE and not as_text and layout.delimiter != " ":
        from vmpdsl.tables.files.clean_text import clean_frame

        return clean_frame(raw, body, layout.delimiter, len(layout.names), ids)
    return None


def _frame(raw: bytes, body: int, name: str, layout: _Layout, ids: set[int], as_text: bool) -> pd.DataFrame:
    """The rows from the byte `body` on. Columns go by their places."""
    if (frame := _quickly(raw, body, layout, ids, as_text)) is not None:
        return frame
    places, stream = range(len(layout.names)), io.BytesIO(raw)
    stream.seek(body)
    too_many = f"there are more fields than the header's {len(places)}"
    advice = "Put quotes round any field that holds the delimiter, or name the delimiter with --delimiter."
    if layout.first_width > len(places):  # pandas would drop the rest of every row
        raise Error(f"{name}, line {layout.line + layout.height + 1}: {too_many}. {advice}")
    try:
        frame = pd.read_csv(
            stream,
            sep=r"\s+" if layout.delimiter == " " else layout.delimiter,
            header=None,
            names=places,
            index_col=False,
            dtype=object if as_text else dict.fromkeys(ids, str),
            keep_default_na=False,
            na_values={n: [""] if n in ids else MISSING for n in places},
            skip_blank_lines=False,
            skipinitialspace=layout.delimiter in ",;|",
            low_memory=False,  # so that a column has one type, and pandas has nothing to warn of
        )
    except pd.errors.EmptyDataError:
        frame = pd.DataFrame(columns=places)
    except pd.errors.ParserError as error:
        found = re.search(r"line (\d+), saw|row (\d+)", str(error))
        line = layout.line + layout.height + (int(found[1] or int(found[2]) + 1) if found else 1)
        raise Error(
            f"{name}, line {line}: {'a quote is never closed' if 'EOF' in str(error) else too_many}. {advice}"
        ) from None
    if layout.delimiter == " " and len(places) > 1 and frame.iloc[:, -1].isna().any():
        for number, text in enumerate(raw[body:].decode().splitlines(), layout.line + layout.height + 1):
            if 0 < len(_fields([text], " ")[0]) < len(places):
                raise Error(
                    f"{name}, line {number}: a field is missing, and spaces do not show which. Write NA in its place."
                )
    return frame
