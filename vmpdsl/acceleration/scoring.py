"""Newton's step for the noise variance and the processes' variances, ranges and smoothness, taken together.

Their own updates hold the processes still, and so crawl: noise and a rough process can stand in for one another, as
can a variance and a range. This step lets the processes follow. Its curvature is the *average information* of Gilmour,
Thompson and Cullis, which needs no traces.

Let r be the residuals and the processes, at their means, Λ their block diagonal precision, and Λ_a its derivative in
the log of parameter a. With g_a the gradient in the processes of ½ rᵀΛ_a r, and Cov(e) their covariance under q,

    information[a, b] = ½ (Λ_a r)ᵀ Λ⁻¹ (Λ_b r) − ½ g_aᵀ Cov(e) g_b.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.binding.graph import FactorGraph
from vmpdsl.compiler.schedule import Node
from vmpdsl.families.banded import Banded, band_of_squares, inner, inverse_products
from vmpdsl.families.base import GAMMA, INVERSE_G_WISHART, PROCESS, State
from vmpdsl.fragments.base import ProcessPrior
from vmpdsl.fragments.likelihood import Likelihood
from vmpdsl.fragments.ports import Kind
from vmpdsl.grouping import Grouping
from vmpdsl.predictor.processes import ProcessPredictor

_MOST_COPIES = 32  # of one node. Each costs a solve, and the copies of a larger one keep their own updates
_STEP = 1e-4  # in a log, for Λ_a
_LONGEST = 0.8  # the first-order change in a parameter, as a share of it, past which the step is cut short
# A range's or a smoothness's curvature gains a share of what its own update sees (Levenberg and Marquardt). That share
# starts large, as the first residuals are nothing like the model's, eases with each step, and rises after a failure.
_FIRST_DAMPING, _EASING, _LEAST_AFTER = 0.3, 2.5, 1e-3
LEAST_CURVATURE = 0.5  # the curvature at a variance's optimum where the data cannot tell it from 0

Sampler = Callable[[State], tuple[FactorGraph, State, float]]  # a graph of some curves, its q, and the multiple of them


def parameters_of(graph: FactorGraph) -> list[Node]:
    """The global positive nodes in the processes' priors, and the noise variances beside those processes."""
    schedule, found = graph.schedule, []
    factors = {factor for node in schedule.nodes if node.family is PROCESS for factor in node.factors}
    for binding in (schedule.bindings[factor] for factor in sorted(factors)):
        for edge in binding.edges:
            node, is_variance = schedule.node_of[edge.variable], binding.arguments[edge.port].port.kind is Kind.VARIANCE
            if node.family in (GAMMA, INVERSE_G_WISHART) and (is_variance or not binding.statement.observed):
                found.append(node)
    return [node for node in dict.fromkeys(found) if node.name not in graph.local.nodes]


def scored_together(nodes: Sequence[Node], q: State) -> list[Node]:
    return [node for node in nodes if q[node.name].first.size <= _MOST_COPIES]


class Step(NamedTuple):
    moved: State  # the nodes that it changes
    gain: float  # in the ELBO, that it promises


class Scoring:
    def __init__(self, graph: FactorGraph, sample: Sampler | None = None) -> None:
        """The curvature is found from `sample`, if the graph does not have its curves at hand."""
        self._graph, self._sample, self._nodes, self._damping = graph, sample, parameters_of(graph), _FIRST_DAMPING
        self._last: tuple[Floats, Floats] | None = None  # where the last gradient was found, and what it was

    def __call__(self, before: State, after: State) -> Step:
        """The step starts from `before`, whose parameters the processes in `after` are the optimum for.

        For a lone variance with the gradient g, the optimum is at the factor 1 / (1 − δ) if δ = g / information is
        positive, and at 1 + δ if δ = g / (information − g) is negative. The whole step is stretched in that way.
        """
        if not (nodes := scored_together(self._nodes, after)):
            return Step({}, 0.0)
        seen = {**after, **{node.name: before[node.name] for node in nodes}}
        gradient = np.concatenate([self._gradient(node, seen) for node in nodes])
        sample, at, multiple = self._sample(seen) if self._sample else (self._graph, seen, 1.0)
        point = np.concatenate([before[node.name].coordinates() for node in nodes])
        information = multiple * average_information(sample, at, nodes)
        is_known = information.diagonal() != 0
        is_variance = np.concatenate([[n.name not in self._graph.inexact] * seen[n.name].first.size for n in nodes])
        held = np.concatenate([seen[node.name].shape.ravel() for node in nodes])
        bend = np.where(is_variance, np.maximum(-gradient, 0), self._damping * held)
        values, vectors = np.linalg.eigh(self._stiffened(information + np.diag(bend), point, gradient))
        step = vectors @ (vectors.T @ (gradient * is_known) / (np.abs(values) + LEAST_CURVATURE))
        if not (longest := np.abs(step).max()) > 0:
            return Step({}, 0.0)
        gain = float(gradient @ step) / 2
        step *= -np.log1p(-min(longest, _LONGEST)) / longest
        self._damping, moved, start = self._damping / _EASING, {}, 0
        for name in (node.name for node in nodes):
            own = slice(start, start := start + after[name].first.size)
            extra = before[name].coordinates() + step[own] - after[name].coordinates()
            moved[name] = after[name].moved(extra * is_known[own])
        return Step(_straightened(sample, at, moved), gain)

    def _stiffened(self, curvature: Floats, point: Floats, gradient: Floats) -> Floats:
        """Along the last move, the curvature is at least what the change in the gradient shows.

        Where a ridge curves, the average information says too little, and steps would swing from side to side.
        """
        last, self._last = self._last, (point, gradient)
        if last is None:
            return curvature
        move = point - last[0]
        excess = move @ (last[1] - gradient) - move @ curvature @ move
        if excess <= 0:
            return curvature
        return curvature + excess * np.outer(move, move) / (move @ move) ** 2

    def _gradient(self, node: Node, q: State) -> Floats:
        """Of the ELBO in a node's coordinates: rate × E x^power − shape, for those of the sum of its messages."""
        own, messages = q[node.name], self._graph.messages(node, q)
        first, second = (sum(getattr(message, part) for message in messages) for part in ("first", "second"))
        return np.ravel(-second * own.mean_power - own.power * (first + 1))

    def retreat(self) -> None:
        """The last step lowered the ELBO."""
        self._damping = min(1.0, max(self._damping * _EASING**3, _LEAST_AFTER))


