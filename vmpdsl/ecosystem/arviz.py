"""A fit's draws in ArviZ's form, with a named dimension for each thing that tells its numbers apart."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from vmpdsl.arrays import Floats
from vmpdsl.errors import Error
from vmpdsl.intake.dataset import INDICES, STACKED
from vmpdsl.posterior.coefficients import GRID_POINTS
from vmpdsl.posterior.functions import FUNCTION_COLUMNS
from vmpdsl.results.record import Origin, term_file
from vmpdsl.results.view import Results

Axes = list[tuple[str, list[Any]]]  # each dimension's name and labels, after the chain and the draw


def inference_data(results: Results, draws: Mapping[str, Floats]) -> Any:
    try:
        import arviz
    except ImportError:
        raise Error("this needs ArviZ. Install it with: pip install 'vmpdsl[arviz]'") from None
    posterior = _Posterior(draws)
    for name, table in {"mean": results.mean, "effects": results.effects}.items():
        if table is not None:
            posterior.add_functions(name, table, {"name": "effect"})
    for n, term in enumerate(results.terms):
        component, numbers = term_file("component", n, term.name), list(range(1, len(term.eigenvalues) + 1))
        posterior.add(term_file("eigenvalues", n, term.name), [(component, numbers)])
        posterior.add_functions(
            term_file("eigenfunctions", n, term.name), term.eigenfunctions, {"component": component}
        )
    for name, parameter in results.posterior.items():
        if name in draws and name not in posterior.dims:
            posterior.add_parameter(name, parameter.labels, _plates(results.origin, name))

    form = {"coords": posterior.coords, "dims": posterior.dims}
    if arviz.__version__.startswith("0."):
        found = arviz.from_dict(posterior=posterior.values, **form)
    else:
        found = arviz.from_dict({"posterior": posterior.values}, **form)
    for name, (dimensions, labels) in posterior.aliases.items():
        if name not in found.posterior.variables:
            found.posterior.coords[name] = (dimensions, labels)
    return found


def _plates(origin: Origin, name: str) -> list[str]:
    """The columns that a parameter's copies are for, in the order of its labels. The last may be unknown."""
    if origin.schedule is None:
        return []
    columns = dict(zip(INDICES, [*origin.ids, STACKED], strict=False))
    own = [str(columns[index]) for index in origin.schedule.spec.variables[name].plates]
    terms = (term for binding in origin.schedule.bindings for term in origin.schedule.terms(binding))
    multiplier = next((term.multiplier for term in terms if term.coefficient and term.coefficient.name == name), None)
    return own + [str(origin.column_of(column)) for column in (multiplier.columns if multiplier else ())]


class _Posterior:
    """Variables share a dimension if it has the same name and labels. Otherwise the later one's name comes first."""

    def __init__(self, draws: Mapping[str, Floats]) -> None:
        self.values = {name: values[None] for name, values in draws.items()}  # one chain
        self.dims: dict[str, list[str]] = {}
        self.coords: dict[str, list[Any]] = {}
        self.aliases: dict[str, tuple[list[str], Any]] = {}  # the coordinates that version 0.1.0 gave

    def add(self, name: str, axes: Axes) -> None:
        dimensions: list[str] = []
        for dimension, labels in axes:
            taken = {*self.values, *dimensions, "chain", "draw"}
            while dimension in taken or self.coords.setdefault(dimension, labels) != labels:
                dimension = f"{name}_{dimension}"
            dimensions.append(dimension)
        self.dims[name] = dimensions
        self.values[name] = self.values[name].reshape(*self.values[name].shape[:2], *(len(own) for _, own in axes))

    def add_functions(self, name: str, table: pd.DataFrame, renamed: Mapping[str, str]) -> None:
        """The points go by number if the functions' times differ."""
        if "t2" in table:  # a function of two columns has every row as a point
            self.add(name, [(f"{name}_point", list(range(len(table))))])
            self.aliases |= {f"{name}_{own}": (self.dims[name], list(table[own])) for own in ("t", "t2")}
            return
        keys = table.iloc[::GRID_POINTS].drop(columns=list(FUNCTION_COLUMNS), errors="ignore")
        rows = list(keys.itertuples(index=False, name=None))
        axes = _crossed([renamed.get(column, str(column)) for column in keys], rows, f"{name}_function")
        times = table["t"].to_numpy().reshape(-1, GRID_POINTS)
        points = ("t", list(times[0])) if (times == times[0]).all() else ("point", list(range(GRID_POINTS)))
        self.add(name, [*axes, points])
        self.aliases[f"{name}_t"] = self.dims[name][-1:], points[1]
        if axes:
            labels = [row[0] if len(row) == 1 else ", ".join(map(str, row)) for row in rows]
            self.aliases[f"{name}_function"] = self.dims[name][:-1], np.reshape(labels, self.values[name].shape[2:-1])

    def add_parameter(self, name: str, labels: list[Any] | None, plates: Sequence[str]) -> None:
        rows = [tuple(map(str, own)) if isinstance(own, tuple) else (str(own),) for own in labels or ()]
        axes = _crossed(plates[: len(rows[0])], rows, f"{name}_level") if rows else []
        lengths = self.values[name].shape[2 + bool(rows) :]
        words = ("element",) if len(lengths) == 1 else ("row", "column")
        elements = [(f"{name}_{word}", list(range(1, n + 1))) for word, n in zip(words, lengths, strict=False)]
        self.add(name, [*axes, *elements])
        if len(axes) == 1:
            self.aliases[f"{name}_level"] = self.dims[name][:1], [str(label) for label in labels or ()]


def _crossed(names: Sequence[str], rows: Sequence[tuple[Any, ...]], together: str) -> Axes:
    """A dimension for each column of the rows, if they are every combination in order. Otherwise one for them all."""
    if not rows[0]:
        return []
    levels = [list(dict.fromkeys(column)) for column in zip(*rows, strict=True)]
    is_full = len(names) == len(levels) and math.prod(map(len, levels)) == len(rows)
    if is_full and list(itertools.product(*levels)) == list(rows):
        return list(zip(names, levels, strict=True))
    return [(together, [", ".join(map(str, row)) for row in rows])]
