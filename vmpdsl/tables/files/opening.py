"""Opens a path, a file object or standard input, and finds out from its bytes what kind of table it is."""

from __future__ import annotations

import io
import os
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from vmpdsl import limits
from vmpdsl.errors import Error
from vmpdsl.tables.files.delimited import read_delimited
from vmpdsl.tables.files.packed import ZIP, unpacked
from vmpdsl.tables.files.parquet import read_parquet
from vmpdsl.tables.files.typed import read_typed
from vmpdsl.tables.headers import Reading, Wanted
from vmpdsl.tables.table import Table

_CHUNK = 1 << 24
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or a password-protected Excel workbook",
    b"%PDF": "a PDF",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"RDX": "an R workspace",
    b"X\n\x00\x00": "an R object",
    b"MATLAB 5.0 MAT": "a MATLAB file",
    b"MATLAB 7.3 MAT": "a MATLAB file",
    b"\x93NUMPY": "a NumPy array",
    b"SQLite format 3\x00": "an SQLite database",
    b"**COMPRESSED**": "a SAS CPORT file",
    b"\x89HDF": "an HDF5 file",
}


def is_file(data: Any) -> bool:
    """Whether it is a path or an open file."""
    return isinstance(data, str | os.PathLike) or callable(getattr(data, "read", None))


def read_table(source: Any, wanted: Wanted, reading: Reading) -> Table:
    if isinstance(source, str | os.PathLike):
        name = "standard input" if str(source) == "-" else str(Path(source))
        raw = _from_path(Path(source), name)
    else:
        name = own if isinstance(own := getattr(source, "name", None), str) and own else "the file"
        raw, is_text = _from_object(source, name)
        reading = replace(reading, encoding="utf-8") if is_text else reading
    raw, name = unpacked(raw, name)
    if raw.startswith(ZIP):
        from vmpdsl.tables.files.workbook import read_workbook

        return read_workbook(raw, name, wanted, reading)
    if reading.sheet is not None:
        raise Error(f"{name}: this is not an xlsx workbook, so it has no sheets. Leave out --sheet.")
    if raw.startswith(b"PAR1"):
        return read_parquet(raw, name)
    for magic, kind in _OTHER_FORMATS.items():
        if raw.startswith(magic):
            raise Error(f"{name}: this is {kind}, which cannot be read. Save the table as CSV, xlsx or Parquet.")
    return read_typed(raw, name, wanted) or read_delimited(raw, name, wanted, reading)


def _too_large(name: str) -> Error:
    return Error(
        f"{name}: this is larger than the limit of {limits.FILE_BYTES / 1e9:g} GB for one file. Split it into a folder"
        " of Parquet files."
    )


def _from_path(path: Path, name: str) -> bytes:
    try:
        if path.is_file():
            if path.stat().st_size > limits.FILE_BYTES:
                raise _too_large(name)
            return path.read_bytes()
        with sys.stdin.buffer if str(path) == "-" else path.open("rb") as stream:
            return _drained(stream, name)[0]
    except (OSError, ValueError) as error:
        raise Error(f"{name}: cannot be read: {getattr(error, 'strerror', error)}. Check the path.") from None


def _from_object(stream: Any, name: str) -> tuple[bytes, bool]:
    """It stays open, and is put back where it was if it can be, so that it may be read again."""
    start = None
    with suppress(AttributeError, OSError, ValueError):
        start = stream.tell()
    try:
        return _drained(stream, name)
    except (OSError, EOFError, ValueError) as error:
        raise Error(f"{name}: cannot be read ({error}). Give its path, or open it with mode 'rb'.") from None
    finally:
        with suppress(AttributeError, OSError, ValueError, TypeError):
            stream.seek(start)


def _drained(stream: Any, name: str) -> tuple[bytes, bool]:
    """The rest of a stream, and whether it was text, which is then in UTF-8."""
    buffer, is_text = io.BytesIO(), False
    while chunk := stream.read(_CHUNK):
        is_text = isinstance(chunk, str)
        buffer.write(chunk := chunk.encode() if is_text else chunk)
        is_endless = len(chunk) == _CHUNK and not chunk.strip(b"\0")  # zeros alone may have no end
        if buffer.tell() > limits.FILE_BYTES or is_endless:
            raise _too_large(name)
    return buffer.getvalue(), is_text
