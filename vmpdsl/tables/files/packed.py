"""Unpacks a compressed file or a zip of one table, within the limit on expansion."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import Any

from vmpdsl import limits
from vmpdsl.errors import Error

ZIP = b"PK\x03\x04"
_CHUNK = 1 << 24
_STREAMS: dict[bytes, tuple[str, Callable[[Any], Any]]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"\xfd7zXZ\x00": ("xz", lzma.open),
    **{b"BZh%d1AY&SY" % level: ("bzip2", bz2.open) for level in range(1, 10)},
}
_TABLES = (".csv", ".tsv", ".xlsx", ".parquet", ".feather", ".dta", ".sav", ".sas7bdat", ".xpt")
# RuntimeError is how zipfile asks for a password, or declines a method of compression.
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def unpacked(raw: bytes, name: str) -> tuple[bytes, str]:
    """The table's own bytes and name. A workbook is a zip too, and is left as it is."""
    kind, opener = next((found for magic, found in _STREAMS.items() if raw.startswith(magic)), ("zip", None))
    try:
        if opener is not None:
            with opener(io.BytesIO(raw)) as stream:
                return _expanded(stream, len(raw), name), name
        if raw.startswith(ZIP):
            with zipfile.ZipFile(io.BytesIO(raw)) as archive:
                if (member := _member(archive.namelist(), name)) is not None:
                    with archive.open(member) as stream:
                        return _expanded(stream, len(raw), name), f"{name}, {member}"
    except _DAMAGE as error:
        cause = "it ends too early" if isinstance(error, EOFError) else error
        what = "zip file or xlsx workbook" if kind == "zip" else f"{kind} file"
        raise Error(f"{name}: the {what} is damaged or locked ({cause}). Copy or save it again.") from None
    return raw, name


def _member(names: list[str], name: str) -> str | None:
    """The one table in a zip, beside any notes and hidden files; None in a workbook."""
    if "[Content_Types].xml" in names:
        return None
    if "mimetype" in names and "content.xml" in names:
        raise Error(f"{name}: this is an OpenDocument file, which cannot be read. Save the table as CSV or xlsx.")
    files = [own for own in names if not own.endswith("/") and not any(map(_is_hidden, PurePosixPath(own).parts))]
    files = [own for own in files if own.lower().endswith(_TABLES)] or files
    if len(files) != 1:
        listed = f"several files ({', '.join(files[:6])})" if files else "no file"
        raise Error(f"{name}: this zip holds {listed}. Unpack it, and name the one with the data.")
    return files[0]


def _is_hidden(part: str) -> bool:
    return part.startswith(".") or part == "__MACOSX"


def _expanded(stream: Any, size: int, name: str) -> bytes:
    allowed, buffer = limits.expanded(size), io.BytesIO()
    while buffer.write(stream.read(_CHUNK)):
        if buffer.tell() > allowed:
            raise Error(
                f"{name}: this expands past the limit of {allowed / 1e6:,.0f} MB for its size. If it is sound, unpack"
                " it first."
            )
    return buffer.getvalue()
