"""What a fit leaves in each row, and whether neighbours on a curve are left alike.

With s a row's slope of the log likelihood in its predictor η, and w its precision, the score for a correlation between
the noise of rows j and k is

    u = s_j s_k + w_j w_k Cov(η_j, η_k).

The second term allows for the scores having been fitted to those rows. If the noise is independent, u has mean 0.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.binding.graph import DataGraph
from vmpdsl.families.base import State
from vmpdsl.fragments.response import Response
from vmpdsl.language.known import Known
from vmpdsl.predictor.predictor import Predictor

_RUNS = (1, 4, 16)  # rows that are summed first. A faint, smooth remainder shows only between the longer runs
_ROWS = 100_000  # about this many are looked at, which shows a correlation of 0.02


class Residuals(NamedTuple):
    """Any processes count as part of the residuals."""

    mean: Floats  # of η, less its offset
    slope: Floats
    precision: Floats
    curves: Floats  # what each weight multiplies: (weights, rows)

    @property
    def dispersion(self) -> float:
        """How many times more the data vary than the response allows, if they do."""
        return max(1.0, float(self.slope @ self.slope / (self.precision.sum() + 1e-300)))


def residuals_of(graph: DataGraph, q: State, factor: int) -> Residuals:
    """A Gaussian likelihood's precision is that of the residuals, in each group of cells."""
    likelihood, rows = graph.likelihoods[factor], graph.rows.counts[factor]
    predictor = likelihood.predictor
    curves, cells = _curves(predictor, q, rows), predictor.design.cells
    mean = np.einsum("wr,wr->r", np.broadcast_to(cells.spread(predictor.means(q)), curves.shape), curves)
    if isinstance(likelihood, Response):
        expected = likelihood.expected_at(q)
        precision = np.maximum(expected.precision, 0) + np.zeros(rows)
        taken = 0 if predictor.whole is predictor.design else precision * (predictor.moments(q)[0] - mean)
        return Residuals(mean, expected.slope + taken, precision, curves)
    residual, parts = graph.working[factor] - predictor.offset - mean, predictor.groups.at(cells.codes)
    precision = parts.spread(parts.sizes / (parts.sum(residual**2) + 1e-300)) + np.zeros(rows)
    return Residuals(mean, residual * precision, precision, curves)


class Correlation(NamedTuple):
    value: float  # between neighbours
    evidence: float  # the most standard errors from 0, of neighbours or of neighbouring runs


def correlation(graph: DataGraph, q: State, factor: int, argument: Known, found: Residuals) -> Correlation:
    """Along an argument, within each cell."""
    predictor = graph.likelihoods[factor].predictor
    cells, points = predictor.design.cells.codes, graph.rows.evaluate(argument, graph.rows.observed[factor])
    order = np.flatnonzero(cells % -(-len(cells) // _ROWS) == 0) if len(cells) > _ROWS else np.arange(len(cells))
    steps = np.diff(cells[order])
    if not ((steps > 0) | ((steps == 0) & (np.diff(points[order]) >= 0))).all():
        order = order[np.lexsort((points[order], cells[order]))]
    cells, second = cells[order], predictor.weights.second_moment(q)
    covariances = np.broadcast_to(
        (second - second[0] * second[0][:, None])[1:, 1:].T, (predictor.design.cells.count, *[len(second) - 1] * 2)
    )
    values = np.vstack([found.slope[order], found.precision[order] * found.curves[1:, order]])
    ranks = np.arange(len(cells)) - np.searchsorted(cells, cells)
    value, evidence = 0.0, 0.0
    for run in _RUNS:
        starts = np.flatnonzero(ranks % run == 0)
        sums, owners = np.add.reduceat(values, starts, axis=1).T, cells[starts]
        if not (pairs := np.flatnonzero(owners[1:] == owners[:-1])).size:
            break
        left, right = sums[pairs], sums[pairs + 1]
        scores = left[:, 0] * right[:, 0] + np.vecdot(
            np.einsum("pab,pb->pa", covariances[owners[pairs]], left[:, 1:]), right[:, 1:]
        )
        evidence = max(evidence, scores.sum() / (np.linalg.norm(scores) + 1e-300))
        value = (
            scores.sum() / (np.linalg.norm(left[:, 0]) * np.linalg.norm(right[:, 0]) + 1e-300) if run == 1 else value
        )
    return Correlation(float(min(value, 1.0)), float(evidence))


def correlations(graph: DataGraph, q: State, found: dict[int, Residuals]) -> dict[int, Correlation]:
    """For each of these predictors that has an FPC term, along the argument of its first."""
    loadings = (x for product in reversed(graph.schedule.products) for x in product.loadings if x.factor in found)
    arguments = {loading.factor: loading.argument for loading in loadings if loading.argument}
    return {factor: correlation(graph, q, factor, argument, found[factor]) for factor, argument in arguments.items()}


def all_residuals(graph: DataGraph, q: State, has_processes: bool) -> dict[int, Residuals]:
    """Of each predictor that has a function, and that has processes or else has none."""
    predictors = {factor: likelihood.predictor for factor, likelihood in graph.likelihoods.items()}
    return {
        factor: residuals_of(graph, q, factor)
        for factor, own in predictors.items()
        if (own.whole is not own.design) == has_processes and any(block.basis for block in own.design.blocks)
    }


def _curves(predictor: Predictor, q: State, rows: int) -> Floats:
    """What each weight multiplies in each row, at the coefficients' means."""
    design = predictor.design
    coefficients = (
        predictor.curves(q[predictor.node].second_moment[:1].T)[..., 0]
        .swapaxes(0, 1)
        .reshape(predictor.weights.size, -1)
    )
    if design.grid is not None and predictor.groups.count == 1:
        return design.grid.spread(coefficients @ design.at_points)
    first = predictor.groups.codes[design.cells.codes] * design.starts[-1]
    curves = np.zeros((len(coefficients), rows))
    for start, block in zip(design.starts, design.blocks, strict=False):
        pieces, heights = block.local(slice(None))
        for columns, own in zip(start + block.columns, heights, strict=True):
            curves += coefficients.take(first + columns.take(pieces), axis=1) * own
    return curves
