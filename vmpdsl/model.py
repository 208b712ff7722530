"""A compiled model, and the two ways to get one."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Mapping
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vmpdsl import library
from vmpdsl.compiler.driver import compile_source
from vmpdsl.data.dataset import Roles
from vmpdsl.data.sources import load_dataset
from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.engine.run import MAX_PLAIN_SWEEPS, MAX_SWEEPS, TOLERANCE, Progress, run, Options, guarded
from vmpdsl.engine.rough import RoughFit
from vmpdsl.engine.start import start
from vmpdsl.errors import Error, FitWarning, suggest
from vmpdsl.language.source import Source
from vmpdsl.report.graph import graph_figure, write_graph
from vmpdsl.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
        self._stages = compile_source(source, constants)

    def fit(
        self,
        data: Any,
        *,
        id: Any = None,
        time: Any = None,
        value: Any = None,
        columns: Mapping[str, Any] | None = None,
        wide: bool = False,
        seed: int = 0,
        plain: bool = False,
        max_sweeps: int | None = None,
        tol: float = TOLERANCE,
        progress: Progress | None = None,
    ) -> Fit:
        """Fits a long DataFrame, a file, or a matrix with one row for each curve.

        `id` and `value` name one column or a list of them, and `time` a column, or a matrix's times.
        `columns` maps the spec's other data to columns. With `wide`, the times are the headers.
        `plain` runs the paper's sweeps with no acceleration. Sweeps stop when the bound is estimated
        to be within `tol` of its optimum; `progress(sweep, estimate)` is called after each.
        """
        if max_sweeps is None:
            max_sweeps = MAX_PLAIN_SWEEPS if plain else MAX_SWEEPS
        _check_options(0 if seed is None else seed, max_sweeps, tol, columns)
        roles = Roles(_names(id), time, _names(value), columns or {})
        graph = BoundGraph(self._stages.schedule, load_dataset(self._stages.desugared, data, roles, wide))
        rough = RoughFit(graph)
        with guarded():
            fit = Fit(graph, run(graph, rough, start(graph, rough, 0), Options(plain, seed, max_sweeps, tol, progress)))
        for warning in fit.warnings:
            warnings.warn(warning, FitWarning, stacklevel=2)
        return fit

    def explain(self, format: str = "text") -> str:
        """The model's factorization, messages, bound and schedule, as "text", "markdown" or "latex"."""
        from vmpdsl.symbolic.document import FORMATS
        from vmpdsl.symbolic.explain import explanation

        if format not in FORMATS:
            raise Error(
                f"there is no format '{format}'. {suggest(str(format), FORMATS, 'Choose text, markdown or latex.')}"
            )
        return FORMATS[format](explanation(self._stages))

    def graph(self, path: str | os.PathLike[str] | None = None) -> Figure | None:
        """The factor graph: as a matplotlib figure, or written to a .svg, .png, .pdf or .dot file."""
        if path is None:
            return graph_figure(self._stages)
        write_graph(self._stages, Path(path))
        return None

    def _repr_html_(self) -> str:
        from vmpdsl.report.notebook import model_html

        return model_html(self._stages)

    def __repr__(self) -> str:
        return str(self._stages.completed)


def _names(given: Any) -> tuple[Any, ...]:
    names = (
        () if given is None else (given,) if isinstance(given, str) or not hasattr(given, "__iter__") else tuple(given)
    )
    if not all(isinstance(name, str | Real) for name in names):
        raise Error("id and value take a column's name, or a list of names.")
    return names


def _check_options(seed: object, max_sweeps: object, tol: object, columns: object) -> None:
    for name, number, least in (("the seed", seed, 0), ("the number of sweeps", max_sweeps, 1)):
        if not isinstance(number, Integral) or int(number) < least:
            raise Error(f"{name} is {number!r}. It must be a whole number, {least} or more.")
    if not isinstance(tol, Real) or not 0 <= float(tol) < math.inf:
        raise Error(f"the tolerance is {tol!r}. It must be a number, 0 or more, such as 1e-6.")
    if not isinstance(columns, Mapping | None):
        raise Error("columns must map the spec's names to the table's, as in columns={'x': 'age'}.")
