"""Reads delimited text: finds its encoding, its delimiter and its header, and lets pandas do the rest."""

from __future__ import annotations

import codecs
import csv
import io
import re
import warnings
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from vmpdsl import limits
from vmpdsl.data.headers import SEARCHED_ROWS, Reading, Wanted, filled, header_row
from vmpdsl.data.numbers import MISSING
from vmpdsl.data.tables import Table
from vmpdsl.errors import Error

_DELIMITERS = {",": "comma", ";": "semicolon", "\t": "tab", "|": "bar", " ": "space"}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [*(f"cp125{n}" for n in (2, 0, 1, 3, 4, 5, 6, 7)), "cp932", "gb18030", "cp949", "cp950"]
_SAMPLE, _LARGE = 4_000_000, 8_000_000
_LINE = re.compile(rb"[^\r\n]*(?:\r\n|\r|\n|$)")


def read_delimited(raw: bytes, name: str, wanted: Wanted, reading: Reading) -> Table:
    raw, notes = _as_utf8(raw, name, wanted, reading.encoding)
    lines = [match[0] for match, _ in zip(_LINE.finditer(raw, 0, _SAMPLE), range(2 * SEARCHED_ROWS), strict=False)]
    texts = [line.decode(errors="ignore").rstrip("\r\n") for line in lines]
    if not any(text.strip() for text in texts):
        raise Error(f"{name}: the file is empty: there are no rows. Give a header, and one row for each value.")
    given = {word: mark for mark, word in _DELIMITERS.items()}.get(reading.delimiter or "", reading.delimiter)
    given = "\t" if given == "\\t" else given or ((hint := re.fullmatch(r'"?sep=(.)"?', texts[0])) and hint[1])
    if given and (len(given) != 1 or not given.isascii() or given in '"\r\n'):
        raise Error(
            f"the delimiter '{given}' is not one character. Give one, or a word: {', '.join(_DELIMITERS.values())}."
        )
    layout = max((_Layout.of(texts, mark, wanted) for mark in (given or _DELIMITERS)), key=lambda layout: layout.score)
    if len(layout.names) > limits.COLUMNS:
        raise Error(f"{name}: there are more than {limits.COLUMNS:,} columns, which is the limit. Give a long table.")

    body = sum(map(len, lines[: layout.line + layout.height]))
    # Where a comma may be a decimal mark, so may a point be a thousands separator: pandas must not guess.
    as_text = (
        reading.decimal == ","
        or (layout.delimiter != "," and raw.find(b",", body) >= 0)
        or (layout.delimiter == ";" and not re.search(rb"\d\.(\d{0,2}|\d{4,})\D|\D0\.", raw[body : body + _SAMPLE]))
    )
    frame = _frame(raw, body, name, layout, wanted, as_text)
    table = Table(frame, name, layout.line + layout.height, warnings=notes)
    if reading.decimal:
        return replace(table, decimal=reading.decimal)
    has_commas = raw.find(b",", body) >= 0
    likely = {";": "," if has_commas else None, ",": None if raw.find(b'"', body) >= 0 else "."}.get(
        layout.delimiter, None if has_commas else "."
    )
    names = [column for column in frame.columns if not wanted.is_id(column)]
    return table.with_decimal(names if wanted.wide else [column for column in names if wanted.found([column])], likely)


