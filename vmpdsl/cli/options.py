"""Options that several commands share, and how their text is read."""

from typing import Annotated

import typer

from vmpdsl.errors import Error

ModelArgument = Annotated[str, typer.Argument(metavar="MODEL", help="A library name, such as fpca, or a .vmp file.")]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=NUMBER", help="Set a constant, as in L=4. Repeatable.")
]
Strict = Annotated[bool, typer.Option("--strict", help="Refuse a spec that needs any default.")]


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
