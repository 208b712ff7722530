"""Finds the encoding of a text file."""

from __future__ import annotations

import codecs
import re

from vmpdsl.errors import Error
from vmpdsl.tables.headers import Wanted

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [*(f"cp125{n}" for n in (2, 0, 1, 3, 4, 5, 6, 7)), "cp932", "gb18030", "cp949", "cp950"]
_SAMPLE = 4_000_000


def as_utf8(raw: bytes, name: str, wanted: Wanted, encoding: str | None) -> tuple[bytes, tuple[str, ...]]:
    """The text with no byte-order mark, and a warning if its encoding had to be guessed."""
    notes: tuple[str, ...] = ()
    encoding = encoding or next((kind for mark, kind in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and raw[:200].count(0) > len(raw[:200]) // 10:  # a stray zero byte is damage
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        if encoding is None and not raw.isascii():
            try:
                raw.decode()
            except UnicodeDecodeError:
                encoding = _code_page(raw, wanted)
                notes = (f"{name} is not UTF-8, and was read as {encoding}. If any name looks wrong, give --encoding.",)
        raw = raw.decode(encoding).encode() if encoding else raw
    except LookupError:
        raise Error(
            f"there is no text encoding called '{encoding}'. Name one such as utf-8, utf-16 or cp1252."
        ) from None
    except UnicodeError:
        raise Error(
            f"{name}: this is not {encoding} text. Name its encoding with --encoding, or save it as UTF-8."
        ) from None
    if b"\0" in raw:
        raise Error(
            f"{name}: this is not text, or it is damaged: it has zero bytes. Save the table as CSV, xlsx or Parquet."
        )
    while raw.startswith(codecs.BOM_UTF8):
        raw = raw[3:]
    return raw.removesuffix(b"\x1a"), notes  # DOS's end of file


def _code_page(raw: bytes, wanted: Wanted) -> str:
    """One in which the wanted names appear; or Western if accents stand alone among letters; or the likeliest."""
    sample = b"\n".join(line for line in raw[:_SAMPLE].splitlines() if not line.isascii())[:20_000]
    names = [str(name) for name in (*wanted.ids, *wanted.others) if not str(name).isascii()]
    for page in _CODE_PAGES:
        if names and all(name in sample.decode(page, errors="replace") for name in names):
            return page
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
