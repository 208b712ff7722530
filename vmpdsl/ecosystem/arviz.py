"""A fit's draws in ArviZ's form."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from vmpdsl.data.splines import GRID_POINTS
from vmpdsl.errors import Error
from vmpdsl.results.outputs import term_file

if TYPE_CHECKING:
    from vmpdsl.fit import Fit


def inference_data(fit: Fit, count: int, seed: int) -> Any:
    try:
        import arviz
    except ImportError:
        raise Error("this needs ArviZ. Install it with: pip install 'vmpdsl[arviz]'") from None
    draws = fit.draws(count, seed)
    dims: dict[str, list[str]] = {}
    coords: dict[str, Any] = {}
    tables = {"mean": fit.mean, "effects": fit.effects}
    for n, term in enumerate(fit.terms):
        tables[term_file("eigenfunctions", n, term.name)] = term.eigenfunctions
        dims[term_file("eigenvalues", n, term.name)] = [component := term_file("component", n, term.name)]
        coords[component] = list(range(1, len(term.eigenvalues) + 1))
    for name, table in tables.items():
        if table is None:
            continue
        heads, times = table.iloc[::GRID_POINTS], table["t"].to_numpy().reshape(-1, GRID_POINTS)
        keys = heads[
            [
                column
                for column in table
                if not str(column).startswith(("lower", "upper")) and column not in ("t", "value")
            ]
        ]
        dims[name] = [f"{name}_function"] * (keys.shape[1] > 0) + [f"{name}_t"]
        coords[f"{name}_t"] = times[0] if (times == times[0]).all() else list(range(GRID_POINTS))
        if keys.shape[1]:
            coords[f"{name}_function"] = (
                keys.iloc[:, 0].tolist()
                if keys.shape[1] == 1
                else [", ".join(map(str, key)) for key in keys.to_numpy()]
            )
            draws[name] = draws[name].reshape(count, -1, GRID_POINTS)
    for name, parameter in fit.posterior.items():
        if name in draws and name not in dims and parameter.labels:
            dims[name], coords[f"{name}_level"] = [f"{name}_level"], [str(label) for label in parameter.labels]
    posterior = {name: values[None] for name, values in draws.items()}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=posterior, coords=coords, dims=dims)
    return arviz.from_dict({"posterior": posterior}, coords=coords, dims=dims)
