"""Reads the record of format 1, which version 0.1.0 wrote: a dict whose keys are words joined by spaces."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from vmpdsl.arrays import Floats
from vmpdsl.bases.smooth import Smooth
from vmpdsl.bases.splines import SplineBasis
from vmpdsl.binding.training import Measurements, Training
from vmpdsl.families.base import restored
from vmpdsl.families.packed import pack
from vmpdsl.language.source import Source
from vmpdsl.posterior.calibration import ScoreChange
from vmpdsl.posterior.coefficients import GRID_POINTS
from vmpdsl.posterior.curves import Brief, ScoreTable
from vmpdsl.posterior.functions import FUNCTION_COLUMNS, Band, FunctionTable
from vmpdsl.posterior.lazy import Lacking, Lazy
from vmpdsl.posterior.parameters import Estimate
from vmpdsl.results.record import Learned, Naming, Origin, Record, TermRecord
from vmpdsl.tables.table import Table
from vmpdsl.tables.times.clock import Clock


def record_from(saved: Mapping[str, Any]) -> Record:
    """A table that the fit left in Parquet files is out of reach, until the loader attaches it."""
    info = saved["info"]

    def lazy(key: str, make: Any = lambda value: value) -> Lazy[Any]:
        return Lazy.holding(make(saved[key])) if key in saved else Lazy.holding()

    def functions(key: str, scores: str | None = None) -> Lazy[FunctionTable]:
        return Lazy(lambda: _functions(origin, learned.value.training, scores, **saved[key]))

    origin, learned = _origin(info), lazy("learned", _learned)

    def term(scores: str, **arrays: Any) -> TermRecord:
        return TermRecord(
            scores,
            **arrays,
            eigenvalue_root=lazy(f"eigenvalue root {scores}"),
            eigenfunctions=functions(f"eigenfunctions {scores}", scores),
            scores=lazy(f"scores {scores}", lambda own: ScoreTable(*own)),
        )

    plain = ("elbo", "converged", "constants", "observations", "dropped_rows", "warnings", "choice")
    return Record(
        origin,
        **{name: info[name] for name in plain},
        terms=tuple(term(**own) for own in info["terms"]),
        mean=functions("mean"),
        effects=functions("effects"),
        fitted=lazy("fitted"),
        parameters=lazy("parameters", lambda found: {name: Estimate(**own) for name, own in found.items()}),
        learned=learned,
    )


def _functions(
    origin: Origin, training: Training, scores: str | None, table: pd.DataFrame | None, roots: list[Any]
) -> FunctionTable:
    """Format 1 kept each function's columns at the grid alone. As they are splines, it nearly always fixes them."""
    bands = []
    for number, (basis, root) in enumerate(roots):
        assert table is not None
        rows = table.iloc[number * GRID_POINTS : (number + 1) * GRID_POINTS]
        keys = [(name, rows[name].iloc[0]) for name in table if name not in FUNCTION_COLUMNS]
        first = dict(keys[: table.columns.get_loc("t")])
        is_of_time = origin.is_of_time(scores or str(first.get("name", "")).partition("[")[0])
        clock = origin.clock if is_of_time else None
        ends = Table(rows.iloc[[0, -1]], clock=clock).times("t")
        values = rows["value"].to_numpy()
        anywhere: Lazy[Any] = Lazy(partial(_recovered, basis, ends, training))
        coefficients = np.linalg.lstsq(basis, values)[0]
        grid = np.linspace(ends[0], ends[1], GRID_POINTS)
        band = Band(first, keys[len(first) :], grid, is_of_time, clock, basis, anywhere, coefficients, root)
        bands.append(replace(band, has_norm_1=scores is not None))
    return FunctionTable(table, bands)


def _recovered(columns: Floats, ends: Floats, training: Training) -> Smooth | Lacking:
    """Dates were rounded to the second, so the ends only tell which bases the columns are from."""
    alike = [
        basis
        for basis in (own.axes[0] for own in training.bases.values())
        if np.abs(basis.low + np.array([0, basis.width]) - ends).max() < basis.width / GRID_POINTS
    ]
    lacking = Lacking.as_released("enough to give these functions between the points of its tables")
    if not alike:
        return lacking
    breaks = np.unique(np.concatenate([basis.low + basis.width * basis.breaks for basis in alike]))
    return Smooth.through(columns, breaks, all(basis.periodic for basis in alike)) or lacking


def _origin(info: Mapping[str, Any]) -> Origin:
    model, data = info["model"], info["data"]
    return Origin(
        Source(model["name"], model["text"]),
        model["settings"],
        **{name: info[name] for name in ("vague", "main", "intervals", "search")},
        **{name: data[name] for name in ("ids", "time", "values", "plates", "links", "arguments")},
        data_name=data["name"],
        naming=Naming(**info["request"]),
        clock=Clock(**data["clock"]) if data["clock"] else None,
        is_approximate=info["approximate"],
        notes=[],
    )


def _learned(saved: Mapping[str, Any]) -> Learned:
    """It has no centres, no columns that count once, and no verdicts, which each prediction then finds for itself."""
    memory, brief = saved["memory"], saved["brief"]

    def numbers(kind: str) -> dict[str, Any]:
        return {key.partition(" ")[2]: own for key, own in memory["numbers"].items() if key.startswith(f"{kind} ")}

    measurements = Measurements(
        {int(factor): own for factor, own in numbers("moments").items()},
        numbers("origin"),
        {(int(key.partition(" ")[0]), key.partition(" ")[2]): own for key, own in numbers("multiplier").items()},
        {(key.partition(" ")[0], key.partition(" ")[2]): float(own) for key, own in numbers("typical").items()},
    )
    bases = {name: SplineBasis(own[0], own[1], own[3:], bool(own[2])) for name, own in numbers("basis").items()}
    periods = {name: float(own) for name, own in numbers("period").items()}
    labels = memory["levels"], memory["labels"], memory["index"]
    training = Training(*labels, bases, periods, (), brief["samples"], {}, measurements)
    changes = {name: ScoreChange(*own) for name, own in brief["terms"].items()}
    return Learned(
        training, {name: _density(own) for name, own in saved["q"].items()}, Brief(brief["root"], changes, {}), {}
    )


def _density(saved: Mapping[str, Any]) -> Any:
    if "kind" in saved:
        return restored(saved)
    if "cov" in saved:
        return restored({"kind": "Gaussian", **saved})
    return restored(
        {"kind": "NestedGaussian", "packed": tuple(map(pack, saved["second"])), "entropy": saved["entropy"]}
    )
