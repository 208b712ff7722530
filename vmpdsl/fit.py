"""A fitted model, and how it is saved and opened."""

from __future__ import annotations

import json
import os
import warnings
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from vmpdsl import arguments
from vmpdsl.arrays import Floats
from vmpdsl.compiler.driver import Stages, compile_source
from vmpdsl.errors import Error, FitWarning
from vmpdsl.language.source import Source
from vmpdsl.results import archive, outputs
from vmpdsl.results.curve_sets import Split
from vmpdsl.results.curves import Z95
from vmpdsl.results.draws import draws
from vmpdsl.results.folder import SUMMARY, recover, replace_results
from vmpdsl.results.parameters import Parameter
from vmpdsl.results.prediction import Prediction, predict
from vmpdsl.results.record import Computed, Record

if TYPE_CHECKING:
    from vmpdsl.report.plots import Plots

ARCHIVE = "fit.npz"


class Term:
    """One FPC term, orthogonalized: a score variable and the functions that it multiplies."""

    def __init__(self, record: Record, info: Mapping[str, Any]) -> None:
        self._record = record
        self.name: str = info["scores"]
        self.eigenvalues: Floats = info["eigenvalues"]
        self.score_variances: Floats = info["score_variances"]
        self.explained: Floats = self.eigenvalues / (self.eigenvalues.sum() or 1.0)
        self.collapsed: Floats = info["collapsed"]

    @property
    def eigenvalue_intervals(self) -> Floats:
        """95% limits, (L, 2), symmetric on the log scale. A collapsed component's are 0 and itself."""
        sd = np.linalg.norm(self._record[f"eigenvalue root {self.name}"], axis=1)
        factor = np.exp(np.minimum(Z95 * sd / np.maximum(self.eigenvalues, 1e-300), 30))
        return self.eigenvalues[:, None] * np.where(
            self.collapsed[:, None], [0, 1], np.column_stack([1 / factor, factor])
        )

    @property
    def eigenfunctions(self) -> pd.DataFrame:
        return self._record[f"eigenfunctions {self.name}"]["table"]

    @property
    def scores(self) -> pd.DataFrame:
        return self._record[f"scores {self.name}"][0]

    @property
    def score_covariances(self) -> Floats:
        """The posterior covariance matrix of each row of `scores`: (curves, L, L)."""
        if (covariances := self._record[f"scores {self.name}"][1]) is None:
            raise Error(
                "a fit saved from a cluster keeps the scores' sds, not their covariances. Use the table's sd columns."
            )
        return covariances

    def __repr__(self) -> str:
        return f"<Term {self.name}: explained {', '.join(f'{share:.1%}' for share in self.explained)}>"


