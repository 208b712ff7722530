"""What a fit leaves in each row, and whether neighbours on a curve are left alike.

With s a row's slope of the log likelihood in its predictor η, and w its precision, the score for a correlation between
the noise of rows j and k is

    u = s_j s_k + w_j w_k Cov(η_j, η_k).

The second term allows for the scores having been fitted to those rows. If the noise is independent, u has mean 0.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from vmpdsl.arrays import Floats, Ints, Mask
from vmpdsl.binding.graph import DataGraph
from vmpdsl.families.base import State
from vmpdsl.fragments.response import Response
from vmpdsl.language.known import Known
from vmpdsl.predictor.sites import Sites, sites_of

_RUNS = (1, 4, 16)  # rows that are summed first. A faint, smooth remainder shows only between the longer runs
_ROWS = 100_000  # about this many are looked at, which shows a correlation of 0.02


class Residuals(NamedTuple):
    """Any processes count as part of the residuals."""

    mean: Floats  # of η, less its offset
    slope: Floats
    precision: Floats  # for each row, or one for all
    sites: Sites
    dispersion: float = 1.0  # how many times more the data vary than the response allows, if they do

    def weighted(self, left: Floats, right: Floats) -> float:
        """Σ precision × left × right."""
        if len(self.precision) == 1:
            return float(self.precision[0] * (left @ right))
        return float(self.precision * left @ right)

    @property
    def signal(self) -> float:
        """The sum of squares of the mean about its average, in the residuals' variance."""
        centred = self.mean - np.average(self.mean, weights=self.precision if len(self.precision) > 1 else None)
        return self.weighted(centred, centred) / self.dispersion


def residuals_of(graph: DataGraph, q: State, factor: int) -> Residuals:
    """A Gaussian likelihood's precision is that of the residuals, in each group of cells."""
    likelihood = graph.likelihoods[factor]
    predictor, sites = likelihood.predictor, sites_of(likelihood.predictor, q)
    mean = sites.combined(predictor.means(q))
    if isinstance(likelihood, Response):
        expected = likelihood.expected_at(q)
        precision = np.maximum(expected.precision, 0) + np.zeros(len(mean))
        taken = 0 if predictor.whole is predictor.design else precision * (predictor.row_means(q) - mean)
        slope = expected.slope + taken
        return Residuals(mean, slope, precision, sites, max(1.0, float(slope @ slope / (precision.sum() + 1e-300))))
    residual = graph.working[factor] - mean
    if predictor.offset.any():
        residual -= predictor.offset
    groups, cells = predictor.groups, predictor.design.cells
    precision = groups.sum(cells.sizes) / (groups.sum(cells.dot(residual, residual)) + 1e-300)
    precision = cells.spread(groups.spread(precision))
    return Residuals(mean, np.multiply(residual, precision, out=residual), precision, sites)


class Correlation(NamedTuple):
    value: float  # between neighbours
    evidence: float  # the most standard errors from 0, of neighbours or of neighbouring runs


def correlation(graph: DataGraph, q: State, factor: int, argument: Known, found: Residuals) -> Correlation:
    """Along an argument, within each cell."""
    predictor = graph.likelihoods[factor].predictor
    rows = _in_order(graph, factor, argument)
    cells, second = predictor.design.cells.at(rows).codes, predictor.weights.second_moment(q)
    covariances = np.broadcast_to(
        (second - second[0] * second[0][:, None])[1:, 1:].T, (predictor.design.cells.count, *[len(second) - 1] * 2)
    )
    values = np.ascontiguousarray(found.sites.curves.T).take(found.sites.of(rows), axis=0)
    values *= np.broadcast_to(found.precision, found.slope.shape)[rows, None]
    values[:, 0] = found.slope[rows]
    table, is_filled, owners = _in_segments(values, cells)
    value, evidence, covariances = 0.0, 0.0, covariances[owners]
    for run in _RUNS:
        shape = len(table), table.shape[1] // run, run
        sums = table if run == 1 else np.ones(run) @ table.reshape(*shape, -1)
        if not (is_pair := is_filled[:, run::run]).any():
            break
        left, right = sums[:, :-1], sums[:, 1:]
        scores = left[..., 0] * right[..., 0] + np.einsum("spa,spa->sp", left[..., 1:] @ covariances, right[..., 1:])
        evidence = max(evidence, scores.sum() / (np.linalg.norm(scores) + 1e-300))
        if run == 1:
            value = scores.sum() / (np.linalg.norm(left[is_pair, 0]) * np.linalg.norm(right[..., 0]) + 1e-300)
    return Correlation(float(min(value, 1.0)), float(evidence))


def _in_order(graph: DataGraph, factor: int, argument: Known) -> Ints:
    """The rows of evenly spaced cells, by cell and then along the argument."""
    cells, observed = graph.likelihoods[factor].predictor.design.cells, graph.rows.observed[factor]
    rows = cells.items_in(np.arange(cells.count) % -(-cells.size // _ROWS) == 0)
    points = graph.rows.evaluate(argument, observed)[rows]
    steps = np.diff(codes := cells.at(rows).codes)
    if ((steps > 0) | ((steps == 0) & (np.diff(points) >= 0))).all():
        return rows
    return rows[np.lexsort((points, codes))]


def _in_segments(values: Floats, cells: Ints) -> tuple[Floats, Mask, Ints]:
    """Rows in order of cell, as (segments, places, columns) padded with zeros; the places filled; each segment's cell.

    A cell is one segment, unless it is over twice as long as the average. Places come in whole runs.
    """
    firsts = np.flatnonzero(np.diff(cells, prepend=-1))
    sizes = np.diff(firsts, append=len(cells))
    width = _RUNS[-1] * -(-int(min(sizes.max(), max(2 * sizes.mean(), 4 * _RUNS[-1]))) // _RUNS[-1])
    counts = -(-sizes // width)
    places = np.arange(len(cells)) + np.repeat((np.cumsum(counts) - counts) * width - firsts, sizes)
    table, is_filled = np.zeros((counts.sum() * width, values.shape[1])), np.zeros(counts.sum() * width, dtype=bool)
    table[places], is_filled[places] = values, True
    return table.reshape(-1, width, values.shape[1]), is_filled.reshape(-1, width), np.repeat(cells[firsts], counts)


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
