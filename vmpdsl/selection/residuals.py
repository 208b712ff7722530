"""What a fit leaves in each row, and whether neighbours on a curve are left alike.

With s a row's slope of the log likelihood in its predictor η, and w its precision, the score for a correlation between
the noise of rows j and k is

    u = s_j s_k + w_j w_k Cov(η_j, η_k).

The second term allows for the scores having been fitted to those rows. If the noise is independent, u has mean 0.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from vmpdsl.arrays import Floats, Ints, Mask, part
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
    rows, is_filled, owners = _in_segments(*_in_order(graph, factor, argument))
    second = predictor.weights.second_moment(q)
    second = second.take(owners, axis=2) if second.shape[2] > 1 else second
    covariances = np.ascontiguousarray((second - second[0] * second[0][:, None])[1:, 1:].T)
    sums = found.sites.curves.take(found.sites.of(rows), axis=1)  # (weights, segments, places)
    sums[1:] *= part(found.precision, rows) * is_filled
    sums[0] = found.slope[rows] * is_filled
    value, evidence = 0.0, 0.0
    for run, shorter in zip(_RUNS, (1, *_RUNS), strict=False):
        if not (is_pair := is_filled[:, run::run]).any():
            break
        if run > 1:
            sums = (sums.reshape(-1, run // shorter) @ np.ones(run // shorter)).reshape(*sums.shape[:2], -1)
        left, right = sums[:, :, :-1], sums[:, :, 1:]
        scores = left[0] * right[0] + np.einsum("sap,asp->sp", covariances @ left[1:].swapaxes(0, 1), right[1:])
        evidence = max(evidence, scores.sum() / (np.linalg.norm(scores) + 1e-300))
        if run == 1:
            value = scores.sum() / (np.linalg.norm(left[0] * is_pair) * np.linalg.norm(right[0]) + 1e-300)
    return Correlation(float(min(value, 1.0)), float(evidence))


def _in_order(graph: DataGraph, factor: int, argument: Known) -> tuple[Ints, Ints]:
    """The rows of evenly spaced cells, by cell and then along the argument; and each one's cell."""
    cells, observed = graph.likelihoods[factor].predictor.design.cells, graph.rows.observed[factor]
    rows = cells.items_in(np.arange(cells.count) % -(-cells.size // _ROWS) == 0)
    codes, points = (
        cells.at(rows).codes,
        graph.rows.evaluate(argument, rows if isinstance(observed, slice) else observed[rows]),
    )
    steps = np.diff(codes)
    if ((steps > 0) | ((steps == 0) & (np.diff(points) >= 0))).all():
        return rows, codes
    order = np.argsort(points)  # tied rows may come in any order
    order = order[np.argsort(codes[order].astype(np.min_scalar_type(cells.count)), kind="stable")]
    return rows[order], codes[order]


def _in_segments(rows: Ints, cells: Ints) -> tuple[Ints, Mask, Ints]:
    """The rows as a table of (segments, places); which places are filled; and each segment's cell.

    A cell is one segment, unless it is over twice as long as the average. Places come in whole runs.
    """
    firsts = np.flatnonzero(np.diff(cells, prepend=-1))
    sizes = np.diff(firsts, append=len(cells))
    width = _RUNS[-1] * -(-int(min(sizes.max(), max(2 * sizes.mean(), 4 * _RUNS[-1]))) // _RUNS[-1])
    counts = -(-sizes // width)
    starts = np.repeat(firsts - width * (np.cumsum(counts) - counts), counts) + width * np.arange(counts.sum())
    places = starts[:, None] + np.arange(width)
    return rows.take(places, mode="clip"), places < np.repeat(firsts + sizes, counts)[:, None], cells[starts]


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
