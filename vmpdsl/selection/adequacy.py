"""Whether the splines are fine enough: looks in the residuals for what a finer function would catch."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from vmpdsl.arrays import Floats, is_one
from vmpdsl.binding.graph import DataGraph
from vmpdsl.families.base import State
from vmpdsl.fragments.response import Response
from vmpdsl.predictor.design import Block
from vmpdsl.predictor.predictor import Predictor

_BINS = 3  # in each interval between knots: enough to show what doubling K would catch
_SURE = 4.0  # sds of the χ², so that noise alone almost never passes
_OF_SIGNAL, _OF_NOISE = 0.003, 0.02  # what is missed must reach both shares of variance to matter


class _Residuals(NamedTuple):
    """The Gaussian message to each row's predictor, and what each weight multiplies there."""

    linear: Floats
    precision: Floats
    curves: Floats


def missed_shares(graph: DataGraph, q: State) -> dict[str, float]:
    """The function variables that are too stiff, each with the share of the predictor's variance that it misses.

    Residuals, times the function's multiplier, are summed in narrow bins of its argument. If the
    function is fine enough the standardized sums are noise, and their squares a χ².
    """
    found: dict[str, float] = {}
    for factor, likelihood in graph.likelihoods.items():
        predictor, rows = likelihood.predictor, graph.rows.counts[factor]
        if not any(block.basis for block in predictor.design.blocks):
            continue
        cells, weights = predictor.design.cells, predictor.weights.second_moment(q)
        curves = _curves(predictor, q, rows)
        mean = np.einsum("wr,wr->r", np.broadcast_to(cells.spread(weights[0]), curves.shape), curves)
        if isinstance(likelihood, Response):
            expected = likelihood.expected_at(q)
            slope, precision = expected.slope, np.maximum(expected.precision, 0)
        else:
            residual = graph.working[factor] - predictor.offset - mean
            parts = predictor.groups.at(predictor.design.cells.codes)
            precision = parts.spread(parts.sizes / (parts.sum(residual**2) + 1e-300)) + np.zeros(rows)
            slope = residual * precision
        signal = float(precision @ (mean - precision @ mean / precision.sum()) ** 2)
        residuals = _Residuals(slope + precision * mean, precision, curves)
        by_block: dict[int, Floats] = {}
        excess = dict.fromkeys(graph.layout.bases, 0.0)
        for term, slot in zip(graph.rows.slotted(factor), predictor.slots, strict=True):
            if term.coefficient is not None and predictor.design.blocks[slot.block].basis is not None:
                if slot.block not in by_block:
                    by_block[slot.block] = _excess(predictor, predictor.design.blocks[slot.block], weights, residuals)
                excess[term.coefficient.name] += float(by_block[slot.block][slot.weight])
        for name, missed in excess.items():
            if missed > max(_OF_SIGNAL * signal, _OF_NOISE * rows):
                found[name] = max(found.get(name, 0.0), missed / (missed + signal))
    return found


def _excess(predictor: Predictor, block: Block, weights: Floats, residuals: _Residuals) -> Floats:
    """For each weight, how far the χ² of its bins is past what noise would give."""
    assert block.basis is not None and block.argument is not None
    design, breaks = predictor.design, block.basis.breaks
    count, cells = _BINS * (len(breaks) - 1), design.cells
    arguments = block.basis.unit(block.argument if design.grid is None else design.grid.points)
    bins = np.interp(arguments, breaks, np.linspace(0, count - 1e-9, len(breaks))).astype(np.intp)
    bins = bins if design.grid is None else design.grid.spread(bins)
    if predictor.groups.count > 1:
        bins += count * predictor.groups.codes[cells.codes]
    table = sparse.coo_array((residuals.precision, (bins, cells.codes)), (count * predictor.groups.count, cells.count))

    def binned(by_row: Floats, by_cell: Floats) -> Floats:
        table.data = by_row if is_one(block.multiplier) else by_row * block.multiplier
        return table @ np.broadcast_to(by_cell, (len(by_cell), cells.count)).T

    # The ELBO's gradient, which allows for the scores having been fitted to these residuals.
    gradient = binned(residuals.linear, weights[0])
    for curve, products in zip(residuals.curves, weights, strict=True):
        gradient -= binned(residuals.precision * curve, products)
    spreads = binned(residuals.precision * block.multiplier, weights.diagonal().T)
    used = np.count_nonzero(spreads > 0, axis=0)
    return (gradient**2 / np.where(spreads > 0, spreads, np.inf)).sum(axis=0) - used - _SURE * np.sqrt(2 * used)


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
