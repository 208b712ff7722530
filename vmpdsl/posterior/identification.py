"""Finds terms that the data cannot tell apart.

Where they have the same multiplier, as two functions of an additive model do, only a convention is lacking: the first
function with no multiplier takes all that it can, and the rest are left as small as they can be over the rows. Any
others are *confounded*. No convention would make their effects mean anything, so they keep their priors' width.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import linalg

from vmpdsl.arrays import Floats, Ints, Mask
from vmpdsl.binding.graph import DataGraph
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.compiler.terms import Term
from vmpdsl.families.base import State
from vmpdsl.language.known import ONE
from vmpdsl.vmp.rough import RoughFit

_EXACT, _NEARLY = 1e-11, 1e-8  # eigenvalues of the columns' correlation matrix that count as 0
_TRACE = 1e-6  # a weight in a unit vector that is only rounding error: about the square root of `_EXACT`
_INVOLVED = 1e-3  # the weight in a null direction from which a column counts as part of it
_VAGUE = 10.0  # a prior sd this many times a coefficient's size identifies nothing


@dataclass(frozen=True, eq=False)
class Identification:
    change: Floats | None = None  # of (1, θ), which applies the convention
    yielded: tuple[str, ...] = ()  # the numbers that gave way to a function
    vanished: frozenset[int] = frozenset()  # and the entries of which nothing is left
    confounded: tuple[Term, ...] = ()


def identification(graph: DataGraph, q: State) -> Identification:
    sums = [terms for binding in graph.rows.bindings for terms in graph.schedule.sums(binding)]
    sums = [[term for term in terms if term.coefficient and not term.score] for terms in sums]
    if max(map(len, sums)) < 2:
        return Identification()
    gram, apart, loaded = _grams(graph, RoughFit(graph))
    size = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    gram, apart = gram / size / size[:, None], apart / size / size[:, None]
    vague, in_function = _vague(graph, q)
    vague &= ~loaded & (gram.diagonal() > 0)

    shared = [_null(gram, own[vague[own]], _EXACT) for terms in sums for own in _alike(graph, terms)]
    null = np.hstack([np.zeros((len(size), 0)), *shared])
    change = np.eye(len(size))
    if null.size and (null := _in_functions(linalg.orth(null, _TRACE), in_function)).size:
        change -= null @ linalg.pinvh(null.T @ apart @ null, atol=1e-9) @ null.T @ apart
    yielded = np.flatnonzero((np.abs(null).max(axis=1, initial=0) > _TRACE) & ~in_function)

    terms = [term for terms in sums for term in terms]
    entries = np.unique(np.concatenate([_unpenalized(graph, term) for term in terms]))
    involved = np.abs(change @ _null(gram, entries[~loaded[entries]], _NEARLY)).max(axis=1, initial=0) > _INVOLVED
    confounded = tuple(dict.fromkeys(term for term in terms if involved[_unpenalized(graph, term)].any()))
    if not any(term.multiplier.columns for term in confounded) and not vague[involved].all():
        confounded = ()  # the priors were written to share a constant out
    return Identification(
        change * size / size[:, None] if null.size else None,
        tuple(name for name, own in graph.layout.index.items() if np.isin(own, yielded).any()),
        frozenset(int(entry) for entry in yielded if np.abs(change[entry]).max() < _TRACE),
        confounded,
    )


def _unpenalized(graph: DataGraph, term: Term, most: int = 4) -> Ints:
    """The entries of (1, θ) for a number, or for a function's constant and slopes."""
    assert term.coefficient is not None
    basis = graph.layout.bases.get(term.coefficient.name)
    return graph.layout.index[term.coefficient.name][
        term.coefficient.element, : min(basis.free if basis else 1, most)
    ].ravel()


