"""Plain data in one file: a zip of NumPy arrays, and a JSON header that says how they nest. No pickle."""

from __future__ import annotations

import dataclasses
import datetime
import json
import math
import os
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from vmpdsl.bases.process import ProcessBasis
from vmpdsl.bases.smooth import Smooth, SmoothSurface
from vmpdsl.bases.splines import SplineBasis
from vmpdsl.bases.tensor import TensorBasis
from vmpdsl.binding.training import Measurements, Training
from vmpdsl.errors import Error
from vmpdsl.families.base import Density, restored
from vmpdsl.fragments.likelihood import Verdict
from vmpdsl.language.known import Applied, Column, Known
from vmpdsl.language.source import Source
from vmpdsl.posterior.calibration import ScoreChange
from vmpdsl.posterior.curves import Brief, ScoreTable
from vmpdsl.posterior.effects.covariance import Part
from vmpdsl.posterior.functions import Band, FunctionTable
from vmpdsl.posterior.lazy import Lacking, Lazy
from vmpdsl.posterior.orthogonal.carried import Blend
from vmpdsl.posterior.parameters import Estimate
from vmpdsl.posterior.projection import Projection
from vmpdsl.posterior.sources import VarianceSource
from vmpdsl.posterior.trajectories import Columns, Trajectories
from vmpdsl.posterior.variances.averaging import Mixture
from vmpdsl.posterior.variances.charts import Chart
from vmpdsl.posterior.variances.curves import Conditional
from vmpdsl.posterior.variances.sampling import Sample
from vmpdsl.posterior.variances.stretch import Stretch
from vmpdsl.results.record import Learned, Naming, Origin, Record, TermRecord
from vmpdsl.tables.times.clock import Clock
from vmpdsl.tables.times.zones import zone_name

FORMAT = 2
_HEADER = "header.json"
# The only classes that a file can name. Each is kept as its fields.
_KINDS = (Record, Origin, Naming, Source, Clock, TermRecord, FunctionTable, ScoreTable, Estimate, Blend, Learned)
_PARTS = (Training, Measurements, SplineBasis, ProcessBasis, TensorBasis, Brief, ScoreChange, Projection, Verdict)
_VARIANCES = (Mixture, Chart, Sample, Conditional, Stretch)
_ANSWERS = (Band, Smooth, SmoothSurface, Part, Lacking, Trajectories, Columns, Known, Column, Applied, VarianceSource)
_RECORDS = {kind.__name__: kind for kind in (*_KINDS, *_PARTS, *_VARIANCES, *_ANSWERS)}


class _Packer:
    """Every JSON object in the header is one tag and its content, so no name of the user's can pass for a tag."""

    def __init__(self) -> None:
        self.arrays: list[Any] = []
        self._numbers: dict[int, int] = {}  # by identity, so that a basis that functions share is kept once

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind not in "mM":
            value = value.item()
        if type(value) in _RECORDS.values():
            names = getattr(value, "_fields", None) or [field.name for field in dataclasses.fields(value)]
            fields = {name: getattr(value, name) for name in names}
            return {"record": self([type(value).__name__, fields])}
        match value:
            case Lazy():
                return {"lazy": self(list(value.within_reach()))}
            case Density():
                return {"density": self(value.saved())}
            case None | bool() | int() | str():
                return value
            case float():
                return value if math.isfinite(value) else {"float": str(value)}
            case list():
                return [self(item) for item in value]
            case tuple():
                return {"tuple": self(list(value))}
            case dict():
                return {"dict": [[self(key), self(item)] for key, item in value.items()]}
            case pd.DataFrame():
                return {"table": [[self(name), self._column(column)] for name, column in value.items()]}
            case np.ndarray() if value.dtype.kind != "O":
                if self._numbers.setdefault(id(value), len(self.arrays)) == len(self.arrays):
                    self.arrays.append(value)
                return {"array": self._numbers[id(value)]}
            case datetime.datetime():
                return {"datetime": value.isoformat()}
            case datetime.date():
                return {"date": value.isoformat()}
            case datetime.time():
                return {"time": value.isoformat()}
        return str(value)

    def _column(self, column: pd.Series) -> Any:
        if isinstance(column.dtype, pd.DatetimeTZDtype):
            return {"zoned": [self(column.dt.tz_convert(None).to_numpy()), zone_name(pd.DatetimeIndex(column))]}
        if isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
            return self(column.to_numpy())
        codes, labels = pd.factorize(column)
        is_kept = column.dtype.kind in "iufb" or str(column.dtype) in ("str", "string", "category")
        return {"labels": [self(codes), self(labels.tolist()), str(column.dtype) if is_kept else "object"]}


def _labelled(content: list[Any]) -> pd.Series:
    codes, labels, dtype = content  # a missing value's code is -1
    return pd.Series([*labels, None], dtype=object).iloc[codes].reset_index(drop=True).astype(dtype)


def _zoned(content: list[Any]) -> pd.Series:
    moments, zone = content
    return pd.Series(moments).dt.tz_localize("UTC").dt.tz_convert(zone)


_MAKERS: dict[str, Callable[[Any], Any]] = {
    "record": lambda content: _RECORDS[content[0]](**content[1]),
    "lazy": lambda values: Lazy.holding(*values),
    "density": restored,
    "float": float,
    "tuple": tuple,
    "dict": dict,
    "table": lambda pairs: pd.DataFrame(dict(pairs)),
    "labels": _labelled,
    "zoned": _zoned,
    "datetime": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
}


def _unpacked(value: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(value, list):
        return [_unpacked(item, archive) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag == "array":
        with archive.open(f"{int(content)}.npy") as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
            member.read()  # reaching the end checks the CRC
        return array
    return _MAKERS[tag](_unpacked(content, archive))


def write(path: Path, content: dict[str, Any]) -> None:
    packer = _Packer()
    header = json.dumps({"format": FORMAT, "content": packer(content)}, allow_nan=False)
    with path.open("wb") as file:
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr(zipfile.ZipInfo(_HEADER), header)
            for number, array in enumerate(packer.arrays):
                with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)
        file.flush()
        os.fsync(file.fileno())


def check_format(number: object, path: Path) -> None:
    if not isinstance(number, int) or number < 1:
        raise Error(
            f"{path}: this is damaged, or is not a saved fit: it has no format number. Restore it, or fit again."
        )
    if number > FORMAT:
        raise Error(f"{path}: this has format {number}, which is newer than this version's {FORMAT}. Upgrade vmpdsl.")


def read(path: Path) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(path) as archive:
            if any(member.compress_type != zipfile.ZIP_STORED for member in archive.infolist()):
                raise ValueError("it has been compressed")
            header = json.loads(archive.read(_HEADER))
            check_format(header.get("format"), path)
            return dict(_unpacked(header["content"], archive))
    except Error:
        raise
    except Exception as error:  # damage can surface in the zip, JSON, NumPy or pandas readers, each with its own errors
        raise Error(f"{path}: this is damaged, or is not a saved fit ({error}). Restore it, or fit again.") from None
