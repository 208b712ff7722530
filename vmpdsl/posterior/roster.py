"""The curves of some data, one for each combination of the id columns, and what is constant along each."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import pandas as pd

from vmpdsl.arrays import Ints, Mask
from vmpdsl.binding.graph import DataGraph
from vmpdsl.compiler.spec import TIME
from vmpdsl.grouping import Grouping
from vmpdsl.intake.dataset import Dataset, Plate
from vmpdsl.tables.table import label_text


def id_plates(data: Dataset) -> tuple[Plate, ...]:
    return tuple(data.plates.values())[: len(data.ids)]


def curves_of(graph: DataGraph) -> Grouping:
    """Each row's curve."""
    return graph.rows.crossing(id_plates(graph.data))


def ids_at(data: Dataset, rows: Ints) -> pd.DataFrame:
    columns = {plate.name: plate.labels[plate.rows.codes[rows]] for plate in id_plates(data)}
    return pd.DataFrame(columns, index=pd.RangeIndex(len(rows)))


def id_text(label: object) -> str:
    """One spelling for an id, whether it is the table's own or was typed."""
    return label_text(label).strip().removesuffix(" 00:00:00")


def has_any(data: Dataset, outermost: Collection[str]) -> Mask:
    """Which levels of the first id column are among these."""
    return np.array([id_text(label) in outermost for label in id_plates(data)[0].labels.tolist()])


def constant_rows(data: Dataset, curves: Grouping, name: str) -> Ints | None:
    """For each curve, a row in which a covariate is not missing, if it has one. None if it varies along any curve."""
    values = data.numbers[name] + (data.texts[name].rows.codes if name in data.texts else 0)
    present, rows = np.flatnonzero(~np.isnan(values)), curves.member.copy()
    rows[curves.codes[present]] = present
    return rows if (values[present] == values[rows][curves.codes[present]]).all() else None


def roster(graph: DataGraph) -> pd.DataFrame:
    """The id columns, and then each covariate that is constant along every curve, as the user's table has it."""
    data, curves = graph.data, curves_of(graph)
    table = ids_at(data, curves.member)
    for name in (name for name in data.sources if name not in (TIME, *graph.schedule.spec.observed)):
        if data.source(name) in table or (rows := constant_rows(data, curves, name)) is None:
            continue
        values = data.numbers[name][rows]
        if name in data.texts:
            codes = np.nan_to_num(values * (1 + data.texts[name].rows.codes[rows]), nan=-1).astype(int)
            values = np.array([*data.levels[name], None], dtype=object)[codes]
        table[data.source(name)] = values
    return table
