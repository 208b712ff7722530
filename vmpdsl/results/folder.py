"""Writes a fit to a folder."""

from __future__ import annotations

import json
import math
import os
import re
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from vmpdsl.errors import Error

if TYPE_CHECKING:
    from vmpdsl.results.fit import Fit

FORMAT = 1
SUMMARY = "summary.json"
_OUR_TABLE = re.compile(r"(mean|effects|fitted|(scores|eigenfunctions)(_\w+)?)\.csv")
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def check_folder(folder: Path) -> None:
    """Refuses, before any work is done, a folder that could not be written."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.exists(path))
    if not existing.is_dir():
        raise Error(f"{existing}: this is a file, so the results cannot go in '{folder}'. Name a folder.")
    if not os.access(existing, os.W_OK):
        raise Error(f"{existing}: there is no permission to write here. Name another folder.")


def write_fit(fit: Fit, folder: Path) -> None:
    """Every file is written in full before any earlier one is replaced."""
    check_folder(folder)
    tables = {"mean.csv": fit.mean, "effects.csv": fit.effects, "fitted.csv": fit.fitted}
    for n, term in enumerate(fit.terms):
        suffix = f"_{term.name}" if n else ""
        tables |= {f"eigenfunctions{suffix}.csv": term.eigenfunctions, f"scores{suffix}.csv": term.scores}
    written = {name: table for name, table in tables.items() if table is not None}
    summary = json.dumps(_plain({**_summary(fit), "files": sorted(written)}), indent=1, allow_nan=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        stale = _listed(folder) - set(written)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".writing-") as staging:
            for name, table in written.items():
                _inert(table).to_csv(Path(staging, name), index=False)
            Path(staging, SUMMARY).write_text(summary + "\n", encoding="utf-8")
            for name in (*written, SUMMARY):
                os.replace(Path(staging, name), folder / name)
        for name in stale:
            (folder / name).unlink(missing_ok=True)
    except OSError as error:
        raise Error(f"{folder}: the results cannot be written: {error.strerror}. Name another folder.") from None


def _listed(folder: Path) -> set[str]:
    """The tables that an earlier fit says it wrote here."""
    try:
        return {name for name in json.loads((folder / SUMMARY).read_bytes())["files"] if _OUR_TABLE.fullmatch(name)}
    except (OSError, ValueError, KeyError, TypeError):
        return set()


def _summary(fit: Fit) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "converged": fit.converged,
        "sweeps": fit.sweeps,
        "observations": fit.observations,
        "dropped_rows": fit.dropped_rows,
        "constants": fit.constants,
        "warnings": fit.warnings,
        "terms": [
            {
                "scores": t.name,
                "eigenvalues": t.eigenvalues,
                "score_variances": t.score_variances,
                "explained": t.explained,
            }
            for t in fit.terms
        ],
        "posterior": {
            name: {"mean": p.mean, "sd": p.sd} | ({} if p.labels is None else {"labels": p.labels})
            for name, p in fit.posterior.items()
        },
        "elbo": fit.elbo,
    }


def _plain(value: Any) -> Any:
    """What JSON can hold. A moment that does not exist becomes null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int) else str(value)


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell


def _inert(table: pd.DataFrame) -> pd.DataFrame:
    """Puts an apostrophe before any text that a spreadsheet would run as a formula."""
    table = table.rename(columns=_as_text)
    for place, (_, column) in enumerate(table.items()):
        if column.dtype.kind == "O" and any(_as_text(cell) is not cell for cell in column.unique()):
            table.isetitem(place, column.astype(object).map(_as_text).to_numpy())
    return table
