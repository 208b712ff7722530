"""Builds tables in which the user's columns stand beside ours."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

Columns = Iterable[tuple[Any, Any]]


def frame_of(ours: Mapping[str, Any], before: Columns = (), after: Columns = ()) -> pd.DataFrame:
    """A column of the user's that has one of our names gets `_input` added to its own."""
    columns: dict[Any, Any] = {}
    for given, is_ours in ((before, False), (ours.items(), True), (after, False)):
        for name, values in given:
            while not is_ours and (name in ours or name in columns):
                name = f"{name}_input"
            columns[name] = values
    return pd.DataFrame(columns)
