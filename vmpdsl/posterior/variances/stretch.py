"""Widens the q of a variance that is not integrated over, by linear response.

Mean field credits a variance with the information that it would have if the Gaussian variables were known. In
coordinates where that is I, the information with them integrated out is I − M (Louis, 1982), where

    M = ∂(messages to the variances) / ∂(variances), as the scores follow,  +  ½ tr(A Σ A Σ)  +  gᵀ C g,

and an auxiliary variable that follows takes a little more.

A and g are the changes in θ's precision and in its gradient, Σ is its mean-field covariance, and C its calibrated one.
So q is stretched by (I − M)^(−½). A variance of coefficients alone has Fisher's information in the place of I − M.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from vmpdsl.acceleration.scoring import LEAST_CURVATURE, average_information, parameters_of, scored_together
from vmpdsl.acceleration.variances import Variances
from vmpdsl.arrays import Floats, applied
from vmpdsl.binding.graph import DataGraph
from vmpdsl.binding.subset import Subset
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.families.base import State
from vmpdsl.families.scalar import Natural, Positive, Scalars, add
from vmpdsl.families.wishart import InverseWishart
from vmpdsl.fragments.base import Pairing
from vmpdsl.posterior.coefficients import Posterior
from vmpdsl.posterior.curve_sets import CurveSet
from vmpdsl.posterior.curves import Curves
from vmpdsl.posterior.variances.charts import Chart
from vmpdsl.posterior.variances.mixtures import LEVELS, Summary

_STEP = 1e-3  # in a log variance. A shorter one would be lost in the rounding of a sum of squares with little noise
_LEAST_SHAPE = 2.0  # below it a variance's mean is ruled by a far tail, of which a linear response knows nothing
_FEW = 15.0  # a shape, of about thirty values, past which a few degrees of freedom hardly matter
_MOST_JOINT = 16  # numbers whose responses are found one at a time, each by a pass over the curves


@dataclass(frozen=True, eq=False)
class Stretch:
    """A node's q, and how much wider its posterior is.

    For numbers, `ratio` is that of the sds, (elements, copies). For matrices it is a linear map of the coordinates of
    `_symmetric`, (copies, pairs, pairs). None leaves q as it is.
    """

    density: Any
    ratio: Floats | None = None

    def _stretched(self, values: Floats) -> Floats:
        """With m the mean, x goes to m + r (x − m). Below m / 2 that line goes on as an exponential."""
        if self.ratio is None or not isinstance(self.density, Positive):
            return values
        mean = self.density.moments()[0]
        centre = np.where(np.isfinite(mean), mean, self.density.quantile(0.5))
        line = 1 + self.ratio * (values / centre - 1)
        return centre * np.where(line > 0.5, line, np.exp(2 * np.minimum(line, 0.5) - 1) / 2)

    def reshaped(self) -> Stretch:
        """For numbers, the q of the same family that is as wide, and has the same E x^power.

        That is exact for a variance about an unknown mean, say. Unlike a stretch, it moves the mean of x. It is for a
        variance of few values, which loses degrees of freedom. One of many loses information to their errors, and its
        posterior is then less skewed than any q.
        """
        if self.ratio is None or not isinstance(own := self.density, Positive) or own.shape.min() > _FEW:
            return self
        shape = np.maximum(own.shape / self.ratio**2, np.minimum(own.shape, _LEAST_SHAPE))
        return Stretch(own.of(shape, shape / own.mean_power))

    def times(self, ratio: Floats) -> Stretch:
        """For numbers, wider by a further ratio. Those that are not positive have a q in their own family that is."""
        if isinstance(self.density, Positive):
            return Stretch(self.density, ratio * (1 if self.ratio is None else self.ratio))
        return Stretch(self.density.updated([own * ratio**-2 for own in self.density.natural()]), np.ones(ratio.shape))

    def summary(self) -> Summary:
        """Of numbers, (elements, copies)."""
        (mean, sd), limits = self.density.moments(), (self.density.quantile(level) for level in LEVELS)
        return Summary(mean, sd if self.ratio is None else sd * self.ratio, *map(self._stretched, limits))

    def draws(self, count: int, random: np.random.Generator) -> Floats:
        """(count, copies, elements)."""
        return self.of_draws(self.density.draws(count, random))

    def of_draws(self, draws: Floats) -> Floats:
        """A matrix X = L exp(W) Lᵀ has its W stretched, where L Lᵀ is q's centre."""
        if self.ratio is None or not isinstance(self.density, InverseWishart):
            return self._stretched(draws.swapaxes(1, 2)).swapaxes(1, 2)
        root, basis = _centre_root(self.density), _symmetric(self.density.dimension)
        inverse = np.linalg.inv(root)
        logs = applied(np.log, inverse @ draws.reshape(len(draws), *root.shape) @ inverse.swapaxes(1, 2))
        logs = np.einsum("cpr,ncr,pab->ncab", self.ratio, np.einsum("ncab,rab->ncr", logs, basis), basis)
        return (root @ applied(np.exp, logs) @ root.swapaxes(1, 2)).reshape(draws.shape)

    @property
    def looseness(self) -> float:
        """The largest sd of a log variance."""
        if isinstance(self.density, Positive):
            return float(np.max((1 if self.ratio is None else self.ratio) / np.sqrt(self.density.shape)))
        ratios = 1 if self.ratio is None else np.linalg.norm(self.ratio, 2, axis=(1, 2))
        return float(np.max(ratios * np.sqrt(2 / self.density.df)))


