"""Options that several commands share, and how their text is read."""

import csv
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from vmpdsl.errors import Error
from vmpdsl.vmp.algorithm import MAX_PLAIN_SWEEPS, MAX_SWEEPS

ModelArgument = Annotated[str, typer.Argument(metavar="MODEL", help="A library name, such as fpca, or a .vmp file.")]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=NUMBER", help="Set a constant, as in L=4. Repeatable.")
]
Strict = Annotated[bool, typer.Option("--strict", help="Refuse a spec that needs any default.")]
Data = Annotated[
    Path,
    typer.Argument(
        metavar="DATA",
        help="A CSV, xlsx, Parquet, Feather, Stata, SAS or SPSS file; a Parquet folder; or - for standard input.",
    ),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace files that vmpdsl did not write.")]
Seed = Annotated[int, typer.Option(metavar="N", help="For random starts and folds.")]


@dataclass(frozen=True)
class Naming:
    """Which columns hold what."""

    id: Annotated[
        list[str] | None, typer.Option("--id", metavar="A,B", help="The id columns, for i, j and k. Default: id.")
    ] = None
    time: Annotated[str | None, typer.Option(metavar="C", help="The time column. Default: t.")] = None
    value: Annotated[
        list[str] | None, typer.Option("--value", metavar="D,E", help="The value columns. Default: y.")
    ] = None
    column: Annotated[
        list[str] | None, typer.Option("--column", metavar="NAME=COLUMN", help="The column for other data. Repeatable.")
    ] = None
    wide: Annotated[bool, typer.Option("--wide", help="One row for each curve, with the times in the header.")] = False

    def keywords(self) -> dict[str, Any]:
        """For the Python API. Without --wide, a prediction takes the form that its fit had."""
        columns = pairs(self.column, "--column", "x=age")
        found = {"id": names(self.id), "time": self.time, "value": names(self.value), "columns": columns}
        return {**found, "wide": True} if self.wide else found


@dataclass(frozen=True)
class Reading:
    """What a file leaves open. Each is the Python API's keyword of that name."""

    sheet: Annotated[str | None, typer.Option(metavar="NAME", help="A workbook's sheet, by name or from 1.")] = None
    delimiter: Annotated[str | None, typer.Option(metavar="MARK", help="Between fields, if it is not found.")] = None
    decimal: Annotated[
        str | None, typer.Option(metavar=".|,", help="The decimal mark, if the numbers leave it open.")
    ] = None
    encoding: Annotated[str | None, typer.Option(metavar="NAME", help="The text's encoding, such as cp1250.")] = None
    dates: Annotated[
        str | None, typer.Option(metavar="dmy|mdy|my", help="The order of day, month and year, if it is open.")
    ] = None
    transposed: Annotated[
        bool, typer.Option("--transposed", help="One column for each curve, with the times down the first or --time.")
    ] = False
    missing: Annotated[
        list[str] | None, typer.Option("--missing", metavar="A,B", help="More codes for a missing value, as in -999.")
    ] = None
    levels: Annotated[
        list[str] | None,
        typer.Option("--levels", metavar="COLUMN=A,B", help="A column's levels, the reference first. Repeatable."),
    ] = None

    def keywords(self) -> dict[str, Any]:
        """For the Python API."""
        orders = pairs(self.levels, "--levels", "arm=placebo,low,high")
        levels = {column: listed(order) for column, order in orders.items()}
        missing = [code for text in self.missing or () for code in listed(text)]
        return asdict(self) | {"transposed": self.transposed or None, "missing": missing, "levels": levels}


@dataclass(frozen=True)
class Fitting:
    """How to fit. Each is the keyword of `Model.fit` of that name."""

    share: Annotated[
        float | None, typer.Option(metavar="X", help="Choose an unset L to explain this share, as in 0.95.")
    ] = None
    intervals: Annotated[str, typer.Option(metavar="calibrated|mean-field", help="Mean-field ones are too narrow.")] = (
        "calibrated"
    )
    simultaneous: Annotated[bool, typer.Option("--simultaneous", help="Add bands that hold for a whole function.")] = (
        False
    )
    starts: Annotated[int, typer.Option(metavar="N", help="Keep the best of this many starts.")] = 1
    seed: Seed = 0
    plain: Annotated[bool, typer.Option("--plain", help="The paper's own sweeps, with no acceleration.")] = False
    max_sweeps: Annotated[
        int | None, typer.Option(metavar="N", help=f"Default: {MAX_SWEEPS}, or {MAX_PLAIN_SWEEPS} with --plain.")
    ] = None
    tol: Annotated[
        float | None, typer.Option(metavar="X", help="Stop this near the ELBO's optimum. Default: 1e-5.")
    ] = None
    checkpoint: Annotated[Path | None, typer.Option(metavar="FILE", help="Keep progress here, and resume from it.")] = (
        None
    )
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Dask processes for a folder; threads for a file.")
    ] = None


def listed(text: str) -> list[str]:
    """Items between commas. One that holds a comma is put in double quotes."""
    return [
        item.strip() for item in next(csv.reader([text.replace("\n", " ").replace("\r", " ")], skipinitialspace=True))
    ]


def names(given: list[str] | None) -> list[str] | None:
    """Column names, from an option that may be repeated or hold a list."""
    return [name.strip() for text in given for name in text.split(",")] if given else None


def pairs(given: list[str] | None, option: str, example: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for text in given or []:
        name, _, value = (part.strip() for part in text.partition("="))
        if not (name and value):
            raise Error(f"{option} {text}: this is not a name, '=' and a value. Write it as in {option} {example}.")
        if found.setdefault(name, value) != value:
            raise Error(f"{option} gives '{name}' twice, as {found[name]} and as {value}. Give it once.")
    return found


def constants(given: list[str] | None) -> dict[str, float]:
    found = {}
    for name, text in pairs(given, "--set", "L=4").items():
        try:
            found[name] = float(text)
        except ValueError:
            raise Error(
                f"--set {name}={text}: '{text}' is not a number. Write one --set for each constant, as in --set L=4."
            ) from None
    return found
