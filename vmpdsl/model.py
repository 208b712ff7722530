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
    """Compiles a model from the library, or from a file.

    Args:
        model: A library model's name, or the path of a `.vmp` file.
        **constants: Values for the spec's constants, as in `L=4`. They override any that the spec gives.

    Returns:
        The compiled model.

    Raises:
        Error: If the spec has a fault. The message gives its place, its cause and a remedy.

    Examples:
        >>> vmpdsl.load("fosr", L=2).columns
        ('y', 't', 'x')
    """
    return Model(library.find(model), constants)


def compile(text: str, /, **constants: float) -> Model:
    """Compiles a model from the text of a spec.

    Args:
        text: The spec.
        **constants: Values for the spec's constants, as in `L=4`. They override any that the spec gives.

    Returns:
        The compiled model.

    Raises:
        Error: If the spec has a fault. The message gives its place, its cause and a remedy.

    Examples:
        >>> model = vmpdsl.compile("y ~ Normal(m, 1); m ~ Normal(0, 1)")
        >>> round(model.fit({"y": [1.0, 2.0, 3.0]}).posterior["m"].mean, 3)
        1.5
    """
    if not isinstance(text, str):
        raise Error(f"vmpdsl.compile takes a spec's text, not a {type(text).__name__}. For a file, use vmpdsl.load.")
    return Model(Source("<spec>", text), constants)


