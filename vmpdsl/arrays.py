"""Names for the kinds of array in use, helpers for those that broadcast, and a cache keyed on them."""

from collections.abc import Callable
from operator import is_
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]
Ints = NDArray[Any]
Mask = NDArray[Any]

T = TypeVar("T")


def part(values: Floats, items: slice | Ints) -> Floats:
    """Some items' values, where a single value stands for all."""
    return values if len(values) == 1 else values[items]


def slices(start: int, stop: int, length: int) -> list[slice]:
    """That cover a range, for work that is done a part at a time. Each has at least one item."""
    step = max(1, length)
    return [slice(first, min(first + step, stop)) for first in range(start, stop, step)]


def by_item(values: Floats) -> Floats:
    """The sum over every axis but the last."""
    return values.reshape(-1, values.shape[-1]).sum(axis=0)


def applied(function: Callable[[Floats], Floats], matrices: Floats) -> Floats:
    """A function of symmetric matrices, by way of their eigenvalues."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * function(values)[..., None, :]) @ vectors.swapaxes(-1, -2)


def is_one(values: Floats) -> bool:
    """Whether multiplying by these values can be left out."""
    return values.shape == (1,) and bool(values[0] == 1)


def as_slice(index: Ints) -> Ints | slice:
    """The same positions as a slice, which gives a view, if they are a run."""
    is_run = len(index) and (index[1:] - index[:-1] == 1).all()
    return slice(index[0], index[-1] + 1) if is_run else index


class Latest(Generic[T]):
    """Keeps a function's last result for as long as it is called with the very same objects."""

    def __init__(self, function: Callable[..., T]) -> None:
        self._function = function
        self._last: tuple[tuple[object, ...], T] | None = None

    def __call__(self, *arguments: object) -> T:
        if self._last is None or not all(map(is_, arguments, self._last[0])):
            self._last = (arguments, self._function(*arguments))
        return self._last[1]

    def forget(self) -> None:
        self._last = None
