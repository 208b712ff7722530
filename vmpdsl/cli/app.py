"""The commands. Each is a thin layer over the Python API."""

import io
import shutil
import sys
import textwrap
import warnings
from pathlib import Path
from typing import Annotated

import typer

import vmpdsl
from vmpdsl import library
from vmpdsl.cli import options
from vmpdsl.cli.progress import progress_bar
from vmpdsl.compiler.driver import compile_source
from vmpdsl.compiler.verdict import verdict
from vmpdsl.engine.run import MAX_PLAIN_SWEEPS, MAX_SWEEPS, TOLERANCE
from vmpdsl.errors import Error, FitWarning
from vmpdsl.language.source import SpecError
from vmpdsl.results.folder import check_folder

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"vmpdsl {vmpdsl.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Show the version.")] = False,
) -> None:
    """Bayesian functional PCA and its variants, by variational message passing."""


@app.command()
def fit(
    model: options.ModelArgument,
    data: Annotated[Path, typer.Argument(metavar="DATA", help="A table with one row for each value.")],
    id: Annotated[
        list[str] | None, typer.Option(metavar="A,B", help="The id columns, for i, j and k. Default: id.")
    ] = None,
    time: Annotated[str | None, typer.Option(metavar="C", help="The time column. Default: t.")] = None,
    value: Annotated[list[str] | None, typer.Option(metavar="D,E", help="The value columns. Default: y.")] = None,
    column: Annotated[
        list[str] | None, typer.Option(metavar="NAME=COLUMN", help="The column for other data. Repeatable.")
    ] = None,
    wide: Annotated[bool, typer.Option("--wide", help="One row for each curve, with the times in the header.")] = False,
    settings: options.Settings = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="The folder for the results.")] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="For the few starts that need random numbers.")] = 0,
    plain: Annotated[bool, typer.Option("--plain", help="The paper's own sweeps, with no acceleration.")] = False,
    max_sweeps: Annotated[
        int | None, typer.Option(metavar="N", help=f"Default: {MAX_SWEEPS}, or {MAX_PLAIN_SWEEPS} with --plain.")
    ] = None,
    tol: Annotated[float, typer.Option(metavar="X", help="Stop this near the bound's optimum.")] = TOLERANCE,
) -> None:
    """Fit a model to data, and print a summary.

    \b
    vmpdsl fit fpca weather.csv --id station --time day --value temperature --set L=4 --out out
    vmpdsl fit fosr growth.csv --id subject --time age --value height --column x=sex
    """
    compiled = vmpdsl.load(model, **options.constants(settings))
    columns = options.pairs(column, "--column", "x=age")
    if out is not None:
        check_folder(out)
    with progress_bar(tol) as progress, warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        result = compiled.fit(
            data,
            id=options.names(id),
            time=time,
            value=options.names(value),
            columns=columns,
            wide=wide,
            seed=seed,
            plain=plain,
            max_sweeps=max_sweeps,
            tol=tol,
            progress=progress,
        )
    if out is not None:
        result.save(out)
    print(result)
    print(f"\nThe results are in {out}" if out is not None else "\nAdd --out DIR to keep the tables.")
    for warning in result.warnings:
        print(f"warning: {warning}", file=sys.stderr)


@app.command()
def check(
    model: options.ModelArgument,
    settings: options.Settings = None,
    strict: options.Strict = False,
) -> None:
    """Compile a model, and show its defaults, its q and how each edge is updated.

    \b
    vmpdsl check fpca --set L=4
    """
    print(verdict(compile_source(library.find(model), options.constants(settings), strict)))


@app.command()
def explain(
    model: options.ModelArgument,
    settings: options.Settings = None,
    format: Annotated[str, typer.Option(metavar="text|markdown|latex", help="LaTeX is a whole document.")] = "text",
    strict: options.Strict = False,
) -> None:
    """Print a model's factorization, every message, the bound and the schedule.

    \b
    vmpdsl explain fpca --format latex > appendix.tex
    """
    constants = options.constants(settings)
    if strict:
        compile_source(library.find(model), constants, strict)
    print(vmpdsl.load(model, **constants).explain(format), end="")


@app.command()
def graph(
    model: options.ModelArgument,
    out: Annotated[Path, typer.Option(metavar="FILE", help="A .svg, .png, .pdf or .dot file.")],
    settings: options.Settings = None,
) -> None:
    """Draw a model's factor graph.

    \b
    vmpdsl graph fpca_multilevel --out graph.svg
    """
    vmpdsl.load(model, **options.constants(settings)).graph(out)


@app.command()
def models(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="Print this model's spec.")] = None,
) -> None:
    """List the model library, or print one model to copy and edit.

    \b
    vmpdsl models fpca > mine.vmp
    """
    if name is not None:
        print(library.find(name).text, end="")
        return
    indent = max(map(len, library.models())) + 2
    width = max(shutil.get_terminal_size((200, 0)).columns, indent + 30)
    for model in library.models():
        print(
            textwrap.fill(
                library.description(model), width, initial_indent=model.ljust(indent), subsequent_indent=" " * indent
            )
        )


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="vmpdsl")
    except Error as error:
        print(error if isinstance(error, SpecError) else f"error: {error}", file=sys.stderr)
        sys.exit(2)
