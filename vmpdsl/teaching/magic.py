"""The `%%vmp` cell of a notebook."""

from __future__ import annotations

import keyword
from collections.abc import Callable
from typing import Any

from vmpdsl.errors import Error

_USAGE = "Write a name for the model and any constants, as in %%vmp model L=2."


def register(shell: Any, compile: Callable[..., Any]) -> None:
    from IPython.core.error import UsageError

    def vmp(line: str, cell: str) -> Any:
        """%%vmp [NAME] [CONSTANT=NUMBER ...] compiles the cell, keeps the model as NAME (or `model`), and shows it."""
        try:
            name, constants = _read(line)
            model = shell.user_ns[name] = compile(cell, **constants)
        except Error as error:
            raise UsageError(str(error)) from None  # which is shown with no traceback
        return model

    shell.register_magic_function(vmp, "cell")


def _read(line: str) -> tuple[str, dict[str, float]]:
    words = "=".join(own.strip() for own in line.split("=")).split()
    names, constants = [own for own in words if "=" not in own], {}
    if len(names) > 1 or not all(own.isidentifier() and not keyword.iskeyword(own) for own in names):
        raise Error(f"'{' '.join(names)}' is not one name. {_USAGE}")
    for name, _, number in (own.partition("=") for own in words if "=" in own):
        try:
            constants[name] = float(number)
        except ValueError:
            raise Error(f"'{number}' is not a number. {_USAGE}") from None
    return names[0] if names else "model", constants
