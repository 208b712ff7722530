"""All the curves of a fit, in one part or in many, and the sums and tables that are made from them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add, methodcaller
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from vmpdsl.arrays import Floats, Ints
from vmpdsl.binding.graph import DataGraph
from vmpdsl.binding.subset import Subset
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.execution.mixed import Mixed
from vmpdsl.execution.partitioned import PartitionedGraph
from vmpdsl.execution.totals import ScoreMoments, Totals
from vmpdsl.families.base import State
from vmpdsl.fragments.likelihood import Verdict
from vmpdsl.intake.dataset import STACKED
from vmpdsl.posterior.classes import MixedCurves
from vmpdsl.posterior.curves import Brief, Curves, Moments, ScoreTable
from vmpdsl.posterior.effects.sums import EffectSums
from vmpdsl.posterior.projection import Projection, Spread
from vmpdsl.process import STAGES

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class CurveSet:
    totals: Totals
    each: Callable[[Callable[[Curves], Any]], list[Any]]  # a function's value on each part
    global_precision: Floats | float = 0.0  # of (1, θ), from the factors that are in no part
    order: Ints | None = None  # for the parts' rows one after another, each one's row in the input
    units: int | None = None  # of the outermost plate, if no one graph has them all
    is_remote: bool = False
    briefly: Callable[[Callable[[Curves], Floats]], list[Floats]] | None = None  # see `PartitionedGraph.finished`
    mixed: MixedCurves | None = None  # the one part, if it has latent classes

    @staticmethod
    def whole(graph: DataGraph, q: State) -> CurveSet:
        curves = Curves(graph, q)
        return CurveSet(Totals.of_whole(graph, q), lambda function: [function(curves)])

    @staticmethod
    def with_classes(graph: DataGraph, q: State, mixed: Mixed) -> CurveSet:
        curves = MixedCurves(graph, q, None, mixed)
        return CurveSet(curves.totals(), lambda function: [function(curves)], mixed=curves)

    @staticmethod
    def partitioned(graph: PartitionedGraph, q: State, units: int, has_converged: bool) -> CurveSet:
        totals, visit, briefly = graph.finished(q, has_converged)
        node = graph.schedule.named.get(COEFFICIENTS)
        prior = q[COEFFICIENTS].total(graph.messages(node, q, graph.fragments) if node else [])
        return CurveSet(
            totals,
            lambda f: visit(partial(_on_part, f)),
            prior,
            graph.pool.order(),
            units,
            graph.pool.is_remote,
            lambda f: briefly(partial(_on_part, f)),
        )

    def precision(self) -> Floats:
        """Of (1, θ), with the scores integrated out."""
        STAGES.info("working out the intervals")
        return np.sum((self.briefly or self.each)(methodcaller("precision")), axis=0) + self.global_precision

    def effect_sums(self, entries: Ints, q: State) -> EffectSums:
        """For some entries of (1, θ)."""
        sums: EffectSums = reduce(add, self.each(partial(Curves.effect_sums, entries=entries)))
        return sums.with_prior(entries, q, self.global_precision)

    def projected(self, name: str, matrix: Floats, projections: Sequence[Projection]) -> ScoreMoments:
        return reduce(add, self.each(methodcaller("projected", name=name, matrix=matrix, projections=projections)))

    def spread(self, name: str, matrix: Floats, projections: Sequence[Projection]) -> Spread:
        return reduce(add, self.each(methodcaller("spread", name=name, matrix=matrix, projections=projections)))

    def verdicts(self, graph: DataGraph) -> dict[str, Verdict]:
        """For each observed column, the most doubtful of the parts' verdicts."""
        if not any(
            graph.rows.bindings[factor].on_data.is_formula for factor in graph.rows.observed
        ):  # then no verdict depends on the rows
            return Curves(graph, {}).verdicts()
        parts = self.each(Curves.verdicts)
        return {name: max((part[name] for part in parts), key=lambda own: own.gravity) for name in parts[0]}

    def held(self, brief: Brief) -> dict[tuple[str, int], Floats]:
        """See `LinearResponse.held`. A fit in partitions has no such scores."""
        root = brief.root
        return {} if root is None or self.units else self.each(lambda own: own.response.held(root))[0]

    def fitted(self, brief: Brief) -> pd.DataFrame:
        """In the input's order, one stacked column after another."""
        STAGES.info("working out the fitted values")
        parts, counts = zip(*self.each(partial(_fitted, brief=brief)), strict=True)
        if self.units is None:
            return parts[0]
        table = pd.concat(parts, ignore_index=True)
        if counts[0] > 1:
            table = table.iloc[np.argsort(pd.factorize(table[STACKED])[0], kind="stable")]
        if self.order is not None:  # each of a wide table's rows has become several
            table = table.iloc[
                np.arange(len(table)).reshape(counts[0], len(self.order), -1)[:, self.order.argsort()].ravel()
            ]
        return table.reset_index(drop=True)

    def scores(self, brief: Brief, names: Sequence[str]) -> dict[str, ScoreTable]:
        """Of several variables in one visit."""
        STAGES.info("working out the scores")
        parts = self.each(partial(_score_tables, brief=brief, names=names))
        return {
            name: ScoreTable(
                pd.concat([own.table for own in found], ignore_index=True),
                np.concatenate([own.covariances for own in found]),
            )
            for name, found in zip(names, zip(*parts, strict=True), strict=True)
        }

    def parameter(self, brief: Brief, name: str) -> Moments:
        labels, means, sds = zip(*self.each(partial(Curves.parameter, brief=brief, name=name)), strict=True)
        return Moments([label for own in labels for label in own], np.concatenate(means, -1), np.concatenate(sds, -1))

    def write_parquet(self, brief: Brief, folder: Path, files: Mapping[str, str | None]) -> None:
        """Each worker writes its own parts of `files`, each for a term's scores or (None) the fitted values."""
        self.each(partial(_write_parts, brief=brief, folder=str(folder.absolute()), files=files))


def _on_part(function: Callable[[Curves], T], graph: DataGraph, q: State, subset: Subset) -> T:
    return function(Curves(graph, q, subset))


def _score_tables(curves: Curves, brief: Brief, names: Sequence[str]) -> list[ScoreTable]:
    return [curves.score_table(brief, name) for name in names]


def _fitted(curves: Curves, brief: Brief) -> tuple[pd.DataFrame, int]:
    return curves.fitted_table(brief), len(curves.variables)


def _write_parts(curves: Curves, brief: Brief, folder: str, files: Mapping[str, str | None]) -> bool:
    for file, scores in files.items():
        table = curves.fitted_table(brief) if scores is None else curves.score_table(brief, scores).table
        Path(folder, file).mkdir(exist_ok=True)
        table.rename(columns=str).to_parquet(Path(folder, file, f"part-{curves.tag}.parquet"), index=False)
    return True
