"""The files of a saved fit, written from its record."""

from __future__ import annotations

import shutil
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from vmpdsl.errors import OutOfReach
from vmpdsl.results import archive, outputs
from vmpdsl.results.computed import Computed
from vmpdsl.results.folder import replace_results
from vmpdsl.results.ownership import ARCHIVE, REPORT, Destination
from vmpdsl.results.record import Record
from vmpdsl.results.view import Results, Term

Page = Callable[[bool], str]  # makes the report, given whether each curve's results are at hand
_NO_CURVES = (
    "the cluster that held this fit's curves is closed, so their scores and fitted values were not saved. Get them with"
    " predict on the data, or save while the cluster is open."
)


def save(record: Record, destination: Destination, page: Page | None) -> list[str]:
    """Returns any warnings."""
    notes: list[str] = []
    replace_results(destination, partial(_write, record, page, notes))
    return notes


def _write(record: Record, page: Page | None, notes: list[str], folder: Path) -> None:
    results = Results(record)
    scores = _stems("scores", results)
    parts = _write_from_cluster(record, folder, scores)
    kept, absent = record.only(key for key in record.names() if key not in parts).within_reach()
    tables = {"mean": results.mean, "effects": results.effects, "fitted": kept.get("fitted")}
    tables |= {stem: term.eigenfunctions for stem, term in _stems("eigenfunctions", results).items()}
    tables |= {stem: term.scores for stem, term in scores.items() if f"scores {term.name}" in kept}
    outputs.write_tables(folder, tables)
    archive.write(folder / ARCHIVE, {"record": kept, "parts": parts, "absent": absent})
    if page is not None:
        (folder / REPORT).write_text(page(not parts and not absent), encoding="utf-8", errors="xmlcharrefreplace")
    outputs.write_summary(folder, _summary(results))
    notes += [_NO_CURVES] if absent else []


def _stems(table: str, results: Results) -> dict[str, Term]:
    return {outputs.term_file(table, n, term.name): term for n, term in enumerate(results.terms)}


def _write_from_cluster(record: Record, folder: Path, scores: Mapping[str, Term]) -> dict[str, str]:
    """A cluster's workers write their own curves' results. Returns the Parquet folder for each such key."""
    if not (isinstance(record, Computed) and record.curves.is_remote):
        return {}
    names = {f"{stem}.parquet": term.name for stem, term in scores.items()}
    try:
        record.curves.write_parquet(record.brief, folder, {"fitted.parquet": None, **names})
    except OutOfReach:
        for file in ("fitted.parquet", *names):
            shutil.rmtree(folder / file, ignore_errors=True)
        return {}
    return {"fitted": "fitted.parquet"} | {f"scores {name}": file for file, name in names.items()}


def _summary(results: Results) -> dict[str, Any]:
    origin = results.origin
    return {
        "converged": results.converged,
        "sweeps": results.sweeps,
        "time_unit": str(origin.clock) if origin.clock else None,
        "observations": results.observations,
        "dropped_rows": results.dropped_rows,
        "constants": results.constants,
        "intervals": origin.intervals,
        "warnings": results.warnings,
        "notes": origin.notes,
        "choice": results.choice,
        "search": origin.search,
        "terms": [
            {
                "scores": term.name,
                "eigenvalues": term.eigenvalues,
                "score_variances": term.score_variances,
                "explained": term.explained,
                "eigenvalue_intervals": term.eigenvalue_intervals,
                "collapsed": term.collapsed,
            }
            for term in results.terms
        ],
        "posterior": {
            name: {key: value for key, value in vars(parameter).items() if value is not None}
            for name, parameter in results.posterior.items()
        },
        "elbo": results.elbo,
    }
