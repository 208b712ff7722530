"""Options that several commands share, and how their text is read."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from vmpdsl.errors import Error

ModelArgument = Annotated[str, typer.Argument(metavar="MODEL", help="A library name, such as fpca, or a .vmp file.")]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=NUMBER", help="Set a constant, as in L=4. Repeatable.")
]
Strict = Annotated[bool, typer.Option("--strict", help="Refuse a spec that needs any default.")]
Data = Annotated[
    Path,
    typer.Argument(
        metavar="DATA", help="CSV or other text, xlsx or Parquet; a folder of Parquet files; or - for standard input."
    ),
]
Ids = Annotated[
    list[str] | None, typer.Option("--id", metavar="A,B", help="The id columns, for i, j and k. Default: id.")
]
Time = Annotated[str | None, typer.Option(metavar="C", help="The time column. Default: t.")]
Values = Annotated[list[str] | None, typer.Option("--value", metavar="D,E", help="The value columns. Default: y.")]
Columns = Annotated[
    list[str] | None, typer.Option("--column", metavar="NAME=COLUMN", help="The column for other data. Repeatable.")
]
Wide = Annotated[bool, typer.Option("--wide", help="One row for each curve, with the times in the header.")]
Seed = Annotated[int, typer.Option(metavar="N", help="For random starts and folds.")]
Sheet = Annotated[str | None, typer.Option(metavar="NAME", help="A workbook's sheet, by name or from 1.")]
Delimiter = Annotated[str | None, typer.Option(metavar="MARK", help="Between fields, if it is not found.")]
Decimal = Annotated[str | None, typer.Option(metavar=".|,", help="The decimal mark, if the numbers leave it open.")]
Encoding = Annotated[str | None, typer.Option(metavar="NAME", help="The text's encoding, such as cp1250.")]
Dates = Annotated[
    str | None, typer.Option(metavar="dmy|mdy", help="The order of day and month, if the dates leave it open.")
]


def naming(given: Mapping[str, Any]) -> dict[str, Any]:
    """The Python API's arguments that say how to read the data, from a command's own."""
    found = {name: given[name] for name in ("time", "sheet", "delimiter", "decimal", "encoding", "dates")}
    found |= {
        "id": names(given["id"]),
        "value": names(given["value"]),
        "columns": pairs(given["column"], "--column", "x=age"),
    }
    return found | ({"wide": True} if given["wide"] else {})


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
