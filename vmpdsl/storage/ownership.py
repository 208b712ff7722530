"""Which files in a folder are earlier results, and so may be replaced.

They are those that its summary lists, for as long as they have the checksum given there. All others are the user's.
"""

from __future__ import annotations

import json
import os
import re
import zlib
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from vmpdsl.errors import Error, counted
from vmpdsl.tables.folders.listing import parquet_files

SUMMARY, ARCHIVE, REPORT = "summary.json", "fit.npz", "report.html"
ANSWERS = ("variance", "parameters", "tests", "outliers", "classes")  # the tables that are neither functions nor fits
RESULT = re.compile(
    rf"(mean|effects|fitted|curves|contrast|{'|'.join(ANSWERS)}|(scores|eigenfunctions)(_\w+)?)\.(csv|parquet)"
    r"|summary\.json|fit\.npz|report\.html"
)
OVERWRITE = "--overwrite (overwrite=True in Python)"
_BLOCK = 1 << 20


@dataclass(frozen=True)
class Destination:
    """A folder for results."""

    folder: Path
    overwrite: bool = False  # whether the user's files may be replaced
    inputs: tuple[Path, ...] = ()  # which never are

    def check(self, names: Collection[str]) -> None:
        """Refuses unless these files can be written, and the earlier results' others removed, with no loss."""
        earlier, foreign = earlier_files(self.folder), []
        for name in sorted({*names, *earlier}):
            if not os.path.lexists(path := self.folder / name):
                continue
            if is_among(path, self.inputs):
                raise Error(f"{path}: the results would take the place of these data. Name another folder.")
            if path.is_dir() and name not in earlier:
                raise Error(
                    f"{path}: this is a folder of yours, and a result has its name. Move it, or name another place."
                )
            if not self.overwrite and (name not in earlier or (earlier[name] and earlier[name] != _checksum(path))):
                foreign.append(name)
        if foreign:
            first, *others = foreign
            cause = "this was changed after a fit wrote it" if first in earlier else "no earlier fit wrote this file"
            more = f", like {counted(len(others), 'other')} there ({', '.join(others)})" if others else ""
            raise Error(
                f"{self.folder / first}: {cause}, and it would be lost{more}. Move it, name another folder, or give"
                f" {OVERWRITE}."
            )


def earlier_files(folder: Path) -> dict[str, str | None]:
    """Those that an earlier fit or prediction says it wrote here, each with its checksum if it has one."""
    try:
        summary = json.loads((folder / SUMMARY).read_bytes())
        if not (isinstance(summary["format"], int) and "observations" in summary):
            return {}
        checksums = summary.get("checksums", {})
        return {name: checksums.get(name) for name in [*summary["files"], SUMMARY] if RESULT.fullmatch(name)}
    except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError):
        return {}


def listing(folder: Path) -> dict[str, Any]:
    """What a summary says of the files beside it. Nobody edits the archive, and a damaged one is to be replaced."""
    names = sorted(os.listdir(folder))
    return {"files": names, "checksums": {name: _checksum(folder / name) for name in names if name != ARCHIVE}}


def _checksum(path: Path) -> str:
    """The CRC-32 of a file, or of all the files in a folder."""
    value = 0
    for own in filter(Path.is_file, [path, *sorted(path.rglob("*"))]):
        with own.open("rb") as file:
            while block := file.read(_BLOCK):
                value = zlib.crc32(block, value)
    return f"{value:08x}"


def input_files(data: Any) -> tuple[Path, ...]:
    """The files that data are read from, whether they are given as a path, a folder, an open file or a pipe."""
    name = getattr(data, "name", None) if hasattr(type(data), "read") else data
    if not isinstance(name, str | os.PathLike):
        return ()
    path = Path("/dev/stdin" if str(name) in ("-", "<stdin>") else name)
    if os.path.isdir(path):
        return tuple(file.resolve() for file in parquet_files(path)[0])
    return (path.resolve(),) if os.path.isfile(path) else ()


def is_among(path: Path, inputs: Collection[Path]) -> bool:
    """Whether a file, or any in a folder, is one of the inputs under any name."""
    return not _identities(inputs).isdisjoint(_identities([path, *path.rglob("*")]))


def _identities(paths: Collection[Path]) -> set[tuple[int, int]]:
    return {(found.st_dev, found.st_ino) for found in map(os.stat, filter(os.path.exists, paths))}
