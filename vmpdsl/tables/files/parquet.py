"""Reads a Parquet file."""

from __future__ import annotations

import io

import pandas as pd

from vmpdsl import limits
from vmpdsl.errors import Error
from vmpdsl.tables.table import Table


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
