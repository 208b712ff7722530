"""Reads the files of Stata, SAS and SPSS, and Feather files."""

from __future__ import annotations

import io
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from vmpdsl.errors import Error
from vmpdsl.tables.headers import Wanted
from vmpdsl.tables.table import Table

_XPORT_ZERO = 16.0**-65  # what pandas makes of a zero in IBM's floating point


def _stata(raw: bytes, wanted: Wanted) -> pd.DataFrame:
    frame = pd.read_stata(io.BytesIO(raw), convert_categoricals=False)
    for name in filter(wanted.takes_labels, frame.columns):
        try:
            worded = pd.read_stata(io.BytesIO(raw), columns=[name], order_categoricals=True)[name]
        except ValueError:  # two codes have one label
            continue
        if isinstance(worded.dtype, pd.CategoricalDtype):
            frame[name] = _labelled(frame[name], dict(zip(frame[name], worded, strict=True)))
    return frame


def _spss(raw: bytes, wanted: Wanted) -> pd.DataFrame:
    frame, about = _pyreadstat("an SPSS file").read_sav(io.BytesIO(raw))
    for name in filter(wanted.takes_labels, about.variable_value_labels):
        frame[name] = _labelled(frame[name], about.variable_value_labels[name])
    return frame


def _labelled(codes: pd.Series, labels: Mapping[Any, Any]) -> pd.Series:
    """As levels in the order of their codes, if every code has a label of its own."""
    used = sorted(codes.dropna().unique())
    words = [labels.get(code) for code in used]
    if len(set(words)) < len(words) or not all(isinstance(word, str) for word in words):
        return codes
    return pd.Series(pd.Categorical(codes, used, ordered=True).rename_categories(words), codes.index)


def _sas(raw: bytes, wanted: Wanted) -> pd.DataFrame:
    return _decoded(pd.read_sas(io.BytesIO(raw), format="sas7bdat", encoding=None))


def _xport(raw: bytes, wanted: Wanted) -> pd.DataFrame:
    with pd.read_sas(io.BytesIO(raw), format="xport", encoding=None, iterator=True) as reader:
        # pandas takes blanks in the last rows for padding, and loses those rows. Padding is under 80 bytes.
        body, width = raw[reader.record_start :], reader.record_length
        reader.nobs = min(-(-max(len(body.rstrip(b" ")), len(body) - 79) // width), len(body) // width)
        frame = reader.read()
    for name in frame.select_dtypes("number"):
        frame[name] = frame[name].mask(np.abs(frame[name]) == _XPORT_ZERO, 0.0)
    return _decoded(frame)


def _long_xport(raw: bytes, wanted: Wanted) -> pd.DataFrame:
    return _pyreadstat("a SAS transport file of version 8").read_xport(io.BytesIO(raw))[0]


def _decoded(frame: pd.DataFrame) -> pd.DataFrame:
    """SAS's text is UTF-8 or, in older files, Western."""

    def text(cell: Any) -> Any:
        try:
            return cell.decode() if isinstance(cell, bytes) else cell
        except UnicodeDecodeError:
            return cell.decode("cp1252", errors="replace")

    for name in [name for name, dtype in frame.dtypes.items() if dtype.kind == "O"]:
        frame[name] = frame[name].map(text)
    return frame


def _feather(raw: bytes, wanted: Wanted) -> pd.DataFrame:
    frame = pd.read_feather(io.BytesIO(raw))
    return frame.reset_index(drop=not any(frame.index.names))


def _pyreadstat(kind: str) -> Any:
    try:
        import pyreadstat
    except ImportError:
        raise Error(
            f"this is {kind}, which needs pyreadstat. Install it with: pip install 'vmpdsl[spss]'. Or save the table as"
            " CSV."
        ) from None
    return pyreadstat


# By how each opens. Stata's older files open with their version, their byte order and a 1.
_FORMATS: dict[bytes, tuple[str, Callable[[bytes, Wanted], pd.DataFrame]]] = {
    rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01": ("Stata", _stata),
    rb"\$FL[23]@\(#\)": ("SPSS", _spss),
    rb"\x00{12}\xc2\xea\x81\x60": ("SAS", _sas),
    rb"HEADER RECORD\*{7}LIBRARY ": ("SAS transport", _xport),
    rb"HEADER RECORD\*{7}LIBV8 ": ("SAS transport", _long_xport),
    rb"ARROW1\x00\x00|FEA1\x00": ("Feather", _feather),
}


def read_typed(raw: bytes, name: str, wanted: Wanted) -> Table | None:
    """None if the file is of none of these kinds."""
    for opening, (kind, read) in _FORMATS.items():
        if re.match(opening, raw):
            try:
                frame = read(raw, wanted)
            except Error as error:
                raise Error(f"{name}: {error}") from None
            except MemoryError:
                raise
            except Exception as error:  # each reader fails in its own ways on a damaged file
                cause = str(error) or type(error).__name__
                raise Error(f"{name}: the {kind} file is damaged or empty ({cause}). Copy or write it again.") from None
            return Table(frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), name)
    return None
