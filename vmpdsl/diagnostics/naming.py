"""Parts of a model, in the words of its user."""

from __future__ import annotations

from collections.abc import Iterable

from vmpdsl.binding.graph import DataGraph
from vmpdsl.compiler.terms import Term
from vmpdsl.language.known import ONE, Known


def listed(names: Iterable[object]) -> str:
    """'a', 'b' and 'c'."""
    quoted = [f"'{name}'" for name in dict.fromkeys(names)]
    return " and ".join(filter(None, (", ".join(quoted[:-1]), *quoted[-1:])))


def columns_of(graph: DataGraph, knowns: Iterable[Known]) -> list[object]:
    """The table's names for the data in some expressions."""
    return list(dict.fromkeys(graph.data.source(column) for known in knowns for column in known.columns))


def term_text(graph: DataGraph, term: Term) -> str:
    """As in 'x * beta(t)'."""
    parts = [] if term.multiplier == ONE else [term.multiplier.operand()]
    for latent in filter(None, (term.score, term.coefficient)):
        element = f"[{latent.element + 1}]" if graph.schedule.spec.variables[latent.name].shape else ""
        parts.append(f"{latent.name}{element}{f'({latent.argument})' if latent.argument else ''}")
    return " * ".join(parts)
