"""Results are values: what one hands out is the reader's own to edit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
_LARGE = 5_000_000  # cells


def copied(value: Any) -> Any:
    """Arrays, tables, lists and dicts, however nested, are copied. Anything else is taken to be immutable."""
    if isinstance(value, np.ndarray):
        return value.copy()
    if isinstance(value, pd.DataFrame):  # pandas 3 can put off a large one's copy until it is edited
        return value.copy(deep=value.size < _LARGE or not _COPIES_ON_WRITE)
    if isinstance(value, dict):
        return {key: copied(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(copied, value))
    return value


class Value:
    """Each read of a public attribute or property gives a copy."""

    if not TYPE_CHECKING:  # which would take this to mean that every name is an attribute

        def __getattribute__(self, name: str) -> Any:
            found = super().__getattribute__(name)
            return found if name.startswith("_") else copied(found)
