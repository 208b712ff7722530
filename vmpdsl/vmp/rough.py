"""Each likelihood replaced by a Gaussian one with fixed noise: a yardstick for the start and for projections."""

from __future__ import annotations

import numpy as np

from vmpdsl.arrays import Floats, Ints
from vmpdsl.binding.graph import DataGraph
from vmpdsl.compiler.schedule import Node
from vmpdsl.families.base import State
from vmpdsl.families.gaussian import Form
from vmpdsl.families.nested import PathForm
from vmpdsl.grouping import Grouping

NOISE = 0.3  # as a share of the data's sd: about a tenth of the variance, which is usual. It only shapes the start


class RoughFit:
    def __init__(self, graph: DataGraph) -> None:
        self._rows = rows = graph.rows
        self.squares = {factor: own.rough(graph.working[factor]) for factor, own in graph.likelihoods.items()}
        self._members: dict[int, Ints] = {}  # one row of each cell
        self.precisions: dict[int, Floats] = {}  # of the noise in each cell
        for factor, likelihood in graph.likelihoods.items():
            members = self._members[factor] = rows.members(rows.observed[factor], likelihood.predictor.design.cells)
            sd = graph.scales.spread[factor]
            is_by_column = any(rows.stacked in rows.plates(name) for name in rows.bindings[factor].variables)
            sds = sd[rows.stacked_columns.codes[members]] if is_by_column else np.full(len(members), sd.max())
            self.precisions[factor] = (NOISE * sds) ** -2

    def cells(self, factor: int, rows: Grouping) -> Grouping:
        """A grouping of the rows, as one of a predictor's cells."""
        return rows.at(self._members[factor])

    def slots(self, factor: int, scores: str | None) -> list[tuple[int, int]]:
        """The slots that a score variable weights (or that none does), each with the score's element."""
        slotted = enumerate(term.score for term in self._rows.slotted(factor))
        return [(n, score.element if score else 0) for n, score in slotted if (score and score.name) == scores]

    def messages(self, node: Node, q: State) -> list[Form | PathForm]:
        own = {n: squares for n, squares in self.squares.items() if node.name in squares.predictor.nodes}
        return [squares.message(node.name, q, self.precisions[n]) for n, squares in own.items()]

    def left(self, q: State) -> float:
        """The largest of the likelihoods' mean squared residuals, as a multiple of its noise variance."""
        return max(own.by_cell(q) @ self.precisions[n] / self._rows.counts[n] for n, own in self.squares.items())
