"""Whether the splines are fine enough: looks in the residuals for what a finer function would catch."""

from __future__ import annotations

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.edges.predictor import Predictor
from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.families.base import State
from vmpdsl.fragments.response import Response

_BINS = 3  # in each interval between knots
_OF_SIGNAL, _OF_NOISE = 0.003, 0.02  # what is missed must reach both shares of variance to matter


def missed_shares(graph: BoundGraph, q: State) -> dict[str, float]:
    """The function variables that are too stiff, each with the share of the predictor's variance that it misses.

    Residuals, times the function's multiplier, are summed in narrow bins of its argument. If the
    function is fine enough the standardized sums are noise, and their squares a χ².
    """
    found: dict[str, float] = {}
    for place, likelihood in graph.likelihoods.items():
        predictor, rows = likelihood.predictor, graph.counts[place]
        if not any(block.basis for block in predictor.design.blocks):
            continue
        cells, weights = predictor.design.cells, predictor.weights.second(q)
        curves = _curves(predictor, q, rows)
        mean = np.einsum("wr,wr->r", np.broadcast_to(cells.spread(weights[0]), curves.shape), curves)
        if isinstance(likelihood, Response):
            expected = likelihood.expected_at(q)
            slope, precision = expected.slope, np.maximum(expected.precision, 0)
        else:
            residual = graph.scales.working[place] - predictor.offset - mean
            parts = predictor.groups.at(predictor.design.cells.codes)
            precision = parts.spread(parts.sizes / (parts.sum(residual**2) + 1e-300)) + np.zeros(rows)
            slope = residual * precision
        signal = float(precision @ (mean - precision @ mean / precision.sum()) ** 2)
        terms = graph.rows.slotted(place)
        bins, excess = {}, dict.fromkeys(graph.layout.bases, 0.0)
        for term, slot in zip(terms, predictor.slots, strict=True):
            block = predictor.design.blocks[slot.block]
            if term.coefficient is None or block.basis is None or block.argument is None:
                continue
            basis, count = block.basis, _BINS * (len(block.basis.breaks) - 1)
            if slot.block not in bins:
                own = np.interp(
                    basis.unit(block.argument), basis.breaks, np.linspace(0, count - 1e-9, len(basis.breaks))
                )
                bins[slot.block] = own.astype(np.intp) + count * predictor.groups.codes[cells.codes]
            # The bound's gradient, which allows for the scores having been fitted to these residuals.
            products = cells.spread(weights[slot.weight])
            gradient = products[0] * (slope + precision * mean) - precision * (products * curves).sum(axis=0)
            parts_of = (block.multiplier * gradient, block.multiplier**2 * products[slot.weight] * precision)
            sums, spreads = (np.bincount(bins[slot.block], values) for values in parts_of)
            used = spreads > 0
            excess[term.coefficient.name] += float(
                (sums[used] ** 2 / spreads[used]).sum() - used.sum() - 4 * np.sqrt(2 * used.sum())
            )
        for name, missed in excess.items():
            if missed > max(_OF_SIGNAL * signal, _OF_NOISE * rows):
                found[name] = max(found.get(name, 0.0), missed / (missed + signal))
    return found


def _curves(predictor: Predictor, q: State, rows: int) -> Floats:
    """What each weight multiplies in each row, at the coefficients' means."""
    design = predictor.design
    coefficients = (
        predictor.curves(q[predictor.node].second[:1].T)[..., 0].swapaxes(0, 1).reshape(predictor.weights.size, -1)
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
