"""Each likelihood replaced by a Gaussian one with fixed noise: a yardstick for the start and for shears."""

from __future__ import annotations

import numpy as np

from vmpdsl.arrays import Floats, Ints
from vmpdsl.compiler.schedule import Node
from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.families.base import State
from vmpdsl.families.gaussian import Form
from vmpdsl.families.nested import PathForm
from vmpdsl.grouping import Grouping

_NOISE = 0.3  # as a share of the data's sd


class RoughFit:
    def __init__(self, graph: BoundGraph) -> None:
        self._graph = graph
        self.squares = {place: f.rough(graph.scales.working[place]) for place, f in graph.likelihoods.items()}
        self._members: dict[int, Ints] = {}  # one row of each cell
        self.weights: dict[int, Floats] = {}  # the noise precision in each cell
        for place, likelihood in graph.likelihoods.items():
            cells = likelihood.predictor.design.cells
            members = self._members[place] = graph.rows.members(graph.rows.observed[place], cells)
            spread, plate = graph.scales.spread[place], graph.data.plates.get(graph.data.stacked or "")
            if plate and any(plate in graph.rows.plates(name) for name in graph.rows.bindings[place].variables):
                self.weights[place] = (_NOISE * spread[plate.rows.codes[members]]) ** -2
            else:
                self.weights[place] = np.full(len(members), (_NOISE * spread.max()) ** -2)

    def cells(self, place: int, rows: Grouping) -> Grouping:
        """A grouping of the rows, as one of a predictor's cells."""
        return rows.at(self._members[place])

    def slots(self, place: int, scores: str | None) -> list[tuple[int, int]]:
        """The slots that a score variable weights (or that none does), each with the score's element."""
        slotted = [term.score for term in self._graph.rows.slotted(place)]
        return [
            (n, score.element if score else 0) for n, score in enumerate(slotted) if (score and score.name) == scores
        ]

    def messages(self, node: Node, q: State) -> list[Form | PathForm]:
        places = [
            place
            for place in node.factors
            if place in self.squares and node.name in self.squares[place].predictor.nodes
        ]
        return [self.squares[place].message(node.name, q, self.weights[place]) for place in places]
