"""The commands that take data."""

import sys
from collections.abc import Iterable
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

import vmpdsl
from vmpdsl import arguments
from vmpdsl.cli import options
from vmpdsl.cli.progress import progress_bar
from vmpdsl.engine.run import MAX_PLAIN_SWEEPS, MAX_SWEEPS, TOLERANCE
from vmpdsl.errors import Error, counted
from vmpdsl.partitions.cluster import client_for
from vmpdsl.report.text import aligned, printable
from vmpdsl.results.folder import check_folder, earlier_files


def _warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(printable(f"warning: {warning}"), file=sys.stderr)


def _check_out(out: Path, data: Path) -> None:
    check_folder(out)
    ours = {"fitted.csv", "scores.csv", "mean.csv", "effects.csv", "eigenfunctions.csv", *earlier_files(out)}
    if data.name in ours and data.resolve().parent == out.resolve():
        raise Error(f"{data}: the results would take the place of these data. Name another folder with --out.")


def fit(
    model: options.ModelArgument,
    data: options.Data,
    id: options.Ids = None,
    time: options.Time = None,
    value: options.Values = None,
    column: options.Columns = None,
    wide: options.Wide = False,
    settings: options.Settings = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="The folder for the results.")] = None,
    no_report: Annotated[bool, typer.Option("--no-report", help="Leave out report.html.")] = False,
    share: Annotated[
        float | None, typer.Option(metavar="X", help="Choose an unset L to explain this share, as in 0.95.")
    ] = None,
    intervals: Annotated[
        str, typer.Option(metavar="calibrated|mean-field", help="Mean-field ones are too narrow.")
    ] = "calibrated",
    simultaneous: Annotated[
        bool, typer.Option("--simultaneous", help="Add bands that hold for a whole function.")
    ] = False,
    starts: Annotated[int, typer.Option(metavar="N", help="Keep the best of this many starts.")] = 1,
    seed: options.Seed = 0,
    plain: Annotated[bool, typer.Option("--plain", help="The paper's own sweeps, with no acceleration.")] = False,
    max_sweeps: Annotated[
        int | None, typer.Option(metavar="N", help=f"Default: {MAX_SWEEPS}, or {MAX_PLAIN_SWEEPS} with --plain.")
    ] = None,
    tol: Annotated[
        float | None, typer.Option(metavar="X", help="Stop this near the bound's optimum. Default: 1e-5.")
    ] = None,
    checkpoint: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Keep progress here, and resume from it.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Dask processes for a folder; threads for a file.")
    ] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler, for a folder.")] = None,
    sheet: options.Sheet = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
    dates: options.Dates = None,
) -> None:
    """Fit a model to data, and print a summary.

    \b
    vmpdsl fit fpca weather.csv --id station --time day --value temperature --set L=4 --out out
    vmpdsl fit fosr growth.csv --id subject --time age --value height --column x=sex
    vmpdsl fit fpca readings/ --workers 4 --out out
    """
    naming = options.naming(locals())
    compiled = vmpdsl.load(model, **options.constants(settings))
    if out is not None:
        _check_out(out, data)
    if scheduler and (workers or not data.is_dir()):
        raise Error("--scheduler takes a folder of Parquet files, and no --workers. Leave one out.")
    on_cluster = data.is_dir() and (
        scheduler or (workers is not None and arguments.whole(workers, "the number of workers", 1))
    )
    with client_for(scheduler, workers) if on_cluster else nullcontext():
        with progress_bar(TOLERANCE if tol is None else tol) as progress:
            sweeps: dict[str, Any] = {
                "seed": seed,
                "plain": plain,
                "max_sweeps": max_sweeps,
                "tol": tol,
                "starts": starts,
                "checkpoint": checkpoint,
            }
            extras: dict[str, Any] = {
                "share": share,
                "intervals": intervals,
                "simultaneous": simultaneous,
                "workers": workers,
                "progress": progress,
            }
            result = compiled.fit(data.absolute() if on_cluster else data, **naming | sweeps | extras)
        if out is not None:
            result.save(out, report=not no_report)
        print(result)
    print(f"\nThe results are in {out}" if out is not None else "\nAdd --out DIR to keep the tables and a report.")
    _warn(result.warnings)


def predict(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a saved fit.")],
    data: options.Data,
    out: Annotated[Path, typer.Option(metavar="DIR2", help="The folder for scores.csv and fitted.csv.")],
    id: options.Ids = None,
    time: options.Time = None,
    value: options.Values = None,
    column: options.Columns = None,
    wide: options.Wide = False,
    sheet: options.Sheet = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
    dates: options.Dates = None,
) -> None:
    """Score new curves with a saved fit. A row with no value asks for its curve at that time.

    \b
    vmpdsl predict out new_stations.csv --out predicted
    """
    naming = options.naming(locals())
    _check_out(out, data)
    prediction = vmpdsl.load_fit(folder).predict(data, **naming)
    prediction.save(out)
    print(f"Predicted {counted(len(prediction.fitted), 'row')}. The results are in {out}")
    _warn(prediction.warnings)


def compare(
    first: Annotated[str, typer.Argument(metavar="MODEL", help="A library name or a .vmp file.")],
    second: Annotated[str, typer.Argument(metavar="OTHER", help="Another.")],
    data: options.Data,
    id: options.Ids = None,
    time: options.Time = None,
    value: options.Values = None,
    column: options.Columns = None,
    wide: options.Wide = False,
    settings: options.Settings = None,
    folds: Annotated[int, typer.Option(metavar="N", help="Each holds out a share of every curve's values.")] = 5,
    seed: options.Seed = 0,
    sheet: options.Sheet = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
    dates: options.Dates = None,
) -> None:
    """Compare two models on the same data, by the log density of held-out values.

    \b
    vmpdsl compare fpca fpca_robust growth.csv --id subject --time age --value height
    """
    naming = options.naming(locals())
    models = [vmpdsl.load(name, **options.constants(settings)) for name in (first, second)]
    scores = []
    for model in models:
        columns = {
            name: column for name, column in naming["columns"].items() if name in model._stages.desugared.columns
        }
        scores.append(model.cross_validate(data, folds=folds, seed=seed, **naming | {"columns": columns}))
    named = [(first, scores[0]), (second, scores[1]), ("the first less the second", scores[0] - scores[1])]
    rows = [["", "log density", "se"], *([name, f"{score.mean:.4f}", f"{score.se:.4f}"] for name, score in named)]
    print(printable("\n".join(aligned(rows))), "\nFor each held-out value; higher is better.", sep="\n")
