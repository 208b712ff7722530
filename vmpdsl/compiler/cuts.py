"""Cut points, whose number follows from the data: one fewer than the distinct values."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from vmpdsl.compiler.spec import Spec
from vmpdsl.fragments.ports import Kind
from vmpdsl.language.syntax import Name


class CutPoints(NamedTuple):
    name: str
    length: Name  # of the constant, which is n_cuts for `cuts` unless its prior names another
    column: str


def cut_points(spec: Spec) -> Iterator[CutPoints]:
    """The vectors of them whose length is one constant."""
    sizes = {statement.target: statement.draw.size for statement in spec.statements}
    for statement in spec.statements:
        for port, expr in statement.ports:
            if (
                port.kind is Kind.CUTS
                and isinstance(expr, Name)
                and expr.name not in (*spec.definitions, *spec.columns)
            ):
                length = sizes.get(expr.name) or Name(expr.span, f"n_{expr.name}")
                if isinstance(length, Name):
                    yield CutPoints(expr.name, length, statement.target)
