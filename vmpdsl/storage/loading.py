"""Reads a saved fit back into a record.

The archive holds one whole fit, and a save replaces it in one rename, so a load need not wait for a save.
Only a cluster's fit has parts beside the archive, which are read when first asked for.
"""

from __future__ import annotations

import json
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any

from vmpdsl.errors import Error
from vmpdsl.posterior.curves import ScoreTable
from vmpdsl.posterior.lazy import Lazy
from vmpdsl.results.record import Record
from vmpdsl.storage import archive, format_1
from vmpdsl.storage.folder import at_rest, finish_abandoned
from vmpdsl.storage.ownership import ARCHIVE, SUMMARY
from vmpdsl.storage.saving import part_folders, with_curves
from vmpdsl.tables.folders.reading import ParquetFolder

_NAME_IT = "Name the folder that --out or save wrote."


def load(folder: Path, completed: Callable[[Record], Record]) -> Record:
    """`completed` gives a record of format 1 the results that are newer."""
    with suppress(OSError, Error):
        finish_abandoned(folder)
    _check_summary(folder)
    try:
        saved = archive.read(folder / ARCHIVE)
        with at_rest(folder) if saved["parts"] else nullcontext():  # so that the parts are those of this archive
            saved = archive.read(folder / ARCHIVE) if saved["parts"] else saved
            record = _with_parts(_record(saved), folder.absolute()) if saved["parts"] else _record(saved)
        return record if isinstance(saved["record"], Record) else completed(record)
    except (KeyError, TypeError, AttributeError):
        raise Error(f"{folder / ARCHIVE}: this is damaged, or is not a saved fit. Restore it, or fit again.") from None


def _record(saved: dict[str, Any]) -> Record:
    return saved["record"] if isinstance(saved["record"], Record) else format_1.record_from(saved["record"])


def _check_summary(folder: Path) -> None:
    try:
        archive.check_format(json.loads((folder / SUMMARY).read_bytes()).get("format"), folder / SUMMARY)
    except OSError:
        raise Error(f"{folder}: there is no saved fit here: it has no {SUMMARY}. {_NAME_IT}") from None
    except (ValueError, AttributeError, RecursionError):
        raise Error(f"{folder / SUMMARY}: this is damaged. Restore it, or fit again.") from None
    if not (folder / ARCHIVE).exists():
        raise Error(f"{folder}: there is no saved fit here, or it is damaged: it has no {ARCHIVE}. {_NAME_IT}")


def _with_parts(record: Record, folder: Path) -> Record:
    """The scores' covariances are not among them."""
    fitted, *scores = (partial(_read_parts, folder / name, _stamps(folder / name)) for name in part_folders(record))
    return with_curves(record, Lazy(fitted), [Lazy(lambda read=read: ScoreTable(read(), None)) for read in scores])  # type: ignore[misc]


def _stamps(path: Path) -> set[tuple[str, int, int, int]]:
    """They change when any file in the folder is replaced."""
    try:
        files = {file.name: file.stat() for file in path.glob("*.parquet")}
    except OSError:
        return set()
    return {(name, own.st_ino, own.st_size, own.st_mtime_ns) for name, own in files.items()}


def _read_parts(path: Path, stamps: set[tuple[str, int, int, int]]) -> Any:
    try:
        table = ParquetFolder(path).frame()
    finally:
        if _stamps(path) != stamps:
            raise Error(f"{path}: this was replaced or removed after the fit was loaded. Load the fit again.")
    return table
