"""Reads a table from a file."""

from __future__ import annotations

import warnings
import zlib
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from vmpdsl.data.tables import MISSING, Table
from vmpdsl.errors import Error

_SAVE_AS = "Save it as a comma-separated UTF-8 file, with the column names on the first line."
_NOT_TEXT = (".xlsx", ".xls", ".ods", ".parquet", ".feather", ".rds", ".rdata", ".sav", ".dta")


def read_table(path: Path, ids: Collection[object]) -> Table:
    """A CSV file, gzipped or not. The id columns stay text, so `01` and `1` are two curves."""
    if path.suffix.lower() in _NOT_TEXT:
        raise Error(f"{path}: {path.suffix} files cannot be read. {_SAVE_AS}")
    try:
        frame = _read(path, ids)
    except OSError as error:
        raise Error(f"{path}: cannot be read: {error.strerror or error}. Check the path.") from None
    except pd.errors.EmptyDataError:
        raise Error(f"{path}: there is no header on the first line. {_SAVE_AS}") from None
    except UnicodeDecodeError:
        raise Error(f"{path}: this is not UTF-8 text. {_SAVE_AS}") from None
    except pd.errors.ParserWarning:
        raise Error(f"{path}: the rows have more fields than the header. {_SAVE_AS}") from None
    except (pd.errors.ParserError, EOFError, zlib.error) as error:
        raise Error(
            f"{path}: {str(error).strip().removeprefix('Error tokenizing data. C error: ')}. {_SAVE_AS}"
        ) from None
    if frame.shape[1] == 1 and any(mark in frame.columns[0] for mark in ";\t|"):
        raise Error(f"{path}: the header {frame.columns[0][:60]!r} has no commas. {_SAVE_AS}")
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    blank = np.logical_and.reduce([(column.isna() | (column == "")).to_numpy() for _, column in frame.items()])
    return Table(frame[~blank] if blank.any() and frame.shape[1] > 1 else frame, str(path), is_file=True)


def _read(path: Path, ids: Collection[object]) -> pd.DataFrame:
    options: dict[str, Any] = {
        "keep_default_na": False,
        "skip_blank_lines": False,
        "compression": "gzip" if path.suffix.lower() == ".gz" else None,
    }
    names = [name.strip() for name in pd.read_csv(path, header=None, nrows=1, dtype=str, **options).iloc[0].fillna("")]
    with warnings.catch_warnings():
        warnings.simplefilter("error", pd.errors.ParserWarning)
        frame: pd.DataFrame = pd.read_csv(
            path,
            header=0,
            names=range(len(names)),
            index_col=False,
            dtype={place: str for place, name in enumerate(names) if name in ids},
            na_values={place: MISSING for place, name in enumerate(names) if name not in ids},
            low_memory=False,
            **options,
        )
    frame.columns = pd.Index(names)
    return frame
