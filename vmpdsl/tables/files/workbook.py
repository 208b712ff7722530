"""Reads one sheet of an xlsx workbook."""

from __future__ import annotations

import io
import re
import zipfile
from typing import Any

import openpyxl
import pandas as pd

from vmpdsl import limits
from vmpdsl.errors import Error, suggest
from vmpdsl.tables.headers import Reading, Wanted, filled, header_row, without_blanks
from vmpdsl.tables.numbers import MISSING
from vmpdsl.tables.table import Table, folded, label_text

_UNCOMPUTED = re.compile(rb'<c r="([A-Z]+\d+)"[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>')
Rows = dict[int, dict[int, Any]]  # the cells that are not empty, by row and column number


def read_workbook(raw: bytes, name: str, wanted: Wanted, reading: Reading) -> Table:
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            if sum(item.file_size for item in archive.infolist()) > limits.expanded(len(raw)):
                raise Error(
                    f"{name}: this expands past the limit of {limits.expanded(len(raw)) / 1e6:,.0f} MB for its size."
                    " Save the table as CSV."
                )
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True, keep_links=False)
            sheet, rows = _chosen(book, name, wanted, reading.sheet)
            formulas = _UNCOMPUTED.finditer(archive.read(sheet._worksheet_path))
            formula = next((found for found in formulas if b't="str"' not in found[0]), None)
    except Error:
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML parsers raise
        raise Error(
            f"{name}: this is not an xlsx workbook, or it is damaged ({error}). Save the table as xlsx or CSV."
        ) from None
    name = f"{name}, sheet '{sheet.title}'"
    if formula:
        raise Error(
            f"{name}, cell {formula[1].decode()}: this formula has no stored value. Open the workbook in a spreadsheet,"
            " and save it."
        )
    return _table(rows, name, wanted, reading)


def _table(rows: Rows, name: str, wanted: Wanted, reading: Reading) -> Table:
    line = _header_line(rows, wanted)
    columns = sorted({column for number, cells in rows.items() if number >= line for column in cells})
    body = {number - line: cells for number, cells in rows.items() if number > line}
    if len(body) * len(columns) > limits.WORKBOOK_CELLS:
        raise Error(
            f"{name}: the table spans more than {limits.WORKBOOK_CELLS:,} cells, which is the limit. Save it as CSV."
        )
    headers = [cell.strip() if isinstance(cell := rows[line].get(column, ""), str) else cell for column in columns]
    series = []
    for n, (column, header) in enumerate(zip(columns, headers, strict=True)):
        cells = [row.get(column) for row in body.values()]
        if wanted.holds_labels(header, is_first=n == 0):
            cells = [cell if cell is None else label_text(cell) for cell in cells]
        else:
            cells = [None if isinstance(cell, str) and cell.strip() in MISSING else cell for cell in cells]
        series.append(pd.Series(cells, index=list(body), dtype=object).infer_objects())
    frame = without_blanks(pd.concat(series, axis=1).set_axis(pd.Index(headers, dtype=object), axis=1))
    table = Table(frame, name, line, decimal=reading.decimal)
    return table if reading.decimal else table.with_decimal(wanted.numeric(headers), None)


def _rows(sheet: Any, name: str) -> Rows:
    sheet.reset_dimensions()  # the size that a sheet claims may be far from its cells'
    rows, seen = {}, 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        if (seen := seen + len(values) + 1) > limits.WORKBOOK_CELLS:
            raise Error(
                f"{name}: sheet '{sheet.title}' spans more than {limits.WORKBOOK_CELLS:,} cells, which is the limit."
                " Save it as CSV."
            )
        if cells := {column: value for column, value in enumerate(values) if value is not None and filled([value])}:
            rows[number] = cells
    return rows


def _header_line(rows: Rows, wanted: Wanted) -> int:
    return list(rows)[header_row([list(cells.values()) for cells in rows.values()], wanted)]


def _chosen(book: Any, name: str, wanted: Wanted, asked: str | int | None) -> tuple[Any, Rows]:
    """The sheet that was asked for, or else the only one that has the wanted columns."""
    sheets = book.worksheets
    titles = [sheet.title for sheet in sheets]
    listed = f"Its sheets are: {', '.join(titles)}."
    if asked is not None:
        sheets = [sheet for sheet in sheets if folded(sheet.title) == folded(asked)]
        sheets = sheets or [sheet for n, sheet in enumerate(book.worksheets, 1) if str(n) == str(asked)]
        if not sheets:
            raise Error(f"{name}: there is no sheet '{asked}'. {suggest(str(asked), titles, listed)}")
    full = [(sheet, rows) for sheet in sheets if (rows := _rows(sheet, name))]
    if not full:
        raise Error(f"{name}: the sheet is empty: there are no rows. {listed}")
    scores = [
        (wanted.found(list(rows[_header_line(rows, wanted)].values())), max(map(len, rows.values())) > 1)
        for _, rows in full
    ]
    if scores.count(max(scores)) > 1:
        raise Error(f"{name}: several sheets could hold the data. Name one with --sheet. {listed}")
    return full[scores.index(max(scores))]
