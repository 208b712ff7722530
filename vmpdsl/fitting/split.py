"""The curves of a fit in partitions, as the results read them."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import pandas as pd

from vmpdsl.arrays import Floats
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.data.dataset import STACKED
from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.engine.part import Selection
from vmpdsl.families.base import State
from vmpdsl.partitions.sweeps import Partitioned
from vmpdsl.results.calibration import Linearized
from vmpdsl.results.curve_sets import CurveSet
from vmpdsl.results.curve_tables import Brief, CurveResults


class Split(CurveSet):
    def __init__(self, partitioned: Partitioned, pilot: BoundGraph, q: State, units: int) -> None:
        self._partitioned, self._pilot, self._q, self.units = partitioned, pilot, q, units
        moments, counts = zip(*partitioned.finish(), strict=True)
        self.moments = {name: reduce(add, (own[name] for own in moments)) for name in moments[0]}
        self.counts = (sum(own[0] for own in counts), sum(own[1] for own in counts))
        self.is_remote = partitioned.pool.is_remote

    def precision(self) -> Floats:
        node = self._pilot.nodes[COEFFICIENTS]
        priors = self._pilot.messages(node, self._q, set(node.factors) - set(self._pilot.local_factors))
        return self._q[COEFFICIENTS].total(priors) + sum(self._partitioned.visit(_precision))

    def each(self, brief: Brief, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        return self._partitioned.visit(_with_results, brief, function, arguments)

    def fitted(self, brief: Brief) -> pd.DataFrame:
        table = pd.concat(self.each(brief, CurveResults.fitted_table), ignore_index=True)
        variables = sum(
            len(self._pilot.data.sources[self._pilot.rows.bindings[n].statement.target]) for n in self._pilot.counts
        )
        if variables > 1:
            table = table.iloc[np.argsort(pd.factorize(table[STACKED])[0], kind="stable")]
        if (order := self._partitioned.pool.order()) is not None:
            width = len(table) // variables // len(order)  # of a wide table's row
            table = table.iloc[np.arange(len(table)).reshape(variables, -1, width)[:, np.argsort(order)].ravel()]
        return table.reset_index(drop=True)


def _precision(graph: BoundGraph, q: State, selection: Selection) -> Floats:
    return selection.widened(Linearized(graph, q).precision())


def _with_results(
    graph: BoundGraph, q: State, selection: Selection, brief: Brief, function: Callable[..., Any], arguments: Any
) -> Any:
    return function(CurveResults(graph, q, brief, selection.entries), *arguments)
