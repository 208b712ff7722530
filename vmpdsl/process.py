"""Settings of the whole process, changed for a while in ways that several threads can do at once.

A context that saves a setting and restores it is not enough. When two overlap, the second saves the first's change,
and restores that for good.
"""

from __future__ import annotations

import re
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import Any


class SharedSetting:
    """A context in which the first thread to enter makes a change, and the last to leave undoes it."""

    def __init__(self, change: Callable[[], AbstractContextManager[Any]]) -> None:
        self._change, self._undo = change, ExitStack()
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._undo.enter_context(self._change())
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


@contextmanager
def ignoring(category: type[Warning], message: str = "", module: str = "") -> Iterator[None]:
    """Adds one warning filter and removes that one. `message` and `module` are patterns, as for `filterwarnings`."""
    filters: Any = warnings.filters
    filters.insert(0, own := ("ignore", re.compile(message), category, re.compile(module), 0))
    try:
        yield
    finally:
        with suppress(ValueError):  # the filters were reset meanwhile
            filters.remove(own)
