"""The command that reads a saved fit at other times."""

import math
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
import typer

import vmpdsl
from vmpdsl.cli import options
from vmpdsl.errors import Error, FitWarning
from vmpdsl.fitting.prediction import check_holds_no_fit
from vmpdsl.posterior.roster import id_text
from vmpdsl.report.text import printable
from vmpdsl.results.record import term_file
from vmpdsl.storage import outputs
from vmpdsl.storage.folder import replace_results
from vmpdsl.storage.ownership import Destination
from vmpdsl.tables.numbers import read_number

_MOST_TIMES = 100_000  # in a range


def at(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a saved fit.")],
    times: Annotated[
        list[str] | None,
        typer.Option("--times", "--time", metavar="A,B", help="As in the data, or FROM:TO:STEP. Default: 201 of them."),
    ] = None,
    ids: Annotated[
        list[str] | None,
        typer.Option("--ids", "--id", metavar="A,B", help="Give these curves. With two id columns, A or A/2."),
    ] = None,
    all_curves: Annotated[bool, typer.Option("--all-curves", help="Give every curve.")] = False,
    contrast: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=WEIGHT", help="Give a weighted sum of effects and the mean. Repeatable."),
    ] = None,
    derivative: Annotated[int, typer.Option(metavar="0|1|2", help="1 for velocities, 2 for accelerations.")] = 0,
    out: Annotated[Path | None, typer.Option(metavar="DIR2", help="Write each table here, and print none.")] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Print a saved fit's functions, or some of its curves, at any times. The table is CSV.

    \b
    vmpdsl at out --times 8:16:0.5 --derivative 1
    vmpdsl at out --times 12,18 --ids boy01,girl07
    vmpdsl at out --contrast mean=1 --contrast 'beta[male]=1'
    """
    if ids and all_curves:
        raise Error("--ids names some curves, and --all-curves asks for all. Leave one out.")
    if contrast and (ids or all_curves) and out is None:
        raise Error("a contrast and curves are two tables, and only one is printed. Add --out DIR2, or leave one out.")
    fit = vmpdsl.load_fit(folder)
    points, tables = _times(fit, times), dict[str, pd.DataFrame | None]()
    if out is not None:
        check_holds_no_fit(out, "these")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        if ids or all_curves:
            tables["curves"] = fit.curves(_ids(fit, ids), points, derivative)
        if contrast:
            tables["contrast"] = fit.contrast(_weights(contrast), points, derivative)
        has_functions = fit.mean is not None or fit.effects is not None or bool(fit.terms)
        if not tables or (out is not None and has_functions):
            tables |= _functions(fit, points, derivative)
    cautions = list(dict.fromkeys(str(own.message) for own in caught if own.category is FitWarning))
    if out is None:
        outputs.inert(_as_one(tables)).to_csv(sys.stdout, index=False, lineterminator="\n")
    else:
        summary = {"observations": fit.observations, "derivative": derivative, "warnings": cautions}
        replace_results(Destination(out, overwrite), lambda staging: _write(staging, tables, summary))
        print(f"The results are in {out}")
    for caution in cautions:
        print(printable(f"warning: {caution}"), file=sys.stderr)


def _write(folder: Path, tables: dict[str, pd.DataFrame | None], summary: dict[str, Any]) -> None:
    outputs.write_tables(folder, tables)
    outputs.write_summary(folder, summary)


def _functions(fit: vmpdsl.Fit, times: Any, derivative: int) -> dict[str, pd.DataFrame | None]:
    found = fit.at(times, derivative)
    terms = enumerate(found.term_eigenfunctions.items())
    components = {term_file("eigenfunctions", number, name): table for number, (name, table) in terms}
    return {"mean": found.mean, "effects": found.effects, **components}


def _as_one(tables: dict[str, pd.DataFrame | None]) -> pd.DataFrame:
    """Functions are stacked, and told apart by a first column, `name`."""
    stacked = []
    for stem, table in tables.items():
        if table is None:
            continue
        if stem in ("curves", "contrast"):
            return table
        table = table.copy()
        if stem.startswith("eigenfunctions"):
            numbers = table.pop("component").astype(str)
            table = table.rename(columns={"name": "functions"})
            table.insert(0, "name", stem.replace("functions", "function", 1) + "[" + numbers + "]")
        elif stem == "mean":
            table = table.rename(columns={"name": "name_input"})
            table.insert(0, "name", stem)
        stacked.append(table)
    return pd.concat(stacked, ignore_index=True)


def _times(fit: vmpdsl.Fit, given: list[str] | None) -> list[Any] | None:
    """A range is read only where the times are plain numbers, since a time of day has colons too."""
    if not given:
        return None
    found: list[Any] = []
    for item in (item for text in given for item in options.listed(text)):
        found += _range(item) if ":" in item and fit.origin.clock is None else [item]
    return found


def _range(text: str) -> list[float]:
    numbers = [read_number(part, ".") for part in text.split(":")]
    finite = [number for number in numbers if number is not None and math.isfinite(number)]
    if len(numbers) != 3 or len(finite) != 3 or finite[2] <= 0 or finite[1] < finite[0]:
        raise Error(f"--times {text}: this is not a range. Write FROM:TO:STEP with a positive step, as in 8:16:0.5.")
    start, stop, step = finite
    if (steps := (stop - start) / step) >= _MOST_TIMES:
        raise Error(f"--times {text}: this has over {_MOST_TIMES:,} times. Take a larger step.")
    return [float(f"{time:.15g}") for time in start + step * np.arange(math.floor(steps + 1e-9) + 1)]


def _ids(fit: vmpdsl.Fit, given: list[str] | None) -> list[tuple[str, ...]] | None:
    """A slash parts the levels of several id columns, unless the first column has that very label."""
    if not given:
        return None
    items, names = [item for text in given for item in options.listed(text)], fit.origin.ids
    if len(names) < 2:
        return [(item,) for item in items]
    whole = set(map(id_text, fit._record.roster.value[names[0]].unique()))
    return [(item,) if item in whole else tuple(item.split("/", len(names) - 1)) for item in items]


def _weights(given: list[str]) -> dict[str, float]:
    found: dict[str, float] = {}
    for text in given:
        name, _, weight = text.rpartition("=")
        if not name or (number := read_number(weight.strip(), ".")) is None:
            raise Error(f"--contrast {text}: this is not a name, '=' and a number. Write it as in 'beta[high]=-1'.")
        found[name.strip()] = found.get(name.strip(), 0.0) + number
    return found
