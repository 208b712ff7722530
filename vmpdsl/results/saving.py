"""The files of a saved fit, written from its record and read back into one."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from vmpdsl.data.folders.reading import ParquetFolder
from vmpdsl.errors import Error
from vmpdsl.results import archive, outputs
from vmpdsl.results.computed import Computed
from vmpdsl.results.folder import ARCHIVE, REPORT, SUMMARY, recover, replace_results
from vmpdsl.results.record import Record, makers_of
from vmpdsl.results.view import Results, Term

Page = Callable[[bool], str]  # makes the report, given whether each curve's results are at hand
_NAME_IT = "Name the folder that --out or save wrote."


def save(record: Record, folder: Path, page: Page | None) -> None:
    replace_results(folder, partial(_write, record, page))


def _write(record: Record, page: Page | None, folder: Path) -> None:
    results = Results(record)
    tables = {"mean": results.mean, "effects": results.effects}
    tables |= {stem: term.eigenfunctions for stem, term in _stems("eigenfunctions", results).items()}
    scores = _stems("scores", results)
    parts = _write_from_cluster(record, folder, scores)
    if not parts:
        tables |= {"fitted": results.fitted} | {stem: term.scores for stem, term in scores.items()}
    outputs.write_tables(folder, tables)
    kept = {key: record[key] for key in record.names() if key not in parts}
    archive.write(folder / ARCHIVE, {"record": kept, "parts": parts})
    if page is not None:
        (folder / REPORT).write_text(page(not parts), encoding="utf-8", errors="xmlcharrefreplace")
    outputs.write_summary(folder, _summary(results))


def _stems(table: str, results: Results) -> dict[str, Term]:
    return {outputs.term_file(table, n, term.name): term for n, term in enumerate(results.terms)}


def _write_from_cluster(record: Record, folder: Path, scores: Mapping[str, Term]) -> dict[str, str]:
    """A cluster's workers write their own curves' results. Returns the Parquet folder for each such key."""
    if not (isinstance(record, Computed) and record.curves.is_remote):
        return {}
    names = {f"{stem}.parquet": term.name for stem, term in scores.items()}
    record.curves.write_parquet(record.brief, folder, {"fitted.parquet": None, **names})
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


def load(folder: Path) -> Record:
    with suppress(OSError):
        recover(folder)
    try:
        archive.check_format(json.loads((folder / SUMMARY).read_bytes()).get("format"), folder / SUMMARY)
    except OSError:
        raise Error(f"{folder}: there is no saved fit here: it has no {SUMMARY}. {_NAME_IT}") from None
    except (ValueError, AttributeError, RecursionError):
        raise Error(f"{folder / SUMMARY}: this is damaged. Restore it, or fit again.") from None
    if not (folder / ARCHIVE).exists():
        raise Error(f"{folder}: there is no saved fit here, or it is damaged: it has no {ARCHIVE}. {_NAME_IT}")

    def read_parts(key: str, path: Path) -> Any:
        table = ParquetFolder(path).frame()
        return table if key == "fitted" else [table, None]  # the scores' covariances are not kept

    saved = archive.read(folder / ARCHIVE)
    try:
        makers = makers_of(saved["record"])
        for key, name in saved["parts"].items():
            makers[key] = partial(read_parts, key, folder.absolute() / Path(name).name)
        record = Record(makers)
        Results(record)  # fails if anything that describes the fit is lacking
    except (KeyError, TypeError, AttributeError):
        raise Error(f"{folder / ARCHIVE}: this is damaged, or is not a saved fit. Restore it, or fit again.") from None
    return record
