"""Tables as the user gave them, and their columns as numbers or labels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from vmpdsl.arrays import Floats, Ints
from vmpdsl.errors import Error, counted, suggest

MISSING = ("", "NA", "N/A", "#N/A", "NaN", "nan", ".")
_LISTED_COLUMNS = 12


@dataclass(frozen=True, eq=False)
class Table:
    """A frame, and what a message needs in order to point into it."""

    frame: pd.DataFrame
    name: str = "the data"
    is_file: bool = False  # if so, the index counts the rows under the header from 1
    headers: tuple[Any, ...] = ()  # if it was wide, the headers that each curve's rows came from

    def place(self, row: int, column: object = None) -> str:
        label = self.frame.index[row]
        where = f"{self.name}, row {label}" + (f" (line {label + 1})" if self.is_file else "")
        if self.headers and column == self.frame.columns[-1]:
            column = self.headers[row % len(self.headers)]
        return where if column is None else f"{where}, column '{column}'"

    def column(self, name: object, remedy: str = "") -> pd.Series:
        if name not in self.frame.columns:
            names = [str(column) for column in self.frame.columns]
            listed = ", ".join(names[:_LISTED_COLUMNS]) + (", ..." if len(names) > _LISTED_COLUMNS else "")
            advice = suggest(str(name), names, f"Its columns are: {listed}. {remedy}".strip())
            raise Error(f"{self.name}: there is no column '{name}'. {advice}")
        column = self.frame[name]
        if isinstance(column, pd.DataFrame):
            raise Error(f"{self.name}: {column.shape[1]} columns are called '{name}'. Rename all but one.")
        return column

    def numbers(self, name: object, remedy: str = "") -> Floats:
        """A numeric column, with NaN where it is missing."""
        column = self.column(name, remedy)
        if column.dtype.kind in "mMc":
            kind = "complex numbers" if column.dtype.kind == "c" else "dates or durations"
            raise Error(f"{self.name}: column '{name}' holds {kind}. Convert it to plain numbers, such as days.")
        values, unread = _parse(column)
        if len(unread):
            others = f", like {counted(len(unread) - 1, 'other value')} there" if len(unread) > 1 else ""
            cause = f"'{column.iloc[unread[0]]}' is not a number{others}"
            raise Error(f"{self.place(unread[0], name)}: {cause}. Correct it, or leave it empty if it is missing.")
        if len(infinite := np.flatnonzero(np.isinf(values))):
            remedy = "Correct it, or leave it empty if it is missing."
            raise Error(f"{self.place(infinite[0], name)}: the value is infinite ({values[infinite[0]]}). {remedy}")
        return values

    def is_text(self, name: object, remedy: str = "") -> bool:
        """Whether a column holds labels. One that is mostly numbers is a faulty numeric column."""
        column = self.column(name, remedy)
        if isinstance(column.dtype, pd.CategoricalDtype):
            return True
        if column.dtype.kind != "O":
            return False
        values, unread = _parse(column)
        return len(unread) > int(np.count_nonzero(~np.isnan(values)))

    def labels(self, name: object, remedy: str = "", sort: bool = False) -> tuple[Ints, pd.Index]:
        """Each row's place among the distinct values, or -1 where it is missing; and those values."""
        codes, labels = pd.factorize(self.column(name, remedy))
        labels = pd.Index(np.asarray(labels)) if isinstance(labels, pd.CategoricalIndex) else labels
        kept = np.flatnonzero(labels != "")
        if sort:
            key = labels[kept] if types.is_numeric_dtype(labels) else labels[kept].map(str)
            kept = kept[np.argsort(key.to_numpy(), kind="stable")]
        elif len(kept) == len(labels):
            return codes, labels
        places = np.full(len(labels) + 1, -1)
        places[kept] = np.arange(len(kept))
        return places[codes], labels[kept]


def _parse(column: pd.Series) -> tuple[Floats, Ints]:
    """The values as floats, and the rows that hold something else."""
    if types.is_numeric_dtype(column):
        return column.to_numpy(dtype=float, na_value=np.nan), np.zeros(0, dtype=np.intp)
    column = column.astype(object)
    values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    suspects = np.flatnonzero(np.isnan(values) & column.notna().to_numpy())
    return values, suspects[~column.iloc[suspects].map(str).str.strip().isin(MISSING).to_numpy(dtype=bool)] if len(
        suspects
    ) else suspects
