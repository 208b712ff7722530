"""The commands. Each is a thin layer over the Python API."""

import gc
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
from vmpdsl.cli import data_commands, evaluating, options
from vmpdsl.cli.groups import with_groups
from vmpdsl.compiler.driver import compile_source
from vmpdsl.compiler.verdict import verdict
from vmpdsl.errors import Error, FitWarning
from vmpdsl.language.source import SpecError
from vmpdsl.report.text import printable

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"vmpdsl {vmpdsl.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Show the version.")] = False,
) -> None:
    """Bayesian functional PCA and its variants, by variational message passing.

    \b
    vmpdsl models
    vmpdsl fit fpca curves.csv --id subject --time age --value height --out out
    vmpdsl explain fpca
    """


for command in (data_commands.fit, data_commands.predict, evaluating.at, data_commands.compare):
    app.command()(with_groups(command))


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
@with_groups
def explain(
    model: options.ModelArgument,
    *,
    settings: options.Settings = None,
    format: Annotated[
        str, typer.Option(metavar="text|markdown|latex|html", help="LaTeX and HTML are whole documents.")
    ] = "text",
    data: Annotated[Path | None, typer.Option(metavar="FILE", help="Also step through a fit to these data.")] = None,
    naming: options.Naming,
    reading: options.Reading,
    strict: options.Strict = False,
) -> None:
    """Derive a model's messages, updates and ELBO, as a lecturer would.

    \b
    vmpdsl explain fpca --format latex > appendix.tex
    vmpdsl explain fpca --data curves.csv --format html > steps.html
    """
    constants = options.constants(settings)
    if strict:
        compile_source(library.find(model), constants, strict)
    notes = vmpdsl.load(model, **constants).explain(format, data=data, **naming.keywords(), **reading.keywords())
    print(notes.encode("ascii", "xmlcharrefreplace").decode() if format == "html" else notes, end="")


@app.command()
def graph(
    model: options.ModelArgument,
    out: Annotated[Path, typer.Option(metavar="FILE", help="A .svg, .png, .pdf or .dot file.")],
    settings: options.Settings = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Draw a model's factor graph.

    \b
    vmpdsl graph fpca_multilevel --out graph.svg
    """
    vmpdsl.load(model, **options.constants(settings)).graph(out, overwrite=overwrite)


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
        first, others = model.ljust(indent), " " * indent
        print(textwrap.fill(library.description(model), width, initial_indent=first, subsequent_indent=others))


def main() -> None:
    # What is imported lives until exit. Left to the collector, it is searched again and again, most of all at exit.
    gc.freeze()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)  # the commands print them in their own way
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles and the like, which are not read
            app(prog_name="vmpdsl")
    except Error as error:
        print(printable(str(error) if isinstance(error, SpecError) else f"error: {error}"), file=sys.stderr)
        sys.exit(2)
    except MemoryError:
        print(
            "error: there is not enough memory. Lower L or K, or fit a folder of Parquet files with --workers.",
            file=sys.stderr,
        )
        sys.exit(2)
