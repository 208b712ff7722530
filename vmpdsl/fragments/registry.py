"""The registry: every fragment and every desugared prior, by the name that specs use."""

import importlib
import pkgutil
from functools import cache
from importlib.metadata import entry_points
from pathlib import Path
from typing import TypeVar

from vmpdsl.errors import Error
from vmpdsl.fragments.base import Signature

S = TypeVar("S", bound=type[Signature])

_REGISTERED: dict[str, list[type[Signature]]] = {}


def register(signature: S) -> S:
    """A class decorator that makes a fragment's name known to every spec.

    Several fragments may share a name, and the first that fits a factor is used. `Response` has a whole example.

    Args:
        signature: The fragment's class.

    Returns:
        The same class.

    Examples:
        >>> from vmpdsl.extend import register
        >>> try:
        ...     register(type("Nameless", (), {}))
        ... except vmpdsl.Error as error:
        ...     print(error)
        the fragment Nameless has no 'name'. Give the class that attribute.
    """
    if missing := [name for name in ("name", "target", "ports", "example") if not hasattr(signature, name)]:
        raise Error(f"the fragment {signature.__name__} has no '{missing[0]}'. Give the class that attribute.")
    # A class that is defined again, as in a notebook, takes the place of its earlier self.
    identity = (signature.__module__, signature.__qualname__)
    others = [c for c in _REGISTERED.get(signature.name, []) if (c.__module__, c.__qualname__) != identity]
    _REGISTERED[signature.name] = [*others, signature]
    return signature


@cache
def registry() -> dict[str, list[type[Signature]]]:
    """All that is registered: by any file in this folder, and by other packages' entry points."""
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        importlib.import_module(f"{__package__}.{module.name}")
    for entry in entry_points(group="vmpdsl.fragments"):
        try:
            loaded = entry.load()
        except Exception as error:
            raise Error(
                f"the fragment plug-in '{entry.value}' failed to load: {error}. Mend it, or uninstall it."
            ) from error
        if isinstance(loaded, type) and issubclass(loaded, Signature):
            register(loaded)
    return _REGISTERED