def _straightened(graph: FactorGraph, q: State, stepped: State) -> State:
    """The data fix a process's roughness eᵀQe / σ² tightly, along a ridge that curves in (σ², range, smoothness).

    So σ² is moved again, until the log of the roughness has changed by what the step's first order promised.
    """
    moves = {name: own.coordinates() - q[name].coordinates() for name, own in stepped.items()}
    nudged, moved = {**q, **{name: q[name].moved(_STEP * move) for name, move in moves.items()}}, dict(stepped)
    for factor, prior in graph.fragments.items():
        if isinstance(prior, ProcessPrior):
            names = [edge.variable for edge in graph.schedule.bindings[factor].edges if edge.variable in stepped]
            precisions = [prior.precision(own) for own in (q, nudged, {**q, **stepped})]
            squares = band_of_squares(prior.process.means(q), precisions[0].shape[2], len(precisions[0]) == 1)
            first, near, far = (inner(own, squares).sum() for own in precisions)
            for name in (name for name in names if name not in graph.inexact and min(first, near, far) > 0):
                excess = np.log(far / first) - np.log(near / first) / _STEP
                moved[name] = moved[name].moved(np.full(len(moves[name]), -moved[name].power * excess))
    return moved


def average_information(graph: FactorGraph, q: State, nodes: Sequence[Node]) -> Floats:
    """Between the coordinates of these nodes, one after another."""
    nudged = [
        (node, {**q, node.name: q[node.name].moved(_STEP * unit)})
        for node in nodes
        for unit in np.eye(q[node.name].first.size)
    ]
    total = np.zeros((len(nudged), len(nudged)))
    for factor, likelihood in graph.likelihoods.items():
        if isinstance(predictor := likelihood.predictor, ProcessPredictor):
            linkage = predictor.linkage
            bindings = graph.schedule.bindings
            parents = {
                prior: bindings[n].variables
                for n, prior in graph.fragments.items()
                if isinstance(prior, ProcessPrior) and prior.process.node == linkage.node
            }
            gradients = []
            for prior in sorted(parents, key=lambda prior: prior.process.depth):
                precision, means = prior.precision(q), np.asfortranarray(prior.process.means(q))[:, :, None]
                pulls = np.zeros((means.shape[1], len(nudged), len(means))).transpose(2, 0, 1)
                for n in (n for n, (node, _) in enumerate(nudged) if node.name in parents[prior]):
                    pulls[:, :, n, None] = Banded((prior.precision(nudged[n][1]) - precision) / _STEP).times(means)
                kinds = Grouping.each(len(means)) if len(precision) > 1 else Grouping.whole(len(means))
                total += inverse_products(Banded(precision).inverse(), kinds, pulls)
                gradients.append(pulls)
            total += _of_noise(likelihood, factor, q, nudged, gradients)
            total -= q[linkage.node].inverse_products(linkage.nesting, gradients)
    return total / 2


def _of_noise(
    likelihood: Likelihood, factor: int, q: State, nudged: Sequence[tuple[Node, State]], gradients: list[Floats]
) -> Floats:
    """The residuals' part of the first term. Their part of each g_a is added to `gradients`."""
    assert isinstance(likelihood.predictor, ProcessPredictor)
    if (found := likelihood.noise(q)) is None:
        return np.zeros(1)
    (statistics, scale, precision), linkage = found, likelihood.predictor.linkage
    means = linkage.moments(q).means
    changes = np.zeros((len(nudged), len(means)))  # in the log of each cell's precision
    for change, (node, other) in zip(changes, nudged, strict=True):
        if factor in node.factors:
            change += np.log(precision.mean(other)[0] / precision.mean(q)[0]) / _STEP
    pulls = linkage.gradient(statistics, linkage.moments(q))
    for depth, (own, units) in enumerate(zip(gradients, linkage.nesting.units, strict=True)):
        for n in np.flatnonzero(changes.any(axis=1)):
            own[:, :, n] += units.sum(changes[n] * scale * pulls[:, linkage.nesting.own(depth)].T).T
    values = np.vecdot(means, pulls + statistics[len(linkage.later) : -1].T) + statistics[-1]
    return (changes * scale * values) @ changes.T
