"""The registry: every fragment and every desugared prior, by the name that specs use."""

import importlib
import pkgutil
from functools import cache
from pathlib import Path
from typing import TypeVar

from vmpdsl.fragments.base import Signature

S = TypeVar("S", bound=type[Signature])

_REGISTERED: dict[str, list[type[Signature]]] = {}


def register(signature: S) -> S:
    """A class decorator. Several fragments may share a name: the first that fits a factor binds."""
    _REGISTERED.setdefault(signature.name, []).append(signature)
    return signature


@cache
def registry() -> dict[str, list[type[Signature]]]:
    """All that is registered. Any file in this folder is found without being listed."""
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        importlib.import_module(f"{__package__}.{module.name}")
    return _REGISTERED