def _alike(graph: DataGraph, terms: list[Term]) -> Iterator[Ints]:
    """For each function, its unpenalized entries and those of other terms that are the same thing by their form."""
    for function in terms:
        if function.coefficient is None or (argument := function.coefficient.argument) is None:
            continue
        found = []
        for term in terms:
            assert term.coefficient is not None
            if term.multiplier == function.multiplier:
                other = term.coefficient.argument
                found.append(_unpenalized(graph, term, 4 if other and {*other.axes} & {*argument.axes} else 1))
            elif not term.coefficient.argument and set(term.multiplier.columns) == {
                *function.multiplier.columns,
                *argument.columns,
            }:
                found.append(_unpenalized(graph, term))
        yield np.unique(np.concatenate(found))


def _null(gram: Floats, entries: Ints, zero: float) -> Floats:
    """An orthonormal basis, in (1, θ), for the changes of these entries that change no sum."""
    values, vectors = np.linalg.eigh(gram[np.ix_(entries, entries)])
    null = np.zeros((len(gram), np.count_nonzero(values < zero)))
    null[entries] = vectors[:, values < zero]
    return null


def _in_functions(null: Floats, in_function: Mask) -> Floats:
    """Leaves out the directions in which numbers stand in for one another."""
    _, shares, mixtures = np.linalg.svd(null[in_function], full_matrices=False)
    return null @ mixtures[shares > _TRACE].T


def _grams(graph: DataGraph, rough: RoughFit) -> tuple[Floats, Floats, Mask]:
    """Sums of squares in (1, θ): of whole predictors and prior means, and of each later term of a predictor alone.

    The mask marks the coefficients that scores multiply.
    """
    size = graph.layout.size + 1
    whole, apart, loaded = np.zeros((size, size)), np.zeros((size, size)), np.zeros(size, dtype=bool)
    for factor, likelihood in graph.likelihoods.items():
        predictor = likelihood.predictor
        gram = predictor.gram(rough.squares[factor].statistics, rough.precisions[factor])
        where = (predictor.index[:, :, None], predictor.index[:, None])
        np.add.at(whole, where, gram)
        terms = graph.rows.slotted(factor)
        keeper = next(
            (t for t in terms if not t.score and t.multiplier == ONE and t.coefficient and t.coefficient.argument), None
        )
        for term, slot, start, stop in zip(
            terms, predictor.slots, predictor.starts, predictor.starts[1:], strict=False
        ):
            loaded[slot.index] |= term.score is not None
            if term is not keeper:
                np.add.at(apart, (slot.index.T[:, :, None], slot.index.T[:, None]), gram[:, start:stop, start:stop])
    for binding in (binding for binding in graph.rows.bindings if not binding.statement.observed):
        for terms in graph.schedule.sums(binding):
            columns = [prior_column(graph, binding.statement.target, term) for term in terms if term.coefficient]
            for (down, left), (across, right) in product(columns, repeat=2):
                np.add.at(whole, (down, across), left * right)
    return whole, apart, loaded


def prior_column(graph: DataGraph, target: str, term: Term) -> tuple[Ints, Floats]:
    """For each copy of a variable, the entry of (1, θ) in a term of its prior mean, and that entry's multiplier."""
    rows, latent = graph.rows, term.coefficient
    units = rows.representatives(target, term.multiplier)
    index = np.zeros(len(units), dtype=np.intp)
    if latent is not None:
        index = graph.layout.index[latent.name][latent.element, 0, rows.copies(latent.name).codes[units]]
    multiplier = rows.evaluate(graph.centring.multiplier(term), units, graph.constants.__getitem__)
    return index, multiplier + np.zeros(len(units))


def _vague(graph: DataGraph, q: State) -> tuple[Mask, Mask]:
    """The entries of (1, θ) whose priors say nothing, and those that belong to a function."""
    node, layout = graph.schedule.named[COEFFICIENTS], graph.layout
    precision = q[COEFFICIENTS].total(graph.prior_messages(node, q)).diagonal()
    vague, in_function = np.zeros((2, layout.size + 1), dtype=bool)
    for name, index in layout.index.items():
        if name in layout.bases:
            vague[index[:, : layout.bases[name].free]] = in_function[index] = True
        else:
            vague[index] = precision[index] * (_VAGUE * graph.scales.size[name][:, None]) ** 2 < 1
    return vague, in_function
