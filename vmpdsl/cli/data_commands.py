"""The commands that take data."""

import os
import sys
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

import vmpdsl
from vmpdsl import arguments
from vmpdsl.cli import options
from vmpdsl.cli.progress import progress_bar
from vmpdsl.errors import Error, counted
from vmpdsl.execution.cluster import client_for
from vmpdsl.fitting.prediction import check_holds_no_fit
from vmpdsl.report.text import aligned, printable
from vmpdsl.storage.folder import check_ahead
from vmpdsl.storage.ownership import Destination, input_files
from vmpdsl.storage.planned import fit_files, prediction_files
from vmpdsl.vmp.algorithm import TOLERANCE


def _warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(printable(f"warning: {warning}"), file=sys.stderr)


def fit(
    model: options.ModelArgument,
    data: options.Data,
    *,
    naming: options.Naming,
    settings: options.Settings = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="The folder for the results.")] = None,
    no_report: Annotated[bool, typer.Option("--no-report", help="Leave out report.html.")] = False,
    overwrite: options.Overwrite = False,
    fitting: options.Fitting,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler, for a folder.")] = None,
    reading: options.Reading,
) -> None:
    """Fit a model to data, and print a summary.

    \b
    vmpdsl fit fpca weather.csv --id station --time day --value temperature --set L=4 --out out
    vmpdsl fit fosr growth.csv --id subject --time age --value height --column x=sex
    vmpdsl fit fpca readings/ --workers 4 --out out
    """
    keywords = naming.keywords() | reading.keywords()
    compiled = vmpdsl.load(model, **options.constants(settings))
    workers = fitting.workers
    if scheduler and (workers or not data.is_dir()):
        raise Error("--scheduler takes a folder of Parquet files, and no --workers. Leave one out.")
    if workers is not None:
        arguments.whole(workers, "the number of workers", 1)  # before a cluster is started for them
    on_cluster = data.is_dir() and bool(scheduler or workers)
    if out is not None:
        names = fit_files(compiled._stages.schedule, report=not no_report, on_cluster=on_cluster)
        check_ahead(Destination(out, overwrite, input_files(data)), names)
        if fitting.checkpoint and fitting.checkpoint.resolve() in {out.resolve(), *(out.resolve() / n for n in names)}:
            raise Error(f"{fitting.checkpoint}: the results go here, so the checkpoint cannot. Name another file.")
    with client_for(scheduler, workers) if on_cluster else nullcontext():
        with progress_bar(TOLERANCE if fitting.tol is None else fitting.tol) as progress:
            source = data.absolute() if on_cluster else data
            result = compiled.fit(source, **keywords, **asdict(fitting), progress=progress)
            if out is not None:
                result.save(out, report=not no_report, overwrite=overwrite)
            summary = str(result)
        print(summary)
    print(f"\nThe results are in {out}" if out is not None else "\nAdd --out DIR to keep the tables and a report.")
    if not (sys.stdout.isatty() and sys.stderr.isatty()):  # the summary has just shown them there
        _warn(result.warnings)


def predict(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a saved fit.")],
    data: options.Data,
    out: Annotated[Path, typer.Option(metavar="DIR2", help="The folder for scores.csv and fitted.csv.")],
    *,
    naming: options.Naming,
    overwrite: options.Overwrite = False,
    reading: options.Reading,
) -> None:
    """Score new curves with a saved fit. A row with no value asks for its curve at that time.

    \b
    vmpdsl predict out new_stations.csv --out predicted
    """
    keywords = naming.keywords() | reading.keywords()
    saved = vmpdsl.load_fit(folder)
    check_holds_no_fit(out)
    files = prediction_files([term.name for term in saved.terms]) | (
        {"classes.csv"} if saved.classes is not None else set()
    )
    check_ahead(Destination(out, overwrite, input_files(data)), files)
    prediction = saved.predict(data, **keywords)
    prediction.save(out, overwrite=overwrite)
    print(f"Predicted {counted(len(prediction.fitted), 'row')}. The results are in {out}")
    _warn(prediction.warnings)


def compare(
    first: Annotated[str, typer.Argument(metavar="MODEL", help="A library name or a .vmp file.")],
    second: Annotated[
        str, typer.Argument(metavar="OTHER", help="Another. Either may end in its own settings: :G=3,L=2.")
    ],
    data: options.Data,
    *,
    naming: options.Naming,
    settings: options.Settings = None,
    folds: Annotated[int, typer.Option(metavar="N", help="Each holds out a share of every curve's values.")] = 5,
    seed: options.Seed = 0,
    reading: options.Reading,
) -> None:
    """Compare two models on the same data, by the log density of held-out values.

    \b
    vmpdsl compare fpca fpca_robust growth.csv --id subject --time age --value height
    vmpdsl compare fpca_clusters:G=2 fpca_clusters:G=3 curves.csv
    """
    keywords = naming.keywords() | reading.keywords()
    models = [_with_own_settings(name, settings) for name in (first, second)]
    if str(data) == "-":
        raise Error("compare reads the data once for each model, so it cannot take standard input. Name a file.")
    given, known = keywords.pop("columns"), {name for model in models for name in model.columns}
    scores = []
    for model in models:
        # A name that only the other model has is left out. One that neither has stays, to be refused.
        columns = {name: column for name, column in given.items() if name in model.columns or name not in known}
        scores.append(model.cross_validate(data, folds=folds, seed=seed, columns=columns, **keywords))
    named = [(first, scores[0]), (second, scores[1]), ("the first less the second", scores[0] - scores[1])]
    rows = [["", "log density", "se"], *([name, f"{score.mean:.4f}", f"{score.se:.4f}"] for name, score in named)]
    print(printable("\n".join(aligned(rows))), "\nFor each held-out value; higher is better.", sep="\n")


def _with_own_settings(model: str, shared: list[str] | None) -> vmpdsl.Model:
    """A model's name may end in constants for it alone, as in fpca:L=2."""
    name, _, own = model.rpartition(":")
    if not name or "=" not in own or os.path.exists(model):
        return vmpdsl.load(model, **options.constants(shared))
    return vmpdsl.load(name, **(options.constants(shared) | options.constants(own.split(","))))
