"""The range over which each variable was seen. Its functions are integrated and shown there, and not beyond."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.data.dataset import Plate
from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.language.known import Known
from vmpdsl.splines import GRID_POINTS, Basis

_SLACK = 0.02  # a variable that comes within this share of the common range's end is taken to reach it


class Domain(NamedTuple):
    low: float
    high: float

    def grid(self) -> Floats:
        return np.linspace(self.low, self.high, GRID_POINTS)


def seen_domains(
    graph: BoundGraph, place: int, argument: Known, basis: Basis, plates: tuple[Plate, ...]
) -> list[Domain]:
    """Of an argument in one factor's data, for each combination of the plates' levels."""
    copies, whole = graph.rows.crossing(plates), Domain(basis.low, basis.low + basis.width)
    if basis.periodic or copies.count == len(graph.rows.observed) == 1:
        return [whole] * copies.count
    items, slack = graph.rows.observed[place], _SLACK * basis.width
    values, lows, highs = graph.rows.evaluate(argument, items), *np.full((2, copies.count), [[np.inf], [-np.inf]])
    np.minimum.at(lows, copies.codes[items], values)
    np.maximum.at(highs, copies.codes[items], values)

    def domain(low: float, high: float) -> Domain:
        if low > high:  # it has no data
            return whole
        if low == high:  # one time has no length of its own
            low, high = low - slack / 2, high + slack / 2
        return Domain(whole.low if low < whole.low + slack else low, whole.high if high > whole.high - slack else high)

    return [domain(low, high) for low, high in zip(lows.tolist(), highs.tolist(), strict=True)]
