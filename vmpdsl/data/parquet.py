"""Reads a Parquet file, or a folder of them."""

from __future__ import annotations

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from vmpdsl import limits
from vmpdsl.data.tables import Table
from vmpdsl.errors import Error

_SUFFIXES = (".parquet", ".parq", ".pq")


def read_parquet(raw: bytes, name: str) -> Table:
    import pyarrow
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(io.BytesIO(raw))
        sizes = sum(file.metadata.row_group(n).total_byte_size for n in range(file.metadata.num_row_groups))
        if max(8 * file.metadata.num_rows * file.metadata.num_columns / 10, sizes) > limits.expanded(len(raw)):
            raise Error(
                f"{name}: this expands past the limit for its size. If it is sound, put it in a folder and give that."
            )
        frame = file.read().to_pandas()
    except (pyarrow.ArrowException, OSError) as error:
        raise Error(f"{name}: the Parquet file is damaged ({error}). Copy or write it again.") from None
    frame = frame.reset_index(drop=not any(frame.index.names))
    return Table(frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), name)


def read_folder(folder: Path, read: Callable[[Any], Any] = pd.read_parquet) -> Any:
    """As one frame, which `read` makes from a list of files or from a folder's name."""
    import pyarrow

    files = [p for p in sorted(folder.rglob("*")) if p.suffix in _SUFFIXES and p.is_file() and p.name[0] not in "._"]
    if not files:
        raise Error(f"{folder}: this folder has no Parquet files. Name a file, or a folder of .parquet files.")
    names_hold_columns = any("=" in part for file in files for part in file.relative_to(folder).parts[:-1])
    try:
        return read(str(folder) if names_hold_columns else list(map(str, files)))
    except (pyarrow.ArrowException, OSError) as error:
        raise Error(f"{folder}: a Parquet file cannot be read ({error}). Remove it, or write it again.") from None
