"""A fit as plain text. The command prints it, and the report shows the same sections."""

from __future__ import annotations

from collections.abc import Iterator

from vmpdsl.report import details
from vmpdsl.report.findings import Rows, Section, doubts, findings, title
from vmpdsl.results.view import Results

DOUBTS = "Reasons for doubt"


def printable(line: str) -> str:
    return "".join(character if character.isprintable() or character == "\n" else " " for character in line)


def describe(fit: Results) -> str:
    doubtful = Section(DOUBTS, [own.removesuffix(".") for own in doubts(fit)] or ["The fit gave no warnings"])
    sections = [*findings(fit), doubtful, *details.components(fit), *details.parameters(fit), details.method(fit)]
    return printable("\n".join([title(fit), *(line for section in sections for line in _lines(section))]))


def _lines(section: Section) -> Iterator[str]:
    yield from ("", section.heading)
    for part in section.parts:
        for line in [stopped(part)] if isinstance(part, str) else aligned(part):
            yield f"  {line}"


def stopped(sentence: str) -> str:
    return sentence if sentence.endswith((".)", "?")) else f"{sentence}."


def aligned(rows: Rows) -> list[str]:
    """Words to the left, and numbers to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    sides = [str.ljust if is_words else str.rjust for is_words in word_columns(rows)]
    cells = ([side(cell, width) for side, cell, width in zip(sides, row, widths, strict=True)] for row in rows)
    return ["  ".join(own).rstrip() for own in cells]


def word_columns(rows: Rows) -> list[bool]:
    return [n == 0 or header == details.MEANING for n, header in enumerate(rows[0])]
