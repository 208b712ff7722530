"""Everything that a fit knows, by key. Each value is worked out when first asked for, and is plain
data (numbers, text, arrays, tables), so a saved fit is the same record read back."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np


class Record:
    def __init__(self, makers: dict[str, Callable[[], Any]]) -> None:
        self._makers = makers
        self._made: dict[str, Any] = {}

    def __getitem__(self, key: str) -> Any:
        if key not in self._made:
            with np.errstate(all="ignore"):
                self._made[key] = self._makers[key]()
        return self._made[key]

    def names(self) -> list[str]:
        return list(self._makers)


def makers_of(values: Mapping[str, Any]) -> dict[str, Callable[[], Any]]:
    """For a record whose values are all known."""
    return {key: partial(values.get, key) for key in values}