class Model:
    """A compiled model, which `load` and `compile` make.

    It holds no data, so one model can be fitted to many tables. Printing it shows the spec with its defaults
    filled in, and a notebook shows it as mathematics beside its factor graph.

    Examples:
        >>> print(vmpdsl.compile("y ~ Normal(m, 1); m ~ Normal(0, 4)"))
        y ~ Normal(m, 1)
        m ~ Normal(0, 4)
    """

    def __init__(self, source: Source, constants: Mapping[str, float]) -> None:
        self._compile = Compiler(source, constants)
        self._stages = self._compile({})

    @property
    def columns(self) -> tuple[str, ...]:
        """The spec's names for the data that it reads.

        Examples:
            >>> vmpdsl.load("fpca").columns
            ('y', 't')
        """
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
        """Fits the model to data.

        Any reason to doubt the result is raised as a `FitWarning`, and is kept in the fit's `warnings`.

        Args:
            data: A data frame, a dict of columns, a file or a folder of Parquet files, a matrix with a row for each
                curve, or a list of curves.
            id: The column that says which curve a row belongs to, or a list of columns for the indices i, j and k. By
                default it is `id`.
            time: The time column, which is `t` by default. For a matrix or a list of curves, this holds the times
                themselves.
            value: The value column, which is `y` by default, or a list of them for several variables.
            columns: The column for each of the spec's other data, as in `{"x": "age"}`.
            wide: Whether the table has one row for each curve, with the times in its header.
            seed: The seed for any random start.
            plain: Whether to run the paper's sweeps, with no acceleration.
            max_sweeps: The most sweeps to run: by default 2,000, or 50,000 if they are plain.
            tol: Sweeps stop when the ELBO is estimated to be this near its optimum.
            starts: How many starts to try. All but the first are random, and the best is kept.
            share: If L is unset, choose the fewest components that explain this share of the variance.
            intervals: "calibrated", or "mean-field" for the paper's narrower intervals.
            simultaneous: Whether to add bands that hold for a whole function at once.
            checkpoint: A file in which progress is kept, and from which an interrupted fit goes on.
            workers: The number of threads for a large table.
            progress: A function that is called after each sweep, with its number and the gain still to come.
            **reading: How a file is read: `sheet`, `delimiter`, `decimal`, `encoding`, `dates`, `transposed`,
                `missing` (more codes for a missing value) and `levels` (each categorical column's levels, the
                reference first).

        Returns:
            The fit.

        Raises:
            Error: If the data do not suit the model. The message names the row or column, and a remedy.

        Examples:
            >>> fit = vmpdsl.load("fpca", L=2).fit(sea, id="year", time="month", value="temperature")
            >>> fit.explained.round(2)
            array([0.85, 0.15])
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
        """Scores the model by how well it predicts values that were held out.

        The values are split at random into folds, and each fold is predicted from a fit to the others.

        Args:
            data: The data, in any form that `fit` takes.
            folds: The number of folds.
            seed: The seed for the split. Give two models the same one, so that their scores can be subtracted.
            **naming: The columns' names and how a file is read, as for `fit`.

        Returns:
            Each value's held-out log density, with their mean and its standard error.

        Examples:
            >>> one, two = (vmpdsl.load("fpca", L=L).cross_validate(curves) for L in (1, 2))
            >>> (two - one).mean > 2 * (two - one).se
            True
        """
        request = Request(options=Options(seed=arguments.whole(seed, "the seed", 0), tol=_FOLD_TOLERANCE))
        data, folds = self._dataset(data, **naming), arguments.whole(folds, "the number of folds", 2)
        return cross_validate(self._stages.schedule, data, partial(held_out, self._compile, request), folds, seed)

    def steps(self, data: Any, *, seed: int = 0, **naming: Any) -> Stepper:
        """Starts a plain fit that goes one update at a time.

        Nothing is chosen from the data, so an unset L is 3 and an unset K is 10.

        Args:
            data: The data, in any form that `fit` takes.
            seed: The seed for the start.
            **naming: The columns' names and how a file is read, as for `fit`.

        Returns:
            An iterator over the updates.

        Examples:
            >>> [step.node for step in vmpdsl.load("spline_regression").steps(curves).sweep()]
            ['mu', 'sigsq_eps', 'sigsq_mu', 'a_eps', 'a_mu']
        """
        return self._stepper(data, seed, naming)[1]

    def _stepper(self, data: Any, seed: int, naming: Mapping[str, Any]) -> tuple[Stages, Stepper]:
        data = self._dataset(data, **naming)
        stages = self._compile.for_data(data)({})
        return stages, Stepper(stages, data, arguments.whole(seed or 0, "the seed", 0))

    def explain(self, format: str = "text", *, data: Any = None, **naming: Any) -> str:
        """Derives the model's messages, updates and ELBO, as a lecturer's notes.

        Args:
            format: "text", "markdown", "latex" or "html". The last two are whole documents.
            data: Data to step through. With "html" the page then has a player for the first sweeps, and with the
                other formats the first sweep is printed at the end.
            **naming: The columns' names and how a file is read, as for `fit`.

        Returns:
            The notes, as a string. A notebook shows it with its mathematics set.

        Examples:
            >>> notes = vmpdsl.compile("y ~ Normal(m, 1); m ~ Normal(0, 1)").explain()
            >>> print(next(line for line in notes.splitlines() if "Var[m] =" in line).strip())
            Var[m] = 1 / (1 + n)
        """
        from vmpdsl.teaching.explanation import explanation

        if format not in _FORMATS:
            remedy = suggest(str(format), _FORMATS, "Choose text, markdown, latex or html.")
            raise Error(f"there is no format '{format}'. {remedy}")
        if data is None and any(naming.values()):
            raise Error("columns are named, but there are no data to step through. Give the data too, with --data.")
        stages, stepper = (self._stages, None) if data is None else self._stepper(data, 0, naming)
        return explanation(stages, format, stepper)

    def graph(self, path: str | os.PathLike[str] | None = None, *, overwrite: bool = False) -> Figure | None:
        """Draws the factor graph. Its factors have the same numbers as in `explain`.

        Args:
            path: A file that ends in .svg, .png, .pdf or .dot.
            overwrite: Whether to replace a file that vmpdsl did not write.

        Returns:
            A matplotlib figure, or None if a path was given.

        Examples:
            >>> vmpdsl.load("fpca").graph("graph.svg")
            >>> Path("graph.svg").exists()
            True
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