class Fit:
    """Tables are built when first read, and are None if the model has no use for them.

    `eigenfunctions`, `scores`, `eigenvalues` and `explained` are those of the first of `terms`.
    """

    def __init__(self, record: Record) -> None:
        self._record = record
        self._info = info = record["info"]
        self.terms = [Term(record, term) for term in info["terms"]]
        self.elbo: Floats = info["elbo"]
        self.converged: bool = info["converged"]
        self.sweeps = len(self.elbo)
        self.constants: dict[str, float] = info["constants"]
        self.observations: int = info["observations"]
        self.dropped_rows: int = info["dropped_rows"]
        self.warnings: list[str] = info["warnings"]
        self.choice: dict[str, Any] = info["choice"]  # the evidence for each constant that was chosen from the data

    @property
    def mean(self) -> pd.DataFrame | None:
        return self._record["mean"]["table"]

    @property
    def effects(self) -> pd.DataFrame | None:
        return self._record["effects"]["table"]

    @property
    def fitted(self) -> pd.DataFrame:
        return self._record["fitted"]

    @cached_property
    def posterior(self) -> dict[str, Parameter]:
        return {
            name: Parameter(own["mean"], own["sd"], own["labels"]) for name, own in self._record["parameters"].items()
        }

    @property
    def eigenfunctions(self) -> pd.DataFrame | None:
        return self.terms[0].eigenfunctions if self.terms else None

    @property
    def scores(self) -> pd.DataFrame | None:
        return self.terms[0].scores if self.terms else None

    @property
    def eigenvalues(self) -> Floats:
        return self.terms[0].eigenvalues if self.terms else np.zeros(0)

    @property
    def score_variances(self) -> Floats:
        return self.terms[0].score_variances if self.terms else np.zeros(0)

    @property
    def explained(self) -> Floats:
        return self.terms[0].explained if self.terms else np.zeros(0)

    @cached_property
    def _stages(self) -> Stages:
        model = self._info["model"]
        return compile_source(Source(model["name"], model["text"]), model["settings"])

    def predict(
        self,
        data: Any,
        *,
        id: Any = None,
        time: Any = None,
        value: Any = None,
        columns: Mapping[str, Any] | None = None,
        wide: bool | None = None,
        **reading: Any,
    ) -> Prediction:
        """Scores new curves without refitting. A row with a missing value asks for the curve at that time.

        The columns are named as for the fit, unless they are named here.
        """
        prediction = predict(
            self._record,
            self._stages,
            data,
            arguments.roles(id, time, value, columns),
            wide,
            arguments.reading(reading),
        )
        for warning in prediction.warnings:
            warnings.warn(warning, FitWarning, stacklevel=2)
        return prediction

    def draws(self, count: int = 1000, seed: int = 0) -> dict[str, Floats]:
        """Joint draws, on the first axis: of each global parameter, of the eigenvalues, and of the `value`
        column of `mean`, `effects` and `eigenfunctions`."""
        return draws(
            self._record, arguments.whole(count, "the number of draws", 1), arguments.whole(seed, "the seed", 0)
        )

    def to_arviz(self, draws: int = 1000, seed: int = 0) -> Any:
        """The draws as ArviZ's posterior group, with labelled dimensions."""
        from vmpdsl.ecosystem.arviz import inference_data

        return inference_data(self, draws, seed)

    @property
    def plot(self) -> Plots:
        from vmpdsl.report.plots import Plots

        return Plots(self)

    def save(self, folder: str | os.PathLike[str], report: bool = True) -> None:
        """Writes the tables, the summary, the report and all that `load_fit` needs, over any earlier fit's."""
        replace_results(Path(folder), partial(self._write, report=report))

    def _write(self, folder: Path, report: bool) -> None:
        record = self._record
        tables = {"mean": self.mean, "effects": self.effects}
        tables |= {
            outputs.term_file("eigenfunctions", n, term.name): term.eigenfunctions for n, term in enumerate(self.terms)
        }
        by_curve = {"fitted": "fitted"} | {
            outputs.term_file("scores", n, term.name): f"scores {term.name}" for n, term in enumerate(self.terms)
        }
        keys, parts = record.names(), {}
        if isinstance(record, Computed) and isinstance(record.curves, Split) and record.curves.is_remote:
            record.curves.write_parquet(
                record.brief,
                folder,
                {f"{stem}.parquet": key.partition(" ")[2] or None for stem, key in by_curve.items()},
            )
            parts = {key: f"{stem}.parquet" for stem, key in by_curve.items()}
        else:
            tables |= {"fitted": self.fitted} | dict(
                zip(list(by_curve)[1:], (term.scores for term in self.terms), strict=True)
            )
        outputs.write_tables(folder, tables)
        archive.write(
            folder / ARCHIVE, {"record": {key: record[key] for key in keys if key not in parts}, "parts": parts}
        )
        if report:
            from vmpdsl.report.page import report_html

            (folder / "report.html").write_text(
                report_html(self, with_curves=not parts), encoding="utf-8", errors="xmlcharrefreplace"
            )
        outputs.write_summary(folder, self._summary())

    def _summary(self) -> dict[str, Any]:
        from vmpdsl.report.text import time_unit

        terms = [
            {
                "scores": t.name,
                "eigenvalues": t.eigenvalues,
                "score_variances": t.score_variances,
                "explained": t.explained,
            }
            | {"eigenvalue_intervals": t.eigenvalue_intervals, "collapsed": t.collapsed}
            for t in self.terms
        ]
        posterior = {
            name: {key: value for key, value in vars(own).items() if value is not None}
            for name, own in self.posterior.items()
        }
        shared = ("observations", "dropped_rows", "constants", "intervals", "warnings", "choice", "search")
        head = {"converged": self.converged, "sweeps": self.sweeps, "time_unit": time_unit(self)}
        return {
            **head,
            **{key: self._info[key] for key in shared},
            "terms": terms,
            "posterior": posterior,
            "elbo": self.elbo,
        }

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy, as joblib makes between processes, has the results and not the engine."""
        return _from_values, ({key: self._record[key] for key in self._record.names()},)

    def __repr__(self) -> str:
        from vmpdsl.report.text import describe

        return describe(self)

    def _repr_html_(self) -> str:
        from vmpdsl.report.page import notebook_html

        return notebook_html(self)


def _from_values(values: Mapping[str, Any]) -> Fit:
    return Fit(Record({key: partial(values.get, key) for key in values}))


def load_fit(folder: str | os.PathLike[str]) -> Fit:
    """Opens what `Fit.save` or `vmpdsl fit --out` wrote."""
    path = Path(folder)
    with suppress(OSError):
        recover(path)
    try:
        archive.check_format(json.loads((path / SUMMARY).read_bytes()).get("format"), path / SUMMARY)
    except OSError:
        raise Error(
            f"{path}: there is no saved fit here: it has no {SUMMARY}. Name the folder that --out or save wrote."
        ) from None
    except (ValueError, AttributeError, RecursionError):
        raise Error(f"{path / SUMMARY}: this is damaged. Restore it, or fit again.") from None
    if not (path / ARCHIVE).exists():
        raise Error(
            f"{path}: there is no saved fit here, or it is damaged: it has no {ARCHIVE}. Name the folder that --out or"
            " save wrote."
        )
    saved = archive.read(path / ARCHIVE)
    try:
        makers = {key: partial(saved["record"].get, key) for key in saved["record"]}
        makers |= {
            key: partial(_read_parts, path.absolute() / Path(name).name, key) for key, name in saved["parts"].items()
        }
        return Fit(Record(dict(makers)))
    except (KeyError, TypeError, AttributeError):
        raise Error(f"{path / ARCHIVE}: this is damaged, or is not a saved fit. Restore it, or fit again.") from None


def _read_parts(folder: Path, key: str) -> Any:
    from vmpdsl.partitions.cluster import read_folder

    table = read_folder(folder, lazily=False)
    return table if key == "fitted" else [table, None]
