"""Checks the number of components on held-out values, where the evidence for them cannot be trusted.

With few values on a curve, components can take the place of noise. If the noise is larger at some times than the model
says, they then have evidence, and make predictions worse.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.binding.graph import DataGraph
from vmpdsl.intake.dataset import Dataset
from vmpdsl.posterior.curves import Curves
from vmpdsl.selection.probe import Probe, quick_fit

_VALUES = 3  # for each component on a curve, with fewer than which they can follow single values
_STRETCHES, _UNEVEN = 4, 2.0  # the noise is uneven if its variance differs this much between quarters of the range
_FOLDS = 5


def is_doubtful(probe: Probe, scores: str, length: int) -> bool:
    """For an FPC term under least squares. If the noise is even, E (y − η)² is the same over any set of rows."""
    graph = probe.graph
    (product,) = (product for product in graph.schedule.products if product.scores == scores)
    factor, argument = next((own.factor, own.argument) for own in product.loadings if own.argument)
    likelihood, curves = graph.likelihoods[factor], graph.rows.copies(scores).count
    if (
        length < 2
        or len(graph.rows.observed) > 1
        or not likelihood.is_least_squares
        or graph.rows.counts[factor] >= _VALUES * length * curves
    ):
        return False
    mean, variance = likelihood.predictor.moments(probe.q)
    squares = (graph.working[factor] - likelihood.predictor.offset - mean) ** 2 + variance
    order = np.argsort(graph.rows.evaluate(argument, graph.rows.observed[factor]), kind="stable")
    sizes = [part.mean() for part in np.array_split(squares[order], _STRETCHES)]
    return bool(max(sizes) > _UNEVEN * min(sizes))


def held_out_errors(probe: Probe, bind: Callable[[int, Dataset], DataGraph], most: int) -> Floats:
    """The root mean square error with 1, 2, ... components. Each curve's values go to the folds in turn."""
    graph = probe.graph
    ((factor, items),) = graph.rows.observed.items()
    name, units = graph.rows.target(factor), graph.likelihoods[factor].predictor.design.cells.codes
    values, folds, squares = graph.data.numbers[name], np.full(graph.data.size, -1), np.zeros(most)
    order = np.lexsort((graph.working[factor], units))
    folds[np.arange(graph.data.size)[items][order]] = np.arange(len(order)) % _FOLDS
    for fold in range(_FOLDS):
        kept = replace(graph.data, numbers={**graph.data.numbers, name: np.where(folds == fold, np.nan, values)})
        for length in range(1, most + 1):
            own = quick_fit(bind(length, kept), probe)
            rows, predicted, _ = Curves(own.graph, own.q).predicted(factor, None)
            squares[length - 1] += ((values[rows] - predicted)[folds[rows] == fold] ** 2).sum()
    return np.sqrt(squares / len(order))
