"""Results that are worked out when they are first read, and those that a fit cannot give."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, TypeVar

from vmpdsl.errors import Error, OutOfReach
from vmpdsl.vmp.algorithm import guarded

T = TypeVar("T")


class Lazy(Generic[T]):
    """A value that is worked out when it is first asked for. A copy has the value, and no hold on the engine."""

    def __init__(self, make: Callable[[], T]) -> None:
        self._make = make

    @staticmethod
    def holding(*values: T) -> Lazy[T]:
        """With no value, it stands for one that was out of reach when the fit was kept."""
        return Lazy((lambda: values[0]) if values else _out_of_reach)

    @cached_property
    def value(self) -> T:
        with guarded():
            return self._make()

    def within_reach(self) -> tuple[T, ...]:
        """The value, or nothing if it is on a cluster that has closed."""
        with suppress(OutOfReach):
            return (self.value,)
        return ()

    def __reduce__(self) -> tuple[Any, ...]:
        return Lazy.holding, self.within_reach()


def _out_of_reach() -> Any:
    raise OutOfReach(
        "this fit was saved or copied after its cluster was closed, so it has no results for each curve. Get them with"
        " predict on the data, or fit again and save while the cluster is open."
    )


@dataclass(frozen=True)
class Lacking:
    """Stands in a record for a result that cannot be given. Only a reader who asks for that result is told."""

    reason: str  # with a remedy

    @staticmethod
    def as_released(what: str) -> Lacking:
        return Lacking(f"this fit was saved by version 0.1.0, which did not keep {what}. Fit it again.")


def given(value: T | Lacking) -> T:
    if isinstance(value, Lacking):
        raise Error(value.reason)
    return value