def _symmetric(size: int) -> Floats:
    """An orthonormal basis for the symmetric matrices: (pairs, size, size)."""
    down, across = np.tril_indices(size)
    basis, pairs = np.zeros((len(down), size, size)), np.arange(len(down))
    basis[pairs, down, across] = basis[pairs, across, down] = np.where(down == across, 1, np.sqrt(0.5))
    return basis


def _centre_root(density: InverseWishart) -> Floats:
    return np.linalg.cholesky(density.scale / density.df[:, None, None])


def stretches(posterior: Posterior, curves: CurveSet, names: Sequence[str]) -> dict[str, Stretch]:
    """For the global nodes among some. A node that has no linear response here is left out."""
    graph, q = posterior.graph, posterior.q
    names = [name for name in names if name not in graph.local.nodes]
    scored = graph.local.factors | {n for node in graph.schedule.nodes if node.is_scores for n in node.factors}
    on_data = [name for name in names if not scored.isdisjoint(graph.schedule.named[name].factors)]
    sizes, joint = {name: _size(name, q[name]) for name in on_data}, list[str]()
    for name in sorted(on_data, key=sizes.__getitem__):
        joint += [name] * (sum(sizes[own] for own in (*joint, name)) <= _MOST_JOINT)
    found = {name: copy_by_copy(graph, q, name) for name in on_data if name not in joint}
    found |= _of_coefficients(posterior, [name for name in names if name not in on_data])
    found |= _together(posterior, curves, joint) if joint else {}
    return {name: own for name, own in found.items() if own.ratio is not None}


def of_processes(posterior: Posterior, curves: CurveSet) -> dict[str, Stretch]:
    """For their parameters and the noise beside them, I − M is the average information, scaled up from any pilot."""
    graph, q = posterior.graph, posterior.q
    if not (nodes := scored_together(parameters_of(graph), q)):
        return {}
    information = average_information(graph, q, nodes) * curves.totals.observations / graph.rows.total
    variances = applied(lambda own: 1 / (np.abs(own) + LEAST_CURVATURE), information).diagonal()
    parts = np.split(variances, np.cumsum([q[node.name].shape.size for node in nodes])[:-1])
    densities = ((node.name, q[node.name], part) for node, part in zip(nodes, parts, strict=True))
    return {
        name: Stretch(own, _ratios(1 / (part.reshape(own.shape.shape) * own.shape), own.shape))
        for name, own, part in densities
    }


def _size(name: str, density: Any) -> int:
    return density.first.size if isinstance(density, Scalars) else Chart.of(name, density).size


def _followed(graph: DataGraph, q: State) -> State:
    for node in graph.schedule.nodes:
        q = graph.update(node, q) if node.is_scores else q
    return q


def copy_by_copy(graph: DataGraph, q: State, name: str) -> Stretch:
    """For a node with many copies, which hardly affect one another. So one pass moves them all, with θ held."""
    own, node = q[name], graph.schedule.named[name]
    if not isinstance(own, Positive):
        return Stretch(own)
    before = graph.update(node, _followed(graph, q))[name].coordinates().reshape(own.shape.shape)
    missing = np.zeros(before.shape)
    for element, step in enumerate(_STEP * np.eye(len(before))[..., None] + 0 * before):
        after = graph.update(node, _followed(graph, {**q, name: own.moved(step.ravel())}))[name].coordinates()
        missing[element] = (after.reshape(before.shape) - before)[element] / _STEP
    return Stretch(own, _ratios(1 - missing - _absorbed(graph, q, name), own.shape))


def _absorbed(graph: DataGraph, q: State, name: str) -> Floats:
    """The share of a variance's information that its auxiliary takes: (their cross term)² over the two shapes."""
    for own in graph.fragments.values():
        if isinstance(own, Pairing) and own.pair and own.pair[0] == name:
            return (own.absorbed(q) / 2) ** 2 / (q[own.pair[1]].shape * q[name].shape)
    return np.zeros(q[name].first.shape if isinstance(q[name], Scalars) else _size(name, q[name]))


def _ratios(kept: Floats, shapes: Floats) -> Floats:
    """From the share of the information that is kept. A linear response means nothing once the sd passes the value."""
    return np.clip(kept, 1 / np.maximum(shapes, 1), 1) ** -0.5


