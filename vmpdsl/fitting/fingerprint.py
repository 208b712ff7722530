"""What a fit must share with an earlier one in order to go on from its checkpoint."""

from __future__ import annotations

import hashlib
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from vmpdsl.execution.pools import Pool
from vmpdsl.execution.recipe import Recipe
from vmpdsl.fitting.request import Compiler, Request
from vmpdsl.intake.dataset import Dataset
from vmpdsl.tables.table import Table, label_text

# By what a message calls each part. The limit on sweeps, the tolerance and the kind of interval are free to change.
Fingerprint = dict[str, str]


def fingerprint(
    compile: Compiler, data: Dataset, request: Request, partitions: tuple[Pool, Recipe] | None = None
) -> Fingerprint:
    """With `partitions`, `data` are their pilot. Their rows are in no set order, so the rows' hashes are summed."""
    if partitions is None:
        rows = hashlib.sha256(_row_hashes(data).tobytes()).hexdigest()
    else:
        pool, recipe = partitions
        recipe = replace(recipe, levels=data.levels)
        rows = str(sum(pool.fetch(_hash_sum, [pool.tables], recipe)) % 2**64)
    settings = sorted((name, float(value)) for name, value in compile.settings.items())
    options = (bool(request.options.plain), request.options.seed, request.starts, request.share)
    return {
        "the model or its constants": _digest(compile.source.text, settings),
        "the columns, their levels or the unit of time": _digest(
            data.ids, sorted(data.sources.items()), sorted(data.levels.items()), data.table.clock
        ),
        "the rows": rows,
        "the options plain, seed, starts or share": _digest(options),
    }


def _digest(*parts: Any) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()


def _row_hashes(data: Dataset) -> Any:
    """64 bits for each row, from its numbers and from its labels as they are spelled."""
    columns = [data.numbers[name] for name in sorted(data.numbers)]
    for plate in (*data.plates.values(), *(data.texts[name] for name in sorted(data.texts))):
        spelled = np.array([ascii(label_text(label)) for label in plate.labels], dtype=object)
        columns.append(pd.util.hash_array(spelled, categorize=False)[plate.rows.codes])
    return pd.util.hash_pandas_object(pd.DataFrame(dict(enumerate(columns)), copy=False), index=False).to_numpy()


def _hash_sum(table: Table, recipe: Recipe) -> int:
    return 0 if table.frame.empty else int(_row_hashes(recipe.dataset(table)).sum())
