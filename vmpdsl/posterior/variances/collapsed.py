"""The marginal density of some variances h, with every other variable integrated out.

Hold h at a point, and let the other nodes reach their optimum. If they are jointly Gaussian given h, mean field has
their means exactly, and the ELBO falls short of log p(y, h) only by the dependence that it leaves out:

    log p(y, h) = ELBO + ½ log |P| − ½ log |P − M| − ½ log |I + C|.

P is the mean-field precision of the coefficients θ, M is the missing information, and I + C is the precision of crossed
scores in their innovations (see acceleration/information.py). For any other response the same formula is a Laplace
approximation about the variational optimum. So it is where coefficients multiply scores, but if the scores can turn
against them, P − M is singular, and those coefficients are left out of the determinants.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from vmpdsl.acceleration.information import Information, information
from vmpdsl.arrays import Floats, Mask
from vmpdsl.binding.graph import DataGraph, FactorGraph
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.families.base import FAILURES, GAUSSIAN, Improper, State
from vmpdsl.families.gaussian import Gaussian
from vmpdsl.families.nested import NestedGaussian
from vmpdsl.fragments.response import Held, Response
from vmpdsl.posterior.variances.charts import Chart, split
from vmpdsl.vmp.sweep import Sweep

_SETTLED = 2e-3  # a gain in the ELBO at which passes stop: a weight is then right to about 0.1%
_MOST_PASSES, _HALVINGS = 40, 6
_FLOOR = 0.01  # the least share of P that Newton's step credits, where scores can turn
_DIGITS = 1e-13  # P − M is lost to rounding below this share of P, times the scores' mean square over their variance
_REMEMBERED = 100  # solutions, from the nearest of which the next one starts


class _Step(NamedTuple):
    q: State
    correction: float  # the determinants


def loaded(graph: FactorGraph) -> Mask:
    """The entries of θ that multiply scores."""
    found = np.zeros(graph.layout.size + 1, dtype=bool)
    for slot in (slot for own in graph.likelihoods.values() for slot in own.predictor.slots if slot.weight):
        found[slot.index] = True
    return found[1:]


def is_one_pass(graph: FactorGraph, following: Collection[str]) -> bool:
    """Whether all that moves is jointly Gaussian, or else depends on the held variances alone."""
    moving = [node for node in graph.schedule.nodes if node.name in following or node.family is GAUSSIAN]
    return not (
        loaded(graph).any()
        or any(isinstance(own, Response) for own in graph.likelihoods.values())
        or any(set(a.factors) & set(b.factors) for a in moving for b in moving if a is not b and a.name in following)
    )


class Collapsed:
    """The nodes in `following` are updated along with the Gaussian ones. Any others stay as they are in q."""

    def __init__(
        self, graph: DataGraph, q: State, charts: tuple[Chart, ...], following: Collection[str], can_turn: bool
    ) -> None:
        self._graph, self._charts = graph, charts
        self._following = [node for node in graph.schedule.nodes if node.name in following]
        self._scores = [node for node in graph.schedule.nodes if node.is_scores]
        self._is_one_pass, self._turns = is_one_pass(graph, following), loaded(graph) & can_turn
        self._moving = [*following, *(node.name for node in graph.schedule.nodes if node.family is GAUSSIAN)]
        centres = [chart.centre(q[chart.name]) for chart in charts]
        self.start, self.sds = (np.concatenate(own) for own in zip(*centres, strict=True))
        self._solved = [(self.start, q)]

    def log_density(self, point: Floats) -> float:
        """Of the charts' coordinates, less a constant."""
        try:
            found = self.solve(point)[1]
        except FAILURES:
            return -math.inf
        return found if math.isfinite(found) else -math.inf

    def solve(self, point: Floats) -> tuple[State, float]:
        """Every node's q given the point, and the log density."""
        parts = split(self._charts, point)
        nearest = np.linalg.norm((np.array([own for own, _ in self._solved]) - point) / self.sds, axis=1).argmin()
        q: State = {**self._solved[nearest][1], **{chart.name: chart.certain(own) for chart, own in parts}}
        if self._is_one_pass:
            q, correction = self._step(Sweep(self._graph, self._following)(q))
            elbo = self._elbo(q)
        else:
            (q, correction), elbo = self._settle(q)
            if len(self._solved) < _REMEMBERED:
                self._solved.append((point, q))
        return q, elbo + correction + sum(chart.log_jacobian(own) for chart, own in parts)

    def _elbo(self, q: State) -> float:
        """Without the entropies of the nodes that are held."""
        return sum(own.bound(q) for own in self._graph.fragments.values()) + sum(q[n].entropy for n in self._moving)

    def _settle(self, q: State) -> tuple[_Step, float]:
        """Steps until the ELBO stops rising. One that lowers it is shortened, and so is the one after."""
        sweep, length = Sweep(self._graph, self._following), 1.0
        best = self._elbo(q := sweep(q))
        for _ in range(_MOST_PASSES):
            step = self._step(q)
            for _ in range(_HALVINGS):
                elbo = self._elbo(trial := sweep(self._between(q, step.q, length)))
                if elbo > best - _SETTLED / 2:
                    break
                length /= 2
            else:
                break
            q, gain, best = trial, elbo - best, elbo
            if gain < _SETTLED * length:
                break
            length = min(1.0, 1.5 * length)
        return _Step(q, step.correction), best

    def _between(self, start: State, end: State, length: float) -> State:
        """Part of the way for the Gaussian nodes: the precisions and the means each go in a straight line."""
        if length == 1:
            return end
        names = [node.name for node in self._graph.schedule.nodes if node.family is GAUSSIAN]
        spreads = {name: start[name].toward(end[name].natural(), length) for name in names}
        means = {name: start[name].centred_near(end[name], length) for name in names}
        return {**end, **{name: spreads[name].centred_near(means[name], 1) for name in names}}

    def _step(self, q: State) -> _Step:
        """To the joint optimum of the Gaussian nodes, with each response held to its quadratic at q."""
        graph: FactorGraph = self._graph
        if held := {n: Held(own, q) for n, own in graph.likelihoods.items() if isinstance(own, Response)}:
            graph = graph.with_fragments({**graph.fragments, **held})
        for node in self._scores:
            q = graph.update(node, q)
        found = information(graph, q, [part for own in graph.likelihoods.values() for part in own.quadratics(q)])
        pulls = self._pulls(graph, q) if found.crossed else {}
        move, correction = np.zeros(graph.layout.size), 0.0
        if graph.layout.size:
            own, move, correction = self._newton(graph, q, found, pulls)
            q = {**q, COEFFICIENTS: own}
        if found.crossed:
            correction -= float(np.log(np.abs(found.crossed.U.diagonal())).sum()) / 2
            return _Step(_moved_together(q, found, pulls, move), correction)
        for node in self._scores:
            q = graph.update(node, q)
        return _Step(q, correction)

    def _pulls(self, graph: FactorGraph, q: State) -> dict[tuple[str, int], Floats]:
        """The ELBO's gradient in each innovation, which is how far its own node's update would move it."""
        pulls: dict[tuple[str, int], Floats] = {}
        for node in self._scores:
            own, moved = q[node.name], graph.update(node, q)[node.name]
            for depth, level in enumerate(own.levels):
                change = (moved.second_moment[depth] - own.second_moment[depth])[0, 1:]
                for n, root in enumerate(own.roots[depth][1:, 1:]):
                    change[n] = (change[n] - (root[:n] * change[:n]).sum(axis=0)) / root[n]
                pulls |= {(node.name, position): change[position - 1] for position in range(level.start, level.stop)}
        return pulls

    def _newton(
        self, graph: FactorGraph, q: State, found: Information, pulls: Mapping[tuple[str, int], Floats]
    ) -> tuple[Gaussian, Floats, float]:
        """θ's new q, the move (P − M)⁻¹ g of its mean, and ½ log |P| − ½ log |P − M|."""
        messages, before = graph.messages(graph.schedule.named[COEFFICIENTS], q), q[COEFFICIENTS]
        own = before.updated(messages)
        missing, whitener = found.missing[1:, 1:], own.cholesky.T
        root = np.linalg.inv(whitener)
        pull = sum((found.responses[key][1:] @ values for key, values in pulls.items()), np.zeros(len(root)))
        lost, directions = np.linalg.eigh(root.T @ missing @ root)
        slope, shares = directions.T @ (whitener @ (own.mean - before.mean) - root.T @ pull), np.abs(1 - lost)
        kept = shares
        if self._turns.any():
            free = np.ix_(~self._turns, ~self._turns)
            alone = np.linalg.inv(np.linalg.cholesky(before.total(messages)[1:, 1:][free]))
            kept, shares = 1 - np.linalg.eigvalsh(alone @ missing[free] @ alone.T), np.maximum(shares, _FLOOR)
        if not kept.min(initial=1) > _DIGITS * max((_sharpness(q[node.name]) for node in self._scores), default=0):
            raise Improper
        move = root @ directions @ (slope / shares)
        return Gaussian(before.mean + move, own.cov, own.entropy), move, -float(np.log(kept).sum()) / 2


