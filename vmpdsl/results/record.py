"""Everything that a fit knows, by key. Each value is worked out when first asked for, and is plain
data (numbers, text, arrays, tables), so a saved fit is the same record read back."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from vmpdsl.engine.run import guarded
from vmpdsl.errors import OutOfReach


class Record:
    def __init__(self, makers: dict[str, Callable[[], Any]]) -> None:
        self._makers = makers
        self._made: dict[str, Any] = {}

    def __getitem__(self, key: str) -> Any:
        if key not in self._made:
            with guarded():
                self._made[key] = self._makers[key]()
        return self._made[key]

    def names(self) -> list[str]:
        return list(self._makers)

    def only(self, keys: Iterable[str]) -> Record:
        return Record({key: partial(self.__getitem__, key) for key in keys})

    def within_reach(self) -> tuple[dict[str, Any], list[str]]:
        """All the values that can be had, and the keys of those that cannot."""
        values = {}
        for key in self._makers:
            with suppress(OutOfReach):
                values[key] = self[key]
        return values, [key for key in self._makers if key not in values]

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy, as joblib makes between processes, has the results and not the engine."""
        return _record_of, self.within_reach()


def makers_of(values: Mapping[str, Any], absent: Iterable[str] = ()) -> dict[str, Callable[[], Any]]:
    """For a record whose values are all known, but for those that were out of reach when it was kept."""
    return {key: partial(values.get, key) for key in values} | dict.fromkeys(absent, _absent)


def _record_of(values: Mapping[str, Any], absent: Iterable[str]) -> Record:
    return Record(makers_of(values, absent))


def _absent() -> Any:
    raise OutOfReach(
        "this fit was saved or copied after its cluster was closed, so it has no results for each curve. Get them with"
        " predict on the data, or fit again and save while the cluster is open."
    )


def is_per_curve(key: str) -> bool:
    """Whether a value has a row for each curve or each observation, and so stays with the partitions until read."""
    return key == "fitted" or key.startswith("scores ")
