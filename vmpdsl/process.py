"""Settings of the whole process, changed for a while in ways that several threads can do at once.

A context that saves a setting and restores it is not enough. When two overlap, the second saves the first's change,
and restores that for good.
"""

from __future__ import annotations

import logging
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

STAGES = logging.getLogger("vmpdsl")  # is told of each stage of long work as it begins
_LIMITING = threading.Lock()


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Of several threads, only the first sets the limit, and that one lifts it: some libraries heed no other."""
    if not _LIMITING.acquire(blocking=False):
        yield
        return
    try:
        with _libraries().limit(limits=1, user_api="blas"):
            yield
    finally:
        _LIMITING.release()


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
