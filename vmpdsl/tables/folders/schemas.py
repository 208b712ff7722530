"""One type for a column that different files hold in different types."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pyarrow
from pyarrow import types

from vmpdsl.errors import Error


def common_type(name: str, first_files: Mapping[Any, Path]) -> Any:
    """The Arrow type that holds all the values. `first_files` names a file for each type that the column has."""
    kinds = [kind for kind in first_files if not types.is_null(kind)] or [pyarrow.null()]
    if len(kinds) == 1:
        return kinds[0]
    plain = [kind.value_type if types.is_dictionary(kind) else kind for kind in kinds]
    if all(map(types.is_dictionary, kinds)) and all(map(_is_text, plain)):
        return pyarrow.dictionary(pyarrow.int32(), pyarrow.string(), all(kind.ordered for kind in kinds))
    if any(map(_is_text, plain)) and not any(map(types.is_nested, plain)):
        return pyarrow.large_string()
    if all(types.is_integer(kind) or types.is_boolean(kind) for kind in plain):
        return pyarrow.int64()
    if all(map(_is_number, plain)):
        return pyarrow.float64()
    if all(types.is_timestamp(kind) or types.is_date(kind) for kind in plain):
        zones = {getattr(kind, "tz", None) for kind in plain}
        unit = "ns" if any(getattr(kind, "unit", None) == "ns" for kind in plain) else "us"
        if len(zones) == 1 or None not in zones:
            return pyarrow.timestamp(unit, zones.pop() if len(zones) == 1 else "UTC")
    try:
        schemas = [pyarrow.schema([(name, kind)]) for kind in plain]
        return pyarrow.unify_schemas(schemas, promote_options="permissive").field(0).type
    except pyarrow.ArrowException:
        found = ", and ".join(f"{kind} in {first_files[kind]}" for kind in kinds)
        raise Error(f"column '{name}' is {found}. Write the files again with one type for it.") from None


def _is_text(kind: Any) -> bool:
    return types.is_string(kind) or types.is_large_string(kind) or types.is_string_view(kind)


def _is_number(kind: Any) -> bool:
    return types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind) or types.is_boolean(kind)
