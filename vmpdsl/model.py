"""A compiled model, and the two ways to get one."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vmpdsl import arguments, library
from vmpdsl.compiler.driver import Stages
from vmpdsl.errors import Error, FitWarning, suggest
from vmpdsl.fit import Fit
from vmpdsl.fitting.driver import fit, held_out
from vmpdsl.fitting.request import Compiler, Request
from vmpdsl.intake.dataset import Dataset
from vmpdsl.intake.snapshot import snapshot
from vmpdsl.language.source import Source
from vmpdsl.selection.validation import CrossValidation, cross_validate
from vmpdsl.storage.ownership import input_files
from vmpdsl.vmp.algorithm import MAX_PLAIN_SWEEPS, MAX_SWEEPS, TOLERANCE, Options, Progress
from vmpdsl.vmp.stepping import Stepper

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = ("text", "markdown", "latex", "html")
_FOLD_TOLERANCE = 1e-3  # of the ELBO. Means within 0.05 sd move a held-out score far less than its standard error


def load(model: str | os.PathLike[str], /, **constants: float) -> Model:
    """A library model by name, or a .vmp file. Keywords set constants, as in `L=4`."""
    return Model(library.find(model), constants)


def compile(text: str, /, **constants: float) -> Model:
    """A model from a spec's text. Keywords set constants, as in `L=4`."""
    if not isinstance(text, str):
        raise Error(f"vmpdsl.compile takes a spec's text, not a {type(text).__name__}. For a file, use vmpdsl.load.")
    return Model(Source("<spec>", text), constants)


class Model:
    """Made by `load` or `compile`."""

    def __init__(self, source: Source, constants: Mapping[str, float]) -> None:
        self._compile = Compiler(source, constants)
        self._stages = self._compile({})

    @property
    def columns(self) -> tuple[str, ...]:
        """The spec's names for the data that it reads."""
        return self._stages.desugared.columns

    def fit(
        self,
        data: Any,
        *,
        id: Any = None,
        time: Any = None,
        value: Any = None,
        columns: Mapping[str, Any] | None = None,
        wide: bool = False,
        seed: int | None = 0,
        plain: bool = False,
        max_sweeps: int | None = None,
        tol: float | None = None,
        starts: int = 1,
        share: float | None = None,
        intervals: str = "calibrated",
        simultaneous: bool = False,
        checkpoint: str | os.PathLike[str] | None = None,
        workers: int | None = None,
        progress: Progress | None = None,
        **reading: Any,
    ) -> Fit:
        """Fits a data frame, a dict of columns, a file, a matrix with a row for each curve, or a list of curves.

        `id` and `value` name one column or a list of them, and `time` a column, or else holds the times.
        `columns` maps the spec's other data to columns. With `wide`, the times are the headers.
        `plain` runs the paper's sweeps with no acceleration. Sweeps stop when the ELBO is estimated
        to be within `tol` of its optimum; `progress(sweep, estimate)` is called after each.
        `share` chooses an unset L by the variance explained. `intervals` may be "mean-field", and
        `simultaneous` adds bands for whole functions. `workers` is the number of threads for a large table.
        `sheet`, `delimiter`, `decimal`, `encoding` and `dates` settle how a file is read. `missing` lists more
        codes for a missing value, and `levels` maps a categorical column to its levels, the reference first.
        With `transposed`, each column is a curve.
        """
        sweeps = (MAX_PLAIN_SWEEPS if plain else MAX_SWEEPS) if max_sweeps is None else max_sweeps
        options = Options(
            plain=plain,
            seed=arguments.whole(seed or 0, "the seed", 0),
            max_sweeps=arguments.whole(sweeps, "the number of sweeps", 1),
            tol=arguments.tolerance(TOLERANCE if tol is None else tol),
            progress=progress,
        )
        request = Request(
            roles=arguments.roles(id, time, value, columns),
            wide=wide,
            reading=arguments.reading(reading),
            options=options,
            starts=arguments.whole(starts, "the number of starts", 1),
            share=arguments.share(share),
            calibrated=arguments.word(intervals, "the kind of interval", ("calibrated", "mean-field")) == "calibrated",
            simultaneous=simultaneous,
            checkpoint=None if checkpoint is None else Path(checkpoint),
            workers=None if workers is None else arguments.whole(workers, "the number of workers", 1),
            is_default_tol=tol is None,
        )
        inputs = input_files(data)
        record, curves = fit(self._compile, data, request)
        result = Fit(record, inputs, None if curves.units is None else curves)
        for warning in result.warnings:
            warnings.warn(warning, FitWarning, stacklevel=2)
        return result

    def _dataset(
        self,
        data: Any,
        id: Any = None,
        time: Any = None,
        value: Any = None,
        columns: Any = None,
        wide: bool = False,
        **reading: Any,
    ) -> Dataset:
        spec, roles = self._stages.desugared, arguments.roles(id, time, value, columns)
        table, shape = snapshot(spec, data, roles, wide, arguments.reading(reading))
        return shape.dataset(spec, table)

    def cross_validate(self, data: Any, *, folds: int = 5, seed: int = 0, **naming: Any) -> CrossValidation:
        """The log density of each value when its fold is held out. The data are named as for `fit`."""
        request = Request(options=Options(seed=arguments.whole(seed, "the seed", 0), tol=_FOLD_TOLERANCE))
        data, folds = self._dataset(data, **naming), arguments.whole(folds, "the number of folds", 2)
        return cross_validate(self._stages.schedule, data, partial(held_out, self._compile, request), folds, seed)

    def steps(self, data: Any, *, seed: int = 0, **naming: Any) -> Stepper:
        """The updates of a plain fit, one at a time. The data are named as for `fit`; an unset L is 3."""
        return self._stepper(data, seed, naming)[1]

    def _stepper(self, data: Any, seed: int, naming: Mapping[str, Any]) -> tuple[Stages, Stepper]:
        data = self._dataset(data, **naming)
        stages = self._compile.for_data(data)({})
        return stages, Stepper(stages, data, arguments.whole(seed or 0, "the seed", 0))

    def explain(self, format: str = "text", *, data: Any = None, **naming: Any) -> str:
        """The model's derivation."""
        from vmpdsl.teaching.explanation import explanation

        if format not in _FORMATS:
            remedy = suggest(str(format), _FORMATS, "Choose text, markdown, latex or html.")
            raise Error(f"there is no format '{format}'. {remedy}")
        if data is None and any(naming.values()):
            raise Error("columns are named, but there are no data to step through. Give the data too, with --data.")
        stages, stepper = (self._stages, None) if data is None else self._stepper(data, 0, naming)
        return explanation(stages, format, stepper)

    def graph(self, path: str | os.PathLike[str] | None = None, *, overwrite: bool = False) -> Figure | None:
        """The factor graph: as a matplotlib figure, or written to a .svg, .png, .pdf or .dot file.

        A file that is not an earlier graph is replaced only with `overwrite`.
        """
        from vmpdsl.report.graph import graph_figure, write_graph

        if path is None:
            return graph_figure(self._stages)
        write_graph(self._stages, Path(path), overwrite)
        return None

    def _repr_html_(self) -> str:
        from vmpdsl.report.notebook import model_html

        return model_html(self._stages)

    def __repr__(self) -> str:
        return str(self._stages.completed)
