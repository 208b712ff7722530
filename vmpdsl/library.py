"""Finds a spec's text, in the model library or in a file."""

from __future__ import annotations

import codecs
import os
from itertools import takewhile
from pathlib import Path

from vmpdsl import limits, resources
from vmpdsl.errors import Error, suggest
from vmpdsl.language.source import Source


def models() -> dict[str, Path]:
    return {
        path.stem: path for path in sorted(resources.folder("model_library").glob("*.vmp"), key=lambda path: path.stem)
    }


def description(name: str) -> str:
    """A library model's opening comment, up to its first empty line."""
    lines = takewhile(lambda line: line.startswith("# "), find(name).text.splitlines())
    return " ".join(line.removeprefix("# ") for line in lines)


def find(model: str | os.PathLike[str]) -> Source:
    """A library name comes first; write ./fpca for a file of that name."""
    library = models()
    if isinstance(model, str) and model in library:
        return Source(f"{model}.vmp", _read(library[model]))
    if not isinstance(model, str | os.PathLike):
        raise Error(f"a model is a library name or a path, not a {type(model).__name__}.")
    if not os.path.exists(model):
        if "~" in str(model) and "(" in str(model):
            raise Error("this is a spec's text, not its name. Save it in a .vmp file, or give it to vmpdsl.compile.")
        remedy = suggest(Path(model).stem, library, "'vmpdsl models' lists the library.")
        raise Error(f"there is no file or library model called '{model}'. {remedy}")
    return Source(str(model), _read(Path(model)))


def _read(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(4 * limits.SPEC_CHARACTERS + 8)  # enough to pass the limit, however it is encoded
    except OSError as error:
        raise Error(f"{path}: cannot be read: {error.strerror}. Name a .vmp file.") from None
    encoding = "utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    # Bytes that are not UTF-8 are harmless in a comment, and the parser points at them anywhere else.
    return raw.decode(encoding, errors="replace")
