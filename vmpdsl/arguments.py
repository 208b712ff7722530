"""Checks what the Python API is given."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Set
from dataclasses import fields
from numbers import Integral, Real
from typing import Any

import numpy as np

from vmpdsl.errors import Error, suggest
from vmpdsl.intake.dataset import Roles
from vmpdsl.tables.headers import Reading
from vmpdsl.tables.table import label_text


def whole(number: Any, name: str, least: int) -> int:
    if not isinstance(number, Integral) or int(number) < least:
        raise Error(f"{name} is {number!r}. It must be a whole number, {least} or more.")
    return int(number)


def tolerance(tol: Any) -> float:
    if not isinstance(tol, Real) or not 0 <= float(tol) < math.inf:
        raise Error(f"the tolerance is {tol!r}. It must be a number, 0 or more, such as 1e-6.")
    return float(tol)


def share(value: Any) -> float | None:
    if value is not None and not (isinstance(value, Real) and 0 < float(value) <= 1):
        raise Error(f"the share of variance is {value!r}. It must be above 0 and at most 1, such as 0.95.")
    return None if value is None else float(value)


def word(value: Any, name: str, choices: tuple[str | None, ...]) -> Any:
    if value not in choices:
        raise Error(f"{name} is {value!r}. It must be {' or '.join(repr(choice) for choice in choices if choice)}.")
    return value


def roles(id: Any, time: Any, value: Any, columns: Any) -> Roles:
    if not isinstance(columns, Mapping | None):
        raise Error("columns must map the spec's names to the table's, as in columns={'x': 'age'}.")
    return Roles(_names(id), time, _names(value), dict(columns or {}))


def _names(given: Any) -> tuple[Any, ...]:
    if given is None:
        return ()
    names = (given,) if isinstance(given, str) or not hasattr(given, "__iter__") else tuple(given)
    if not all(isinstance(name, str | Real) for name in names):
        raise Error("id and value take a column's name, or a list of names.")
    return names


def reading(given: Mapping[str, Any]) -> Reading:
    known = [field.name for field in fields(Reading)]
    for name in given:
        if name not in known:
            remedy = suggest(name, known, "Constants such as L go to vmpdsl.load or vmpdsl.compile.")
            raise Error(f"there is no option '{name}'. {remedy}")
    word(given.get("decimal"), "the decimal mark", (None, ".", ","))
    word(given.get("dates"), "the order of dates", (None, "dmy", "mdy", "my"))
    if not isinstance(given.get("transposed"), bool | np.bool_ | None):
        raise Error(f"transposed is {given['transposed']!r}. It must be True or False.")
    return Reading(**{**given, "missing": _missing(given.get("missing")), "levels": _levels(given.get("levels"))})


def _missing(given: Any) -> tuple[str, ...]:
    codes = () if given is None else (given,) if isinstance(given, str) or not isinstance(given, Iterable) else given
    codes = list(codes)
    if isinstance(given, Mapping) or not all(isinstance(code, str | Real) for code in codes):
        raise Error("missing takes a list of numbers or words, as in missing=[-999, 'ND'].")
    return tuple(label_text(code).strip() for code in codes)


def _levels(given: Any) -> dict[Any, tuple[str, ...]]:
    example = "as in levels={'arm': ['placebo', 'low', 'high']}"
    if not isinstance(given, Mapping | None):
        raise Error(f"levels must map each column to a list of its levels, {example}.")
    found = {}
    for column, order in (given or {}).items():
        if isinstance(order, str | Set) or not isinstance(order, Iterable):
            raise Error(f"the levels of '{column}' must be a list, in order, {example}.")
        found[column] = levels = tuple(map(label_text, order))
        if len(set(levels)) < max(len(levels), 2):
            raise Error(f"the levels of '{column}' are: {', '.join(levels)}. List two or more, each once.")
    return found
