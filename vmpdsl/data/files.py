"""Opens a file or standard input, and finds out from its bytes what kind of table it is."""

from __future__ import annotations

import gzip
import io
import sys
import zlib
from pathlib import Path

from vmpdsl import limits
from vmpdsl.data.delimited import read_delimited
from vmpdsl.data.headers import Reading, Wanted
from vmpdsl.data.parquet import read_parquet
from vmpdsl.data.tables import Table
from vmpdsl.errors import Error

_CHUNK = 1 << 24
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or a password-protected Excel workbook",
    b"%PDF": "a PDF",
    b"BZh9": "compressed with bzip2",
    b"\xfd7zXZ": "compressed with xz",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"RDX": "an R workspace",
    b"X\n\x00\x00": "an R object",
    b"$FL2": "an SPSS file",
    b"<stata_dta>": "a Stata file",
    b"ARROW1": "an Arrow file",
    b"\x89HDF": "an HDF5 file",
}


def read_table(path: Path, wanted: Wanted, reading: Reading) -> Table:
    name = "standard input" if str(path) == "-" else str(path)
    raw = _bytes(path, name)
    if raw.startswith(b"\x1f\x8b"):
        raw = _gunzipped(raw, name)
    if raw.startswith(b"PK\x03\x04"):
        from vmpdsl.data.workbook import read_workbook

        return read_workbook(raw, name, wanted, reading)
    if reading.sheet is not None:
        raise Error(f"{name}: this is not an xlsx workbook, so it has no sheets. Leave out --sheet.")
    if raw.startswith(b"PAR1"):
        return read_parquet(raw, name)
    for magic, kind in _OTHER_FORMATS.items():
        if raw.startswith(magic):
            raise Error(f"{name}: this is {kind}, which cannot be read. Save the table as CSV, xlsx or Parquet.")
    return read_delimited(raw, name, wanted, reading)


def _bytes(path: Path, name: str) -> bytes:
    too_large = (
        f"{name}: this is larger than the limit of {limits.FILE_BYTES / 1e9:g} GB for one file. Split it into a folder"
        " of Parquet files."
    )
    try:
        if path.is_file():
            if path.stat().st_size > limits.FILE_BYTES:
                raise Error(too_large)
            return path.read_bytes()
        with sys.stdin.buffer if str(path) == "-" else path.open("rb") as stream:
            buffer = io.BytesIO()
            while chunk := stream.read(_CHUNK):
                buffer.write(chunk)
                if buffer.tell() > limits.FILE_BYTES or not chunk.strip(b"\0"):  # zeros alone may have no end
                    raise Error(too_large)
            return buffer.getvalue()
    except (OSError, ValueError) as error:
        raise Error(f"{name}: cannot be read: {getattr(error, 'strerror', error)}. Check the path.") from None


def _gunzipped(raw: bytes, name: str) -> bytes:
    allowed, buffer = limits.expanded(len(raw)), io.BytesIO()
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(raw)) as stream:
            while buffer.write(stream.read(_CHUNK)):
                if buffer.tell() > allowed:
                    raise Error(
                        f"{name}: this expands past the limit of {allowed / 1e6:,.0f} MB for its size. If it is sound,"
                        " unpack it first."
                    )
    except (OSError, EOFError, zlib.error) as error:
        cause = "it ends too early" if isinstance(error, EOFError) else error
        raise Error(f"{name}: the gzip file is damaged ({cause}). Copy or compress it again.") from None
    return buffer.getvalue()
