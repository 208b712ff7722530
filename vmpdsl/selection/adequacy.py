"""Whether the splines are fine enough: looks in the residuals for what a finer function would catch."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from vmpdsl.arrays import Floats, Ints, is_one
from vmpdsl.bases.base import Basis
from vmpdsl.bases.points import coordinates, crossed
from vmpdsl.binding.graph import DataGraph
from vmpdsl.families.base import State
from vmpdsl.predictor.design import Block
from vmpdsl.predictor.predictor import Predictor
from vmpdsl.selection.residuals import Correlation, Residuals, all_residuals, correlations

_BINS = 3  # in each interval between knots: enough to show what doubling K would catch
_SURE = 4.0  # sds of the χ², so that noise alone almost never passes
_OF_NOISE = (
    0.02  # the share of the noise's variance that what is missed must reach: a hundredth of a prediction's error
)
# Correlated residuals show a pattern at any K. If that pattern is not the main cause of their correlation, it is the
# number of components that is at fault, and what is missed must reach this share of the signal's variance too.
_OF_SIGNAL = 0.003
_OF_BAND = 0.1  # beside a process, this share of a mean's sampling variance matters too: a bias of a third of its sd


class Findings(NamedTuple):
    """What a fit's residuals show, in the predictors that have no processes."""

    stiff: dict[str, float]  # the functions that K is too small for, each with the share of variance that it misses
    correlations: dict[int, Correlation]  # by factor
    of_residuals: float = 0.0  # the largest share of a predictor's residual variance that its splines miss


def examine(graph: DataGraph, q: State) -> Findings:
    found, stiff, largest = all_residuals(graph, q, has_processes=False), dict[str, float](), 0.0
    alike = correlations(graph, q, found)
    for factor, residuals in found.items():
        mean, signal, by_name = residuals.mean, residuals.signal, dict[str, float]()
        for (name, _), missed in _missed(graph, q, factor, residuals).items():
            by_name[name] = by_name.get(name, 0.0) + missed
        largest = max(largest, share := sum(max(own, 0) for own in by_name.values()) / len(mean))
        is_unexplained = factor in alike and alike[factor].value > 2 * share
        for name, missed in by_name.items():
            if missed > max(_OF_NOISE * len(mean), _OF_SIGNAL * signal * is_unexplained):
                stiff[name] = max(stiff.get(name, 0.0), missed / (missed + signal))
    return Findings(stiff, alike, largest)


def missed_beside_processes(graph: DataGraph, q: State) -> tuple[dict[str, float], set[str]]:
    """The functions that may be too stiff: those without scores, each with the share that it misses; and those with.

    The first are judged as if the processes were noise. The second need show no sign: a component that the splines
    cannot follow collapses, and a process takes its place. So they all count, unless the processes hold less than the
    components' own sampling error, which with n curves is about 1 / n of their variance.
    """
    means, components = dict[str, float](), set[str]()
    for factor, residuals in all_residuals(graph, q, has_processes=True).items():
        predictor, mean = graph.likelihoods[factor].predictor, residuals.mean
        curve_count, scores = predictor.design.cells.count, predictor.means(q).copy()
        scores[0] = 0
        parts = residuals.sites.combined(scores), predictor.row_means(q) - mean
        scored, taken = (residuals.weighted(own, own) for own in parts)
        for (name, has_score), missed in _missed(graph, q, factor, residuals).items():
            if has_score and taken > scored / curve_count:
                components.add(name)
            elif not has_score and missed > min(_OF_NOISE * len(mean), _OF_BAND * (scored + len(mean)) / curve_count):
                means[name] = max(means.get(name, 0.0), missed / len(mean))
    return means, components


def _missed(graph: DataGraph, q: State, factor: int, residuals: Residuals) -> dict[tuple[str, bool], float]:
    """For each function, with scores and without: the sum of squares that it misses, in the residuals' variance.

    Residuals, times the function's multiplier, are summed in narrow bins of its argument. If the function is fine
    enough the standardized sums are noise, and their squares a χ².
    """
    predictor = graph.likelihoods[factor].predictor
    weights, by_block, found = predictor.weights.second_moment(q), dict[int, Floats](), dict[tuple[str, bool], float]()
    for term, slot in zip(graph.rows.slotted(factor), predictor.slots, strict=True):
        if term.coefficient is not None and predictor.design.blocks[slot.block].basis is not None:
            if slot.block not in by_block:
                by_block[slot.block] = _excess(predictor, predictor.design.blocks[slot.block], weights, residuals)
            key = term.coefficient.name, term.score is not None
            found[key] = found.get(key, 0.0) + float(by_block[slot.block][slot.weight])
    return found


def _bins(basis: Basis, values: Floats) -> tuple[Ints, Floats]:
    """Each value's bin, and each bin's centre."""
    bins, centres = np.zeros(len(values), dtype=np.intp), []
    for axis, own in zip(basis.axes, coordinates(values), strict=True):
        count = _BINS * (len(axis.breaks) - 1)
        edges = np.linspace(0, count - 1e-9, len(axis.breaks))
        bins = count * bins + np.interp(axis.unit(own), axis.breaks, edges).astype(np.intp)
        centres.append(axis.low + axis.width * np.interp(np.arange(count) + 0.5, edges, axis.breaks))
    return bins, crossed(centres)


def _excess(predictor: Predictor, block: Block, weights: Floats, residuals: Residuals) -> Floats:
    """For each weight, how far the χ² of its bins is past what noise would give."""
    assert block.basis is not None and block.argument is not None
    design, sites = predictor.design, residuals.sites
    (bins, centres), size = _bins(block.basis, sites.arguments(block)), len(sites.groups)
    count = len(centres)
    bins += count * sites.groups
    weights = np.broadcast_to(weights, (*weights.shape[:2], design.cells.count))

    def binned(by_site: Floats, sums: Floats) -> Floats:
        shape = count * predictor.groups.count, size
        return sparse.csc_array((by_site / residuals.dispersion, bins, np.arange(size + 1)), shape) @ sums

    def times_multiplier(by_row: Floats) -> Floats:
        return by_row if is_one(block.multiplier) else by_row * block.multiplier

    # The ELBO's gradient, which allows for the scores having been fitted to these residuals.
    precision, ones = times_multiplier(residuals.precision), np.ones(size)
    gradient = binned(ones, sites.summing(times_multiplier(residuals.slope))(weights[0]))
    summed = sites.summing(precision)
    for curve, covariances in zip(sites.curves[1:], (weights - weights[0] * weights[0][:, None])[1:], strict=True):
        gradient -= binned(curve, summed(covariances))
    summed = summed if is_one(block.multiplier) else sites.summing(times_multiplier(precision))
    spreads = binned(ones, summed(weights.diagonal().T))
    used = np.count_nonzero(spreads > 0, axis=0)
    standardized = gradient / np.sqrt(np.where(spreads > 0, spreads, np.inf))
    squares = (standardized**2).sum(axis=0)
    if predictor.whole is not design:  # beside a process, the best function leaves a pattern even within its own basis
        columns = block.basis.design(centres)
        for own, spread in zip(standardized[:, 0].reshape(-1, count), spreads[:, 0].reshape(-1, count), strict=True):
            frame = linalg.orth(columns * np.sqrt(spread)[:, None])
            squares[0], used[0] = squares[0] - ((own @ frame) ** 2).sum(), used[0] - frame.shape[1]
    return squares - used - _SURE * np.sqrt(2 * used)
