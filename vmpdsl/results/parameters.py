"""Every number of the posterior in a row of its own, under a name that has its levels."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from vmpdsl.posterior.parameters import Estimate
from vmpdsl.results.record import Record
from vmpdsl.tables.table import label_text

_COLUMNS = ("mean", "sd", "lower", "upper")


def table_of_parameters(record: Record, estimates: Mapping[str, Estimate]) -> pd.DataFrame:
    """`estimates` all have their limits."""
    implied = implied_levels(record)
    names = [text for name, own in estimates.items() for text in names_of(name, own, implied.get(name, []))]
    columns = {
        column: np.concatenate([np.zeros(0), *(np.ravel(getattr(own, column)) for own in estimates.values())])
        for column in _COLUMNS
    }
    return pd.DataFrame({"name": names, **columns})


def names_of(name: str, estimate: Estimate, implied: list[str]) -> Iterator[str]:
    """In the order of its numbers: each copy's levels, and then the element's place, counting from 1."""
    elements = [[str(n + 1) for n in place] for place in np.ndindex(estimate.shape)]
    copies: list[Any] = estimate.labels or [()]
    for label in copies:
        levels = [*map(label_text, label if isinstance(label, tuple) else (label,)), *implied]
        for element in elements:
            yield f"{name}[{', '.join(levels + element)}]" if levels or element else name


def implied_levels(record: Record) -> dict[str, list[str]]:
    """A coefficient of a text column with two levels has no copies, yet it is the second level's."""
    schedule, levels = record.origin.schedule, record.learned.value.training.levels
    found: dict[str, list[str]] = {}
    if schedule is None:
        return found
    for term in (term for binding in schedule.bindings for terms in schedule.sums(binding) for term in terms):
        if term.coefficient and not term.score:
            own = [levels[column][1] for column in term.multiplier.columns if len(levels.get(column, ())) == 2]
            is_consistent = found.get(term.coefficient.name, own) == own
            found[term.coefficient.name] = own if is_consistent else []
    return found