def _sharpness(scores: NestedGaussian) -> float:
    """The largest ratio of a score's mean square to its variance, which is found by subtraction."""
    ratios = zip(scores.second_moment, scores.roots, strict=True)
    return max(float((np.einsum("aau->au", second) / np.einsum("aau->au", root) ** 2).max()) for second, root in ratios)


def _moved_together(q: State, found: Information, pulls: Mapping[tuple[str, int], Floats], move: Floats) -> State:
    """Crossed scores at their joint optimum: the innovations move by (I + C)⁻¹ g, and answer θ's move."""
    solved = found.crossed.solve(np.concatenate([pulls[key] for key in found.responses]))
    parts = np.split(solved, np.cumsum([own.shape[1] for own in found.responses.values()])[:-1])
    moves = {key: part - move @ own[1:] for (key, own), part in zip(found.responses.items(), parts, strict=True)}
    moved = dict(q)
    for name in dict.fromkeys(name for name, _ in moves):
        path, steps = np.zeros((0, 1)), []
        for level, root in zip(q[name].levels, q[name].roots, strict=True):
            above = level.parents.spread(path) + np.zeros(level.count)
            path = np.vstack([above, *(moves[name, position] for position in range(level.start, level.stop))])
            steps.append(np.zeros(root[level.start :].shape))
            steps[-1][:, 0] = np.einsum("apu,pu->au", root[level.start :, 1:], path)
        moved[name] = q[name].moved(np.concatenate([step.ravel() for step in steps]))
    return moved
