"""Weighted sums of a fit's mean and effects, with their bands."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from vmpdsl.arrays import Floats
from vmpdsl.errors import Error, suggest
from vmpdsl.intake.dataset import STACKED
from vmpdsl.posterior.bands import Uncertainty
from vmpdsl.posterior.coefficients import GRID_POINTS, Z95
from vmpdsl.posterior.effects.covariance import Part
from vmpdsl.posterior.functions import Band, frame_of
from vmpdsl.results.anywhere import order_of, outside_bands, read_times
from vmpdsl.results.record import Record
from vmpdsl.tables.table import label_text

MEAN = "mean"  # serves for the mean function, whatever the spec calls it
_LISTED = 8  # names, in an error
Weighted = Sequence[tuple[float, Band]]


def contrast(record: Record, weights: Any, times: Any, derivative: Any) -> tuple[pd.DataFrame, list[str]]:
    """The table, and any warnings. A name that leaves a plate open gives one contrast for each of its levels."""
    if not isinstance(weights, Mapping) or not weights:
        raise Error('a contrast maps names to weights, as in {"beta[high]": 1, "beta[low]": -1}.')
    names, order = _names(record), order_of(derivative)
    named = [(_weight(name, weight), _found(record, name, names)) for name, weight in weights.items()]
    bands = [band for _, own in named for band in own]
    if len({_argument(record, band) for band in bands}) > 1:
        raise Error(f"{' and '.join(map(repr, weights))} are functions of different columns, so they cannot be added.")
    points = None if times is None else read_times(times, bands[0].clock)
    frames = []
    for labels in (band.last for band in max((own for _, own in named), key=lambda own: (len(own[0].last), len(own)))):
        terms = [(weight, band) for weight, own in named for band in own if set(band.last) <= set(labels)]
        if len(terms) != len(named):
            raise Error(
                f"{' and '.join(map(repr, weights))} do not have the same levels. Name one of each, in brackets."
            )
        frames.append(frame_of(_columns(terms, points, order), after=labels))
    return pd.concat(frames, ignore_index=True), outside_bands(points, bands, record.origin)


def _columns(terms: Weighted, points: Floats | None, derivative: int) -> dict[str, Any]:
    """Σ w f = (w₁B₁, w₂B₂, …) times the stacked coefficients, whose roots all have the same directions."""
    bands = [band for _, band in terms]
    grid = _shared_grid(bands)
    root = np.vstack([band.root for band in bands])
    parts = [
        Part(same[0].dof, np.vstack([part.root for part in same]))
        for same in zip(*(band.parts for band in bands), strict=True)
    ]

    def basis_at(at: Floats | None) -> Floats:
        return np.hstack([weight * band.basis_at(at, derivative) for weight, band in terms])

    basis = basis_at(grid)
    uncertainty = whole = Uncertainty(basis, root, parts)
    if points is not None:
        basis = basis_at(points)
        uncertainty = Uncertainty(basis, root, parts)
    value = basis @ np.concatenate([band.coefficients for band in bands])
    columns = {**bands[0].columns(grid if points is None else points), "value": value}
    for suffix, width in (("", Z95 * uncertainty.sd), ("_simultaneous", uncertainty.simultaneous(whole.multiple))):
        columns |= {f"lower{suffix}": value - width, f"upper{suffix}": value + width}
    return columns


def _shared_grid(bands: Sequence[Band]) -> Floats | None:
    """Even points where all were seen; or None if that is each one's own grid."""
    if all(np.array_equal(band.grid, bands[0].grid) for band in bands):
        return None
    if any(band.is_surface for band in bands):
        raise Error("a function of two columns can be added only to one of the same columns, on the same ranges.")
    low, high = max(band.grid[0] for band in bands), min(band.grid[-1] for band in bands)
    if low >= high:
        raise Error("these functions were seen over ranges that do not overlap, so they cannot be compared.")
    return np.linspace(low, high, GRID_POINTS)


def _argument(record: Record, band: Band) -> str | None:
    origin = record.origin
    name = band.first.get("name") or origin.mean_name(0) or MEAN
    return None if band.is_of_time and not band.is_surface else origin.argument_of(name.partition("[")[0])


def _weight(name: Any, weight: Any) -> float:
    if not isinstance(weight, Real) or not math.isfinite(weight):
        raise Error(f"the weight of '{name}' is {weight!r}. It must be a number, such as 1 or -1.")
    return float(weight)


def with_labels(name: str, labels: Sequence[Any]) -> str:
    """beta[male] and 'hip' make beta[male, hip]."""
    if not labels:
        return name
    texts = ", ".join(map(label_text, labels))
    return f"{name[:-1]}, {texts}]" if name.endswith("]") else f"{name}[{texts}]"


def _names(record: Record) -> dict[str, list[Band]]:
    """Every way to name some functions. A plate whose level is in the name is taken off their labels."""
    origin, found = record.origin, dict[str, list[Band]]()
    stems = [(band.first["name"], band) for band in record.effects.value.bands]
    effects = {name for name, _ in stems}
    for band in record.mean.value.bands:
        variable = dict(band.last).get(STACKED) if len(origin.values) > 1 else None
        own = origin.mean_name(0 if variable is None else origin.statement_of(variable))
        stems += [(name, band) for name in dict.fromkeys((own or MEAN, MEAN)) if name not in effects]
    for name, band in stems:
        for count in range(len(band.last) + 1):
            key = with_labels(name, [label for _, label in band.last[:count]])
            found.setdefault(key, []).append(replace(band, last=band.last[count:]))
    return found


def _found(record: Record, name: Any, names: Mapping[str, list[Band]]) -> list[Band]:
    if not names:
        raise Error("this model has no mean function and no effects to contrast. See fit.parameters.")
    if name in names:
        return names[name]
    squeezed = {own.replace(" ", ""): own for own in names}
    if (text := str(name).replace(" ", "")) in squeezed:
        return names[squeezed[text]]
    stem, _, level = str(name).removesuffix("]").partition("[")
    siblings = [own for own in names if own.startswith(f"{stem}[")]
    if not level and len(siblings) == 1:  # a column of two levels has one effect
        return names[siblings[0]]
    if siblings and any(level == levels[0] for levels in record.learned.value.training.levels.values()):
        raise Error(f"there is no '{name}': '{level}' is the reference level, whose effect is 0. Leave it out.")
    listed = ", ".join(list(names)[:_LISTED]) + ", ..." * (len(names) > _LISTED)
    raise Error(f"there is no function '{name}'. {suggest(str(name), names, f'The names are: {listed}.')}")
