"""The files of a saved fit, written from its record."""

from __future__ import annotations

import shutil
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from vmpdsl.errors import OutOfReach
from vmpdsl.posterior.curve_sets import CurveSet
from vmpdsl.posterior.lazy import Lazy
from vmpdsl.process import STAGES
from vmpdsl.results.record import Record, term_file
from vmpdsl.results.view import Results
from vmpdsl.storage import archive, outputs
from vmpdsl.storage.folder import replace_results
from vmpdsl.storage.ownership import ANSWERS, ARCHIVE, REPORT, Destination

Page = Callable[[bool], str]  # makes the report, given whether each curve's results are at hand
_NO_CURVES = (
    "the cluster that held this fit's curves is closed, so their scores and fitted values were not saved. Get them with"
    " predict on the data, or save while the cluster is open."
)


def save(results: Results, destination: Destination, page: Page | None, remote: CurveSet | None) -> list[str]:
    """Returns any warnings. `remote` are the curves, if a cluster holds them."""
    notes: list[str] = []
    replace_results(destination, partial(_write, results, page, remote, notes))
    return notes


def _write(results: Results, page: Page | None, remote: CurveSet | None, notes: list[str], folder: Path) -> None:
    record = results._record
    if is_in_parts := remote is not None and _write_parts(record, remote, folder):
        record = with_curves(record, Lazy.holding(), [Lazy.holding()] * len(record.terms))
    tables = {"mean": record.mean.value.table, "effects": record.effects.value.table}
    tables["fitted"] = next(iter(record.fitted.within_reach()), None)
    for n, term in enumerate(record.terms):
        tables[term_file("eigenfunctions", n, term.name)] = term.eigenfunctions.value.table
        tables |= {term_file("scores", n, term.name): own.table for own in term.scores.within_reach()}
    outputs.write_tables(folder, tables | {name: results._if_at_hand(name) for name in ANSWERS})
    archive.write(folder / ARCHIVE, {"record": record, "parts": is_in_parts})
    has_curves = tables["fitted"] is not None and all(term.scores.within_reach() for term in record.terms)
    if page is not None:
        STAGES.info("drawing the report")
        (folder / REPORT).write_text(page(has_curves), encoding="utf-8", errors="xmlcharrefreplace")
    outputs.write_summary(folder, _summary(results))
    notes += [] if has_curves or is_in_parts else [_NO_CURVES]


def part_folders(record: Record) -> dict[str, str | None]:
    """Where a cluster's workers write their own curves' results, each with the name of its scores."""
    scores = {f"{term_file('scores', n, term.name)}.parquet": term.name for n, term in enumerate(record.terms)}
    return {"fitted.parquet": None, **scores}


def with_curves(record: Record, fitted: Lazy[Any], scores: Sequence[Lazy[Any]]) -> Record:
    terms = tuple(replace(term, scores=own) for term, own in zip(record.terms, scores, strict=True))
    return replace(record, fitted=fitted, terms=terms)


def _write_parts(record: Record, curves: CurveSet, folder: Path) -> bool:
    """Says whether the cluster was still there."""
    try:
        curves.write_parquet(record.learned.value.brief, folder, part_folders(record))
    except OutOfReach:
        for name in part_folders(record):
            shutil.rmtree(folder / name, ignore_errors=True)
        return False
    return True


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
        "notes": results.notes,
        "choice": results.choice,
        "search": origin.search,
        "terms": [
            {
                "scores": term.name,
                "eigenvalues": term.eigenvalues,
                "score_variances": term.score_variances,
                "explained": term.explained,
                "total_variance": term.total_variance,
                "eigenvalue_intervals": term.eigenvalue_intervals,
                "collapsed": term.collapsed,
                "close_to_next": term.close_to_next,
            }
            for term in results.terms
        ],
        "posterior": {
            name: {key: value for key, value in vars(parameter).items() if value is not None}
            for name, parameter in results.posterior.items()
        },
        "elbo": results.elbo,
    }
