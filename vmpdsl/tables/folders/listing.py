"""Which of a folder's files hold its table."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from pathlib import Path

from vmpdsl.errors import Error, counted

_MAGIC = b"PAR1"
_PARQUET = re.compile(r"\.(parquet|parq|pq)(\.(gz|gzip|snappy|zst|zstd|bz2|xz|lz4|br|zip))?$", re.I)
_SPARE = re.compile(r"(~|\.(tmp|temp|bak|old|orig|part|partial|inprogress|crdownload|_copying_))$", re.I)
_OTHER_TABLE = re.compile(r"\.(csv|tsv|xlsx?|feather|arrow|orc|avro|dta|sav|sas7bdat|xpt)(\.(gz|zip))?$", re.I)


def parquet_files(folder: Path) -> tuple[list[Path], list[str]]:
    """The files, known by their first bytes whatever their suffix, and warnings about what was left out."""
    files, left_out = [], []
    try:
        for path in _visible(folder, set()):
            with path.open("rb") as file:
                is_parquet = file.read(len(_MAGIC)) == _MAGIC
            if is_parquet and not _SPARE.search(path.name):
                files.append(path)
            elif _PARQUET.search(path.name):
                raise Error(f"{path}: this is empty, packed or not a Parquet file. Remove it, or write it again.")
            elif is_parquet or _OTHER_TABLE.search(path.name):
                left_out.append(path.relative_to(folder))
        notes = list(_delta_warning(folder))
    except OSError as error:
        raise Error(f"{error.filename}: cannot be read: {error.strerror}. Move it out of {folder}.") from None
    if not files:
        raise Error(f"{folder}: this folder has no Parquet files. Name a file, or a folder of .parquet files.")
    if left_out:
        notes.append(
            f"{folder}: left out {counted(len(left_out), 'file')}, such as '{left_out[0]}', since only finished Parquet"
            " files are read from a folder. If those rows belong, save them as .parquet files."
        )
    return files, notes


def _visible(folder: Path, seen: set[Path]) -> Iterator[Path]:
    """Writers keep their bookkeeping under names that start with . or _, though `_key=value` is a partition."""
    seen.add(folder.resolve())
    results = _results_in(folder)
    for path in sorted(folder.iterdir()):
        is_hidden = path.name.startswith((".", "_", "~$")) and not (re.match(r"_.*=", path.name) and path.is_dir())
        if is_hidden or path.name in results:
            continue
        if path.is_dir():
            if path.resolve() not in seen:
                yield from _visible(path, seen)
        elif path.is_file() or _PARQUET.search(path.name):  # a broken link is then reported
            yield path


def _results_in(folder: Path) -> set[str]:
    """The files of a fit or prediction that was saved among the data."""
    try:
        summary = json.loads((folder / "summary.json").read_bytes())
        return set(summary["files"]) if "format" in summary and "observations" in summary else set()
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return set()


def _delta_warning(folder: Path) -> Iterator[str]:
    if any(b'{"remove"' in log.read_bytes() for log in folder.glob("_delta_log/*.json")):
        yield (
            f"{folder}: this Delta table's log marks some files as removed, and any that are still there were read with"
            " the rest. Vacuum the table, or export its current rows."
        )
