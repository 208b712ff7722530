"""Tables as CSV and summaries as JSON."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from vmpdsl.process import STAGES
from vmpdsl.storage.archive import FORMAT
from vmpdsl.storage.large_csv import write_large
from vmpdsl.storage.ownership import SUMMARY, listing

_LARGE = 100_000  # cells
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|\.\d+)([eE][+-]?\d+)?")


def write_tables(folder: Path, tables: Mapping[str, pd.DataFrame | None]) -> None:
    for stem, table in tables.items():
        if table is not None:
            STAGES.info("writing %s.csv", stem)
            _write_csv(inert(table), folder / f"{stem}.csv")


def _write_csv(table: pd.DataFrame, path: Path) -> None:
    if table.size < _LARGE or not write_large(table, path):
        table.to_csv(path, index=False, errors="backslashreplace")


def write_summary(folder: Path, summary: Mapping[str, Any]) -> None:
    """It lists the files beside it, so it is written last."""
    content = {"format": FORMAT, **summary, **listing(folder)}
    (folder / SUMMARY).write_text(json.dumps(_plain(content), indent=1, allow_nan=False) + "\n", encoding="utf-8")


def _plain(value: Any) -> Any:
    """What JSON can hold. A moment that does not exist becomes null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell


def inert(table: pd.DataFrame) -> pd.DataFrame:
    """Puts an apostrophe before any text that a spreadsheet would run as a formula."""
    table = table.rename(columns=_as_text)
    for place, (_, column) in enumerate(table.items()):
        if column.dtype.kind == "O" and any(_as_text(cell) is not cell for cell in column.unique()):
            table.isetitem(place, column.astype(object).map(_as_text).to_numpy())
    return table
