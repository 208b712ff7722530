"""A fit's draws in ArviZ's form."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from vmpdsl.arrays import Floats
from vmpdsl.errors import Error
from vmpdsl.posterior.coefficients import GRID_POINTS
from vmpdsl.posterior.functions import FUNCTION_COLUMNS
from vmpdsl.results.record import term_file
from vmpdsl.results.view import Results

Axes = dict[str, Any]  # each dimension's labels, after the chain and the draw


def inference_data(results: Results, draws: Mapping[str, Floats]) -> Any:
    try:
        import arviz
    except ImportError:
        raise Error("this needs ArviZ. Install it with: pip install 'vmpdsl[arviz]'") from None
    posterior = {name: values[None] for name, values in draws.items()}  # one chain
    axes: dict[str, Axes] = {}
    tables = {"mean": results.mean, "effects": results.effects}
    for n, term in enumerate(results.terms):
        tables[term_file("eigenfunctions", n, term.name)] = term.eigenfunctions
        components = list(range(1, len(term.eigenvalues) + 1))
        axes[term_file("eigenvalues", n, term.name)] = {term_file("component", n, term.name): components}
    for name, table in tables.items():
        if table is not None:
            axes[name] = _function_axes(name, table)
            posterior[name] = posterior[name].reshape(1, -1, *map(len, axes[name].values()))
    for name, parameter in results.posterior.items():
        if name in draws and name not in axes and parameter.labels:
            axes[name] = {f"{name}_level": [str(label) for label in parameter.labels]}

    dims = {name: list(own) for name, own in axes.items()}
    coords = {dimension: labels for own in axes.values() for dimension, labels in own.items()}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=posterior, coords=coords, dims=dims)
    return arviz.from_dict({"posterior": posterior}, coords=coords, dims=dims)


def _function_axes(name: str, table: pd.DataFrame) -> Axes:
    """Which function, if the table has columns that say; then the points, by number if their times differ."""
    keys = table.iloc[::GRID_POINTS].drop(columns=list(FUNCTION_COLUMNS), errors="ignore")
    axes: Axes = {}
    if keys.shape[1] == 1:
        axes[f"{name}_function"] = keys.iloc[:, 0].tolist()
    elif keys.shape[1] > 1:
        axes[f"{name}_function"] = [", ".join(map(str, key)) for key in keys.to_numpy()]
    times = table["t"].to_numpy().reshape(-1, GRID_POINTS)
    return axes | {f"{name}_t": times[0] if (times == times[0]).all() else list(range(GRID_POINTS))}
