"""The curves of a fit, wherever they are held, and the sums and tables made from them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from vmpdsl.arrays import Floats
from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.engine.score_moments import ScoreMoments
from vmpdsl.families.base import State
from vmpdsl.results.calibration import Linearized
from vmpdsl.results.curve_tables import Brief, CurveResults


class CurveSet(ABC):
    moments: Mapping[str, ScoreMoments]
    counts: tuple[int, int]  # of values, and of rows with none
    units: int | None = None  # of the outermost plate, where the graph holds only some
    is_remote = False

    @abstractmethod
    def precision(self) -> Floats:
        """Of (1, θ), with the scores integrated out."""

    @abstractmethod
    def each(self, brief: Brief, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """`function(CurveResults, *arguments)` for each part."""

    def shared_answers(self, root: Floats) -> dict[tuple[str, int], Floats]:
        """See `Linearized`. A fit in partitions has no such scores."""
        return {}

    def fitted(self, brief: Brief) -> pd.DataFrame:
        return self.each(brief, CurveResults.fitted_table)[0]

    def scores(self, brief: Brief, name: str) -> list[Any]:
        """The table, and the covariance matrices."""
        tables, covariances = zip(*self.each(brief, CurveResults.score_table, name), strict=True)
        return [pd.concat(tables, ignore_index=True), np.concatenate(covariances)]

    def parameter(self, brief: Brief, name: str) -> tuple[list[Any], Floats, Floats]:
        labels, means, sds = zip(*self.each(brief, CurveResults.parameter, name), strict=True)
        return [label for own in labels for label in own], np.concatenate(means, axis=-1), np.concatenate(sds, axis=-1)

    def write_parquet(self, brief: Brief, folder: Path, files: Mapping[str, str | None]) -> None:
        """Each worker writes its own parts of `files`, each for a term's scores or (None) the fitted values."""
        self.each(brief, _write_parts, str(folder.absolute()), files)


class Whole(CurveSet):
    def __init__(self, graph: BoundGraph, q: State) -> None:
        self._graph, self._q = graph, q
        self.moments = {
            p.scores: ScoreMoments.of(graph, q, p.scores, graph.rows.informed(p.scores)) for p in graph.products
        }
        self.counts = (sum(graph.counts.values()), graph.dropped)

    @cached_property
    def _linearized(self) -> Linearized:
        return Linearized(self._graph, self._q)

    def precision(self) -> Floats:
        return self._linearized.precision()

    def shared_answers(self, root: Floats) -> dict[tuple[str, int], Floats]:
        return self._linearized.shared_answers(root)

    def each(self, brief: Brief, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        linearized = None if brief.root is None else self._linearized
        return [function(CurveResults(self._graph, self._q, brief, linearized=linearized), *arguments)]


def _write_parts(results: CurveResults, folder: str, files: Mapping[str, str | None]) -> bool:
    for file, scores in files.items():
        table = results.fitted_table() if scores is None else results.score_table(scores)[0]
        Path(folder, file).mkdir(exist_ok=True)
        table.rename(columns=str).to_parquet(Path(folder, file, f"part-{results.tag}.parquet"), index=False)
    return True