def _of_coefficients(posterior: Posterior, names: Sequence[str]) -> dict[str, Stretch]:
    """With W the prior precision of a variance's coefficients, that loses tr(W C) − ½ tr(W C W C) of its shape."""
    if not names:
        return {}
    graph, q, size = posterior.graph, posterior.q, posterior.graph.layout.size
    node = graph.schedule.named[COEFFICIENTS]
    variances = Variances(graph, node, np.arange(1, size + 1)[None], (1, size))
    prior = q[COEFFICIENTS].total(graph.prior_messages(node, q)).diagonal()[1:]
    found, code = {}, 1
    for name, numbers, _ in variances.learned:
        lost = np.zeros(q[name].shape.shape)
        for n, number in enumerate(numbers, code):
            entries = np.flatnonzero(variances.codes[0] == n)
            root = np.sqrt(prior[entries, None]) * posterior.raw_root[1 + entries]
            shares = np.linalg.svd(root, compute_uv=False).clip(0, 1) ** 2
            lost.flat[number] = (shares - shares**2 / 2).sum()
        kept = 1 - lost / q[name].shape - _absorbed(graph, q, name)
        found[name], code = Stretch(q[name], _ratios(kept, q[name].shape)), code + len(numbers)
    return {name: own for name, own in found.items() if name in names}


def _nudges(density: Scalars | InverseWishart) -> list[tuple[Any, float]]:
    """The q after a small step along each coordinate, with that step's length in q's own sds."""
    if isinstance(density, Scalars):
        steps = _STEP * np.eye(density.first.size)
        return [(density.moved(step), float(density.whiten(step).sum())) for step in steps]
    nudges = []
    for copy, (df, root) in enumerate(zip(density.df, _centre_root(density), strict=True)):
        for direction in _symmetric(density.dimension):
            scale = density.scale.copy()
            scale[copy] += _STEP * df * root @ direction @ root.T
            nudges.append((InverseWishart.of(density.df, np.moveaxis(scale, 0, -1)), _STEP * np.sqrt(df / 2)))
    return nudges


def _sent(graph: DataGraph, q: State, subset: Subset | None, nudged: Sequence[Mapping[str, Any]]) -> list[list[Floats]]:
    """What some curves send, once their scores have followed each set of variances.

    That is the form in (1, θ), and then the two natural parameters of each variance in turn.
    """
    found = []
    for variances in nudged:
        own, sent = _followed(graph, {**q, **(subset.restricted(variances) if subset else variances)}), []
        node = graph.schedule.named.get(COEFFICIENTS)
        form = own[COEFFICIENTS].total(graph.messages(node, own) if node else [])
        for name in variances:
            messages = graph.messages(graph.schedule.named[name], own)
            total = subset.relayed(name, own, messages) if subset else add(messages, own[name].graph)
            assert isinstance(total, Natural)
            sent += [total.first, total.second]
        found.append([subset.widened(form) if subset else form, *sent])
    return found


def _together(posterior: Posterior, curves: CurveSet, names: Sequence[str]) -> dict[str, Stretch]:
    q, coefficients = posterior.q, posterior.q[COEFFICIENTS]
    nudges = [(name, *own) for name in names for own in _nudges(q[name])]
    still = {name: q[name] for name in names}
    nudged = [still, *({**still, name: density} for name, density, _ in nudges)]
    parts = curves.each(partial(Curves.visited, function=partial(_sent, nudged=nudged)))
    before, *after = ([sum(own) for own in zip(*each, strict=True)] for each in zip(*parts, strict=True))

    missing, gradients, precisions = np.zeros((len(nudges), len(nudges))), [], []
    for column, (sent, (*_, length)) in enumerate(zip(after, nudges, strict=True)):
        form, *naturals = (np.subtract(new, old) / length for new, old in zip(sent, before, strict=True))
        changes = dict(zip(names, map(Natural, naturals[::2], naturals[1::2]), strict=True))
        missing[:, column] = [(own.expect(changes[n]) - q[n].expect(changes[n])) / step for n, own, step in nudges]
        gradients.append(posterior.raw_root.T @ form @ coefficients.second_moment[0])
        precisions.append((coefficients.root.T @ form[1:, 1:] @ coefficients.root).ravel())
    missing = (missing + missing.T + np.inner(precisions, precisions)) / 2 + np.inner(gradients, gradients)
    missing += np.diag(np.concatenate([_absorbed(posterior.graph, q, name).ravel() for name in names]))

    least = min((_STEP / length) ** 2 for *_, length in nudges)
    covariance = applied(lambda lost: 1 / np.maximum(1 - lost, min(least, 1)), missing)
    owners = np.array([name for name, *_ in nudges])
    return {name: _stretch(q[name], covariance[np.ix_(owners == name, owners == name)]) for name in names}


def _stretch(density: Scalars | InverseWishart, covariance: Floats) -> Stretch:
    if isinstance(density, Positive):
        return Stretch(density, _ratios(1 / covariance.diagonal().reshape(density.shape.shape), density.shape))
    if isinstance(density, Scalars):
        return Stretch(density).times(np.sqrt(np.maximum(covariance.diagonal(), 1)).reshape(density.first.shape))
    copies = len(density.df)
    blocks = np.einsum("cpcr->cpr", covariance.reshape(copies, -1, copies, len(covariance) // copies))
    return Stretch(density, applied(lambda own: _ratios(1 / own, density.df[:, None] / 2), blocks))
