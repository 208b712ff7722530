"""Shares out what several terms of a predictor could each carry, such as a constant.

The data cannot tell such terms apart and vague priors do not, so each alone would be arbitrary.
The first function with no multiplier takes all that it can, and the rest are left as small as they
can be over the rows: in an additive model they average zero.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from vmpdsl.arrays import Floats, Mask
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.engine.rough import RoughFit
from vmpdsl.families.base import State
from vmpdsl.language.known import ONE

_NULL = 1e-11
_VAGUE = 10.0  # a prior sd this many times a coefficient's size identifies nothing


def identification(graph: BoundGraph, q: State) -> tuple[Floats | None, list[str]]:
    """The linear change of (1, θ), if any is needed, and the numbers that had to give way to a function."""
    layout, bindings = graph.layout, graph.rows.bindings
    if not layout.bases or all(
        sum(bool(t.coefficient and not t.score) for t in graph.schedule.terms(b)) < 2 for b in bindings
    ):
        return None, []
    gram, apart, loaded = _grams(graph, RoughFit(graph))
    vague, in_function = _vague(graph, q)
    index = np.flatnonzero(vague & ~loaded & (gram.diagonal() > 0))
    size = np.sqrt(gram.diagonal()[index])
    values, vectors = np.linalg.eigh(gram[np.ix_(index, index)] / size / size[:, None])
    null = vectors[:, values < _NULL]
    if not null[in_function[index]].size:
        return None, []
    _, shares, mixtures = np.linalg.svd(null[in_function[index]], full_matrices=False)
    null = null @ mixtures[shares > 1e-6].T  # numbers that stand in for one another are left alone
    if not null.size:
        return None, []
    steps = null / size[:, None]
    change = np.eye(layout.size + 1)
    change[index] -= (
        steps @ linalg.pinvh(steps.T @ apart[np.ix_(index, index)] @ steps, atol=1e-9) @ steps.T @ apart[index]
    )
    yielded = index[(np.abs(null).max(axis=1) > 1e-6) & ~in_function[index]]
    return change, [name for name, own in layout.index.items() if np.isin(own, yielded).any()]


def _grams(graph: BoundGraph, rough: RoughFit) -> tuple[Floats, Floats, Mask]:
    """Sums of squares in (1, θ): of whole predictors, and of each later term alone.

    The mask marks the coefficients that scores multiply.
    """
    size = graph.layout.size + 1
    whole, apart, loaded = np.zeros((size, size)), np.zeros((size, size)), np.zeros(size, dtype=bool)
    for place, likelihood in graph.likelihoods.items():
        predictor = likelihood.predictor
        gram = predictor.gram(rough.squares[place].statistics, rough.weights[place])
        where = (predictor.index[:, :, None], predictor.index[:, None])
        np.add.at(whole, where, gram)
        terms = graph.rows.slotted(place)
        keeper = next(
            (t for t in terms if not t.score and t.factor == ONE and t.coefficient and t.coefficient.argument), None
        )
        for term, slot, start, stop in zip(
            terms, predictor.slots, predictor.starts, predictor.starts[1:], strict=False
        ):
            loaded[slot.index] |= term.score is not None
            if term is not keeper:
                np.add.at(apart, (slot.index.T[:, :, None], slot.index.T[:, None]), gram[:, start:stop, start:stop])
    return whole, apart, loaded


def _vague(graph: BoundGraph, q: State) -> tuple[Mask, Mask]:
    """The entries of (1, θ) whose priors say nothing, and those that belong to a function."""
    node, layout = graph.nodes[COEFFICIENTS], graph.layout
    precision = q[COEFFICIENTS].total(graph.messages(node, q, graph.priors(node))).diagonal()
    vague, in_function = np.zeros((2, layout.size + 1), dtype=bool)
    for name, index in layout.index.items():
        if name in layout.bases:
            vague[index[:, : layout.bases[name].free]] = in_function[index] = True
        else:
            vague[index] = precision[index] * (_VAGUE * graph.scales.size[name][:, None]) ** 2 < 1
    return vague, in_function
