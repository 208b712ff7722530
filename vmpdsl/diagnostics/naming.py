"""Parts of a model, in the words of its user."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.binding.graph import DataGraph
from vmpdsl.compiler.spec import TIME
from vmpdsl.compiler.terms import Term
from vmpdsl.language.known import ONE, Known


def listed(names: Iterable[object]) -> str:
    """'a', 'b' and 'c'."""
    quoted = [f"'{name}'" for name in dict.fromkeys(names)]
    return " and ".join(filter(None, (", ".join(quoted[:-1]), *quoted[-1:])))


def rounded(value: float) -> str:
    """To three digits, with no exponent at everyday sizes."""
    return f"{float(f'{value:.3g}'):g}"


def times_text(graph: DataGraph, times: Floats) -> str:
    """As in "where 'day' is 1 to 3", in the form that the table has them."""
    ends, clock = np.unique([times.min(), times.max()]), graph.data.table.clock
    shown = [f"{end:g}" if isinstance(end, float) else str(end) for end in (clock.shown(ends) if clock else ends)]
    return f"where '{graph.data.source(TIME)}' is {' to '.join(end.removesuffix(' 00:00:00') for end in shown)}"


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
