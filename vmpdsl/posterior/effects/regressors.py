"""The functions that no score multiplies, seen as a regression with one column for each of their copies."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from vmpdsl.arrays import Floats, Ints
from vmpdsl.binding.graph import DataGraph
from vmpdsl.compiler.algebra import Latent
from vmpdsl.compiler.terms import Term
from vmpdsl.grouping import Grouping
from vmpdsl.language.known import ONE, Known
from vmpdsl.posterior.orthogonal.channels import Channel
from vmpdsl.posterior.orthogonal.score_prior import ScorePrior

_ROUNDING = 1e-9  # the share of a column's square below which other columns have reproduced it


@dataclass(frozen=True, eq=False)
class Regressor:
    """One term, `multiplier` × function(argument), of one predictor."""

    factor: int
    term: Term
    function: Latent


def unscored_entries(graph: DataGraph) -> Ints:
    """The entries of θ, in (1, θ), that no score multiplies."""
    slots = (slot for likelihood in graph.likelihoods.values() for slot in likelihood.predictor.slots)
    scored = np.concatenate([[0], *(slot.index.ravel() for slot in slots if slot.weight)])
    return np.setdiff1d(np.arange(graph.layout.size + 1), scored)


def regressors(graph: DataGraph) -> list[Regressor]:
    """Those of the predictors that have an FPC term. Means come first."""
    products = (product for product in graph.schedule.products if product.is_functional)
    factors = dict.fromkeys(loading.factor for product in products for loading in product.loadings)
    entries = unscored_entries(graph)
    found = [
        Regressor(factor, term, latent)
        for factor in factors
        if factor in graph.likelihoods
        for term in graph.rows.slotted(factor)
        if (latent := term.coefficient) and latent.argument
        if graph.layout.index[latent.name][latent.element, 0, 0] in entries
    ]
    return sorted(found, key=lambda own: (own.term.multiplier != ONE, graph.rows.copies(own.function.name).count))


def has_effects(graph: DataGraph) -> bool:
    """Whether some predictor has more of these functions than one mean for each observed variable, or the scores
    beside a mean have covariates of their own."""
    found, functional = regressors(graph), (own.scores for own in graph.schedule.products if own.is_functional)
    if found and any(ScorePrior(graph, scores).covariate_terms for scores in functional):
        return True
    return len({own.factor for own in found}) < len(found) or any(
        own.term.multiplier != ONE or set(graph.rows.plates(own.function.name)) - {graph.rows.stacked} for own in found
    )


def typical_square(graph: DataGraph, factor: int, multiplier: Known) -> float:
    """A multiplier's mean square where it is not 0, so that an indicator's is 1 however small its group."""
    values = graph.rows.evaluate(multiplier, graph.rows.observed[factor])
    return float(values @ values / max(np.count_nonzero(values), 1)) or 1.0


def redundant(graph: DataGraph, own: Regressor, earlier: list[Regressor]) -> Floats:
    """An orthonormal basis, (copies, any), for the mixtures of a function's copies that earlier terms reproduce.

    In mu(t) + g_j(t) that is their sum. With X its columns and E theirs, it is the null space of Xᵀ(I − P_E)X.
    """
    alike = [
        other for other in earlier if (other.factor, other.function.argument) == (own.factor, own.function.argument)
    ]
    if not alike:
        return np.zeros((graph.rows.copies(own.function.name).count, 0))
    (columns, sizes), others = _columns(graph, own), sparse.hstack([_columns(graph, other)[0] for other in alike])
    cross = (others.T @ columns).toarray()
    left = (columns.T @ columns).toarray() - cross.T @ linalg.pinvh((others.T @ others).toarray(), _ROUNDING) @ cross
    shares, mixtures = np.linalg.eigh(left)
    return np.linalg.qr(mixtures[:, shares < _ROUNDING] / sizes[:, None])[0]


def exhausts(graph: DataGraph, found: list[Regressor], scores: str, channel: Channel) -> bool:
    """Whether the regressors could give every unit of some scores a curve of its own, and so leave those nothing.

    With Z the units' columns, each of length 1, that is when tr(Zᵀ P_X Z) is their number.
    """
    alike = [own for own in found if (own.factor, own.function.argument) == (channel.factor, channel.argument)]
    if graph.rows.informed(scores).sum() > sum(graph.rows.copies(own.function.name).count for own in alike):
        return False
    columns = sparse.hstack([_columns(graph, own)[0] for own in alike])
    units = _by_copy(graph, channel.factor, channel.outer, graph.rows.copies(scores))[0]
    cross = (columns.T @ units).toarray()
    reproduced = np.vdot(cross, linalg.pinvh((columns.T @ columns).toarray(), _ROUNDING) @ cross)
    return bool(reproduced > (1 - _ROUNDING) * units.multiply(units).sum())


def _columns(graph: DataGraph, own: Regressor) -> tuple[sparse.csr_array, Floats]:
    return _by_copy(graph, own.factor, graph.centring.multiplier(own.term), graph.rows.copies(own.function.name))


def _by_copy(graph: DataGraph, factor: int, multiplier: Known, copies: Grouping) -> tuple[sparse.csr_array, Floats]:
    """The multiplier in each copy's rows, (rows, copies), scaled to length 1; and the lengths that they had."""
    items = graph.rows.observed[factor]
    codes = copies.codes[items]
    values = graph.rows.evaluate(multiplier, items) + np.zeros(len(codes))
    sizes = np.sqrt(np.bincount(codes, values**2, copies.count))
    sizes[sizes == 0] = 1
    shape = len(codes), copies.count
    return sparse.csr_array((values / sizes[codes], codes, np.arange(len(codes) + 1)), shape), sizes