def _as_utf8(raw: bytes, name: str, wanted: Wanted, encoding: str | None) -> tuple[bytes, tuple[str, ...]]:
    notes: tuple[str, ...] = ()
    encoding = encoding or next((kind for mark, kind in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:200]:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        if encoding is None and not raw.isascii():
            try:
                raw.decode()
            except UnicodeDecodeError:
                encoding = _code_page(raw, wanted)
                notes = (f"{name} is not UTF-8, and was read as {encoding}. If any name looks wrong, give --encoding.",)
        raw = raw.decode(encoding).encode() if encoding else raw
    except LookupError:
        raise Error(
            f"there is no text encoding called '{encoding}'. Name one such as utf-8, utf-16 or cp1252."
        ) from None
    except UnicodeError:
        raise Error(
            f"{name}: this is not {encoding} text. Name its encoding with --encoding, or save it as UTF-8."
        ) from None
    if b"\0" in raw:
        raise Error(
            f"{name}: this is not text, or it is damaged: it has zero bytes. Save the table as CSV, xlsx or Parquet."
        )
    while raw.startswith(codecs.BOM_UTF8):
        raw = raw[3:]
    return raw[:-1] if raw.endswith(b"\x1a") else raw, notes


def _code_page(raw: bytes, wanted: Wanted) -> str:
    """One in which the wanted names appear; or Western if accents stand alone among letters; or the likeliest."""
    sample = b"\n".join(line for line in raw[:_SAMPLE].splitlines() if not line.isascii())[:20_000]
    names = [str(name) for name in (*wanted.ids, *wanted.others) if not str(name).isascii()]
    for page in _CODE_PAGES:
        if names and all(name in sample.decode(page, errors="replace") for name in names):
            return page
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"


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


@dataclass(frozen=True)
class _Layout:
    delimiter: str
    line: int  # of the header, from 0
    height: int
    names: list[str]
    score: tuple[object, ...]

    @staticmethod
    def of(lines: list[str], delimiter: str, wanted: Wanted) -> _Layout:
        rows = [
            (
                []
                if line.startswith("#") and not wanted.found(_fields([line], delimiter)[0])
                else _fields([line], delimiter)[0]
            )
            for line in lines
        ]
        line = header_row(rows, wanted)
        names, height = _fields(lines[line:], delimiter)
        body = [row for row in rows[line + height :] if filled(row)]
        width, count = Counter(map(len, body)).most_common(1)[0] if body else (len(names), 0)
        if (
            width == len(names) + 1
            and any(row[-1].strip() for row in body)
            and _are_row_names([row[0] for row in body])
        ):
            names = ["", *names]  # R writes no header over its row names
        elif not any(filled(row[len(names) :]) for row in body):
            names = names + [""] * (max(map(len, body), default=0) - len(names))
        is_even = len(names) > 1 and width == len(names) and count >= 0.9 * len(body)
        # A comma that splits evenly may yet be the decimal mark beside a semicolon or a tab.
        return _Layout(
            delimiter,
            line,
            height,
            [name.strip() for name in names],
            (wanted.found(names), is_even, filled(names) > 1, delimiter in ";\t"),
        )


def _are_row_names(cells: list[str]) -> bool:
    return len(set(cells)) == len(cells)


def _frame(raw: bytes, body: int, name: str, layout: _Layout, wanted: Wanted, as_text: bool) -> pd.DataFrame:
    places, stream = range(len(layout.names)), io.BytesIO(raw)
    first = next((n for n in places if layout.names[n] or raw[body : body + 1] != layout.delimiter.encode()), 0)
    ids = [
        n
        for n in places
        if wanted.is_id(layout.names[n]) or (wanted.wide and n == first and not re.search(r"\d", layout.names[n]))
    ]
    is_quick = len(raw) > _LARGE and not as_text and layout.delimiter != " "
    if is_quick and (frame := _clean_frame(raw, body, layout, ids)) is not None:
        return without_blanks(frame)
    stream.seek(body)
    advice = "Put quotes round any field that holds the delimiter, or name the delimiter with --delimiter."
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            frame = pd.read_csv(
                stream,
                sep=r"\s+" if layout.delimiter == " " else layout.delimiter,
                header=None,
                names=places,
                index_col=False,
                dtype={n: str for n in places if as_text or n in ids},
                keep_default_na=False,
                na_values={n: [""] if n in ids else MISSING for n in places},
                skip_blank_lines=False,
                skipinitialspace=layout.delimiter in ",;|",
            )
    except pd.errors.EmptyDataError:
        frame = pd.DataFrame(columns=places)
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        found = re.search(r"line (\d+), saw|row (\d+)", str(error))
        line = layout.line + layout.height + (int(found[1] or int(found[2]) + 1) if found else 1)
        cause = (
            "a quote is never closed"
            if "EOF" in str(error)
            else f"there are more fields than the header's {len(places)}"
        )
        raise Error(f"{name}, line {line}: {cause}. {advice}") from None
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    if layout.delimiter == " " and len(places) > 1 and frame.iloc[:, -1].isna().any():
        for number, text in enumerate(raw[body:].decode().splitlines(), layout.line + layout.height + 1):
            if 0 < len(_fields([text], " ")[0]) < len(places):
                raise Error(
                    f"{name}, line {number}: a field is missing, and spaces do not show which. Write NA in its place."
                )
    return without_blanks(frame.set_axis(layout.names, axis=1))


def _clean_frame(raw: bytes, body: int, layout: _Layout, ids: list[int]) -> pd.DataFrame | None:
    """Arrow reads text ids several times faster than pandas. It serves only for even rows of ids and numbers."""
    import pyarrow
    from pyarrow import csv as arrow_csv

    names, labels = [str(n) for n in range(len(layout.names))], pyarrow.dictionary(pyarrow.int32(), pyarrow.string())
    try:
        table = arrow_csv.read_csv(
            pyarrow.BufferReader(pyarrow.py_buffer(raw).slice(body)),
            arrow_csv.ReadOptions(column_names=names),
            arrow_csv.ParseOptions(
                delimiter=layout.delimiter, newlines_in_values=raw.find(b'"', body) >= 0, ignore_empty_lines=False
            ),
            arrow_csv.ConvertOptions(column_types={names[n]: labels for n in ids}, null_values=MISSING),
        )
    except pyarrow.ArrowException:
        return None
    # Arrow would read 0x1F as a number, and keep the quotes of a field that starts with a space.
    is_odd = any(raw.find(pair[1:], body) >= 0 and raw.find(pair, body) >= 0 for pair in (b"0x", b"0X", b' "'))
    if is_odd or any(kind not in (labels, pyarrow.int64(), pyarrow.float64()) for kind in table.schema.types):
        return None
    return table.to_pandas().set_axis(layout.names, axis=1).set_axis(pd.RangeIndex(1, len(table) + 1))


def without_blanks(frame: pd.DataFrame) -> pd.DataFrame:
    """Drops the rows that are empty, and the empty columns that have no header."""
    rows = np.arange(len(frame))
    for _, column in sorted(frame.items(), key=lambda item: item[1].dtype.kind == "O"):
        cells = column.iloc[rows] if len(rows) < len(frame) else column
        empty = cells.isna() | (cells.astype(str).str.strip() == "") if cells.dtype.kind == "O" else cells.isna()
        rows = rows[empty.to_numpy()]
    frame = frame.drop(frame.index[rows]) if len(rows) and frame.shape[1] > 1 else frame
    kept = [name != "" or bool(column.notna().any()) for name, column in frame.items()]
    return frame if all(kept) else frame.loc[:, kept]
