"""The columns that are written in subfolders' names, as in dose=10/part-0.parquet."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow

_NULL = "__HIVE_DEFAULT_PARTITION__"
_NUMBER = re.compile(r"-?(0|[1-9]\d*)(\.\d+)?([eE][+-]?\d+)?")  # 007 is a label
_DATES = {"date": pyarrow.date32(), "datetime": pyarrow.timestamp("us"), "datetimetz": pyarrow.timestamp("us", "UTC")}
_WHOLE = re.compile(r"-?\d+")


def key_columns(paths: Sequence[Path], written: Mapping[str, str]) -> dict[str, Any]:
    """An Arrow array for each key, with a value for each path. `written` has the types that pandas noted."""
    found = [dict(_pair(part) for part in path.parent.parts if "=" in part[1:]) for path in paths]
    names = dict.fromkeys(name for own in found for name in own)
    return {name: _typed([own.get(name) for own in found], written.get(name)) for name in names}


def _pair(part: str) -> tuple[str, str | None]:
    name, _, text = part.partition("=")
    return unquote(name), None if text == _NULL else unquote(text)


def _typed(texts: list[str | None], written: str | None) -> Any:
    """The type that was noted; failing that, numbers or truth values if every key stays distinct as one; else text."""
    column, distinct = pyarrow.array(texts, pyarrow.string()), {text for text in texts if text is not None}
    if written in ("unicode", "object"):
        return column
    if written in _DATES:
        with suppress(pyarrow.ArrowInvalid):
            return column.cast(_DATES[written])
    if written == "categorical":
        return _typed(texts, None).dictionary_encode()
    if all(text.lower() in ("true", "false") for text in distinct):
        return column.cast(pyarrow.bool_())
    if all(map(_NUMBER.fullmatch, distinct)):
        with suppress(pyarrow.ArrowInvalid):  # too long for 64 bits
            numbers = column.cast(pyarrow.int64() if all(map(_WHOLE.fullmatch, distinct)) else pyarrow.float64())
            if len(numbers.drop_null().unique()) == len(distinct):
                return numbers
    return column
