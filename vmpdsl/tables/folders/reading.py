"""Reads a folder's files, all at once or piece by piece."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
from pyarrow import parquet

from vmpdsl.errors import Error
from vmpdsl.tables.folders.keys import key_columns
from vmpdsl.tables.folders.listing import parquet_files
from vmpdsl.tables.folders.schemas import common_type

_PIECE_BYTES = 256_000_000  # unpacked; a larger file is read in several pieces
_UNNAMED = "__index_level_"  # how pandas starts the column of an index with no name


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError) as error:
        raise Error(f"{path}: this Parquet file cannot be read ({error}). Remove it, or write it again.") from None


@dataclass(frozen=True, eq=False)
class Piece:
    """Some row groups of one file. Any process that sees the file can read them."""

    path: Path
    groups: list[int]
    start: int  # the first row's place in the file
    keys: Mapping[str, Any]  # the value of each column that is in the path
    schema: Any  # the folder's

    def table(self) -> Any:
        with _reading(self.path), parquet.ParquetFile(self.path) as file:
            table = file.read_row_groups(self.groups)
            columns = dict(zip(table.column_names, table.columns, strict=True))
            for name, (first, step) in _ranges(file.schema_arrow).items():
                columns.setdefault(name, pyarrow.array(first + step * (self.start + np.arange(len(table)))))
            for field in self.schema:
                if field.name in self.keys and field.name not in columns:
                    columns[field.name] = self.keys[field.name].take(np.zeros(len(table), dtype=np.int8))
                elif field.name not in columns or columns[field.name].null_count == len(table):
                    columns[field.name] = pyarrow.nulls(len(table), field.type)
            return pyarrow.table([columns[field.name].cast(field.type) for field in self.schema], schema=self.schema)

    def frame(self) -> pd.DataFrame:
        """With each named index as a column."""
        return _without_unnamed(self.table().to_pandas())


class ParquetFolder:
    """The table has every column that any file has. Making one reads only the files' footers."""

    def __init__(self, folder: Path) -> None:
        pd.io.parquet.get_engine("pyarrow")  # which teaches Arrow the types of pandas' own, such as periods
        paths, self._notes = parquet_files(folder)
        footers = [_Footer.of(path) for path in paths]
        written = {name: kind for footer in footers for name, kind in footer.written.items()}
        keys = key_columns([path.relative_to(folder) for path in paths], written)
        # A file with no rows has no say in the columns, unless all are so.
        self._footers = [footer for footer in footers if footer.runs] or footers[:1]
        self._keys = set(keys)
        kinds: dict[str, dict[Any, Path]] = {}
        for footer in self._footers:
            for name, kind in footer.kinds.items():
                kinds.setdefault(name, {}).setdefault(kind, footer.path)
        for name, column in keys.items():
            if not all(name in footer.kinds for footer in self._footers):
                kinds.setdefault(name, {}).setdefault(column.type, folder)
        self._schema = pyarrow.schema([(name, common_type(name, own)) for name, own in kinds.items()])
        self.pieces = [
            Piece(footer.path, groups, start, {name: own.take([n]) for name, own in keys.items()}, self._schema)
            for n, footer in enumerate(footers)
            for start, groups in footer.runs.items()
        ]

    def frame(self) -> pd.DataFrame:
        """With the index that pandas wrote, if all the files have it."""
        with ThreadPoolExecutor(pyarrow.cpu_count()) as threads:
            tables = list(threads.map(Piece.table, self.pieces))
        frame = pyarrow.concat_tables(tables or [self._schema.empty_table()]).to_pandas(split_blocks=True)
        index = self._footers[0].index
        if index and all(footer.index == index for footer in self._footers):
            frame = frame.set_index(index).rename_axis([None if name.startswith(_UNNAMED) else name for name in index])
        return _without_unnamed(frame)

    def empty_frame(self) -> pd.DataFrame:
        """The columns of each piece's frame."""
        return _without_unnamed(self._schema.empty_table().to_pandas())

    def warnings(self, values: Iterable[Any]) -> Iterator[str]:
        """`values` are the observed columns, whose absence from a file would otherwise pass for missing values."""
        yield from self._notes
        for name in values:
            lacking = [footer.path for footer in self._footers if name not in footer.kinds]
            if name not in self._keys and 0 < len(lacking) < len(self._footers):
                yield (
                    f"column '{name}' is absent from {len(lacking):,} of the files, such as {lacking[0]}, so its values"
                    " there were taken as missing. If it has another name there, rename it."
                )


@dataclass(frozen=True, eq=False)
class _Footer:
    """What a file says of itself."""

    path: Path
    kinds: dict[str, Any]  # each column's Arrow type
    written: dict[str, str]  # each column's type in pandas, even if it then became a partition key
    index: list[str]
    runs: dict[int, list[int]]  # the row groups of each piece, by its first row

    @staticmethod
    def of(path: Path) -> _Footer:
        with _reading(path), parquet.ParquetFile(path) as file:
            schema, metadata = file.schema_arrow, file.metadata
            noted = schema.pandas_metadata or {}
        if len(set(schema.names)) < len(schema.names):
            raise Error(f"{path}: the header is duplicated: two columns have one name. Rename one.")
        groups = [metadata.row_group(n) for n in range(metadata.num_row_groups)]
        kinds = {field.name: field.type for field in schema} | dict.fromkeys(_ranges(schema), pyarrow.int64())
        written = {column.get("field_name"): column.get("pandas_type") for column in noted.get("columns", ())}
        index = [own if isinstance(own, str) else str(own.get("name")) for own in noted.get("index_columns", ())]
        return _Footer(path, kinds, written, [name for name in index if name in kinds], _runs(groups))


def _runs(groups: list[Any]) -> dict[int, list[int]]:
    runs: dict[int, list[int]] = {}
    start = rows = size = 0
    for number, group in enumerate(groups):
        if size > _PIECE_BYTES:
            start, size = rows, 0
        if group.num_rows:
            runs.setdefault(start, []).append(number)
        rows, size = rows + group.num_rows, size + group.total_byte_size
    return runs


def _ranges(schema: Any) -> dict[str, tuple[int, int]]:
    """The start and step of a named index of evenly spaced numbers, which pandas writes in place of a column."""
    indices = (schema.pandas_metadata or {}).get("index_columns", ())
    named = [own for own in indices if isinstance(own, dict) and own.get("name") not in (None, *schema.names)]
    return {str(own["name"]): (own["start"], own["step"]) for own in named}


def _without_unnamed(frame: pd.DataFrame) -> pd.DataFrame:
    unnamed = [name for name in frame.columns if name.startswith(_UNNAMED)]
    return frame.drop(columns=unnamed) if unnamed else frame
