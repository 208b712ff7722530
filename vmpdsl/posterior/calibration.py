"""The coefficients' covariance with the scores integrated out, and what follows from it for each curve.

This is a *linear response* correction. Mean field holds the scores still while θ moves; here they move with it.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vmpdsl.acceleration.information import Information, information
from vmpdsl.acceleration.variances import Variances
from vmpdsl.arrays import Floats, Ints
from vmpdsl.binding.graph import DataGraph
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.edges.gaussian import NestedEdge
from vmpdsl.families.base import Improper, State
from vmpdsl.families.gaussian import Gaussian
from vmpdsl.grouping import Grouping
from vmpdsl.predictor.predictor import Predictor

_CHUNK = 2_000_000  # numbers in a working array
_EM_STEPS = 100  # cheap, and more change no band visibly
MOST_RESMOOTHED = 600  # coefficients, for each EM step is cubic in them. Past this the fit warns
_FLATTEST = 1e-10  # the least share of the mean-field precision that a direction keeps, so that none divides by 0


def mean_field_root(coefficients: Gaussian) -> Floats:
    return np.vstack([np.zeros(len(coefficients.mean)), coefficients.root])


def calibrated_root(graph: DataGraph, q: State, precision: Floats) -> Floats:
    """R with RRᵀ = P⁻¹, for the precision P of (1, θ).

    Rotations of the scores leave it nearly singular, and change no result.
    """
    root = mean_field_root(q[COEFFICIENTS])
    shares, directions = np.linalg.eigh(root.T @ precision @ root)
    root = root @ directions / np.sqrt(np.maximum(np.abs(shares), _FLATTEST))
    return _resmoothed(graph, q, root) if graph.schedule.products else root


def _unscored_variances(graph: DataGraph) -> tuple[Variances, Ints]:
    """For each entry of (1, θ), the number of its learned variance, or 0 if that is not a mean's or an effect's."""
    size = graph.layout.size
    variances = Variances(graph, graph.schedule.named[COEFFICIENTS], np.arange(1, size + 1)[None], (1, size))
    codes = np.append(0, variances.codes[0])
    for predictor in (likelihood.predictor for likelihood in graph.likelihoods.values()):
        for slot in (slot for slot in predictor.slots if slot.weight):
            codes[np.isin(codes, codes[slot.index])] = 0
    return variances, codes


def is_too_large_to_resmooth(graph: DataGraph) -> bool:
    is_large = graph.layout.size > MOST_RESMOOTHED and bool(graph.schedule.products)
    return is_large and int(np.count_nonzero(_unscored_variances(graph)[1])) > MOST_RESMOOTHED


def _resmoothed(graph: DataGraph, q: State, root: Floats) -> Floats:
    """Allows for functions that no score multiplies being smoother than the data show.

    Mean field is sure of their coefficients, and so lets their smoothing variances fall too far. Those
    are estimated again by EM under `root`, and the shift in the coefficients is added to the covariance.
    """
    node, (variances, codes) = graph.schedule.named[COEFFICIENTS], _unscored_variances(graph)
    if not 0 < len(entries := np.flatnonzero(codes)) <= MOST_RESMOOTHED:
        return root
    priors = graph.messages(node, q, set(node.factors) - graph.local.factors)
    weights, codes = np.sqrt(q[COEFFICIENTS].total(priors).diagonal()[entries]), codes[entries]
    mean, own = weights * q[COEFFICIENTS].second_moment[0, entries], weights[:, None] * root[entries]
    covariance, dof = own @ own.T, variances.dof(q)[codes]
    rest = np.maximum(
        dof - np.bincount(codes, weights**2 * q[COEFFICIENTS].second_moment.diagonal()[entries])[codes], 0
    )
    lost = np.zeros(len(entries))  # the share of each prior precision that is given up
    for _ in range(_EM_STEPS):
        widened = np.linalg.solve(np.eye(len(entries)) - covariance * lost, np.column_stack([mean, covariance]))
        squares = np.bincount(codes, widened[:, 0] ** 2 + widened[:, 1:].diagonal())[codes]
        lost = np.clip(1 - dof / (rest + squares), 0, 0.999)
    # A variance that rests on few effective coefficients is uncertain: raise its log by one sd.
    effective = np.bincount(codes, 1 - (1 - lost) * widened[:, 1:].diagonal())[codes]
    lost = np.minimum(1 - (1 - lost) * np.exp(-np.sqrt(2 / (np.maximum(effective, 1) + rest))), 0.999)
    shares, directions = np.linalg.eigh(own.T @ (lost[:, None] * own))
    kept = np.maximum(1 - shares, 1e-3)
    shift = directions.T @ own.T @ (lost * mean) / kept
    return root @ directions @ np.linalg.cholesky(np.diag(1 / kept) + np.outer(shift, shift))


@dataclass(frozen=True, eq=False)
class ScoreChange:
    """Scores are reported as T (ζ − c). Along each of the root's directions, T and c may move too."""

    matrix: Floats  # T
    centre: Floats  # c
    turning: Floats | None = None  # δT: (L, L, directions)
    drift: Floats | None = None  # T δc: (L, directions)


class LinearResponse:
    """A graph's curves, as they would move with the coefficients. `held` is as for `information`."""

    def __init__(self, graph: DataGraph, q: State, held: Mapping[tuple[str, int], Floats] | None = None) -> None:
        self._graph, self._held = graph, held
        self._quadratics = [part for f in graph.likelihoods.values() for part in f.quadratics(q, calibrated=True)]
        self.q = dict(q)
        free = [
            node
            for node in graph.schedule.nodes
            if node.is_scores and not (held and node.name not in graph.local.nodes)
        ]
        for node in free if graph.schedule.has_hidden_variables else ():
            with suppress(Improper):  # a bound's curvature is too high, and so would be the scores' precision
                self.q[node.name] = q[node.name].updated(self._messages(node.name, q)).centred_near(q[node.name], 1)

    def _messages(self, name: str, q: State) -> list[object]:
        graph, node = self._graph, self._graph.schedule.named[name]
        own = [
            squares.message(name, q, scale) for squares, scale in self._quadratics if name in squares.predictor.nodes
        ]
        return [*own, *graph.messages(node, q, set(node.factors) - graph.likelihoods.keys())]

    @cached_property
    def _information(self) -> Information:
        return information(self._graph, self.q, self._quadratics, self._held)

    def held(self, root: Floats) -> dict[tuple[str, int], Floats]:
        """What new curves must hold: how the scores that belong to no one curve move along a root."""
        if self._graph.local.nodes >= self._graph.layout.levels.keys():
            return {}
        return {
            key: root.T @ own
            for key, own in self._information.responses.items()
            if key[0] not in self._graph.local.nodes
        }

    def precision(self) -> Floats:
        """Of (1, θ): what its factors send, less the missing information."""
        return self.q[COEFFICIENTS].total(self._messages(COEFFICIENTS, self.q)) - self._information.missing

    def score_variances(self, name: str, root: Floats, change: ScoreChange) -> Floats:
        """What θ adds to the covariance of T (ζ − c): Σ over the root's directions of δδᵀ, (L, L, units).

        Along each direction, δ = T δζ + δT (ζ − c) − T δc.
        """
        layout, node = self._graph.layout, self._graph.schedule.node_of[name].name
        depth, positions = layout.depth[name], layout.positions[name]
        count = layout.levels[node][depth].count
        edge = NestedEdge(node, depth, positions, Grouping(np.arange(count), count), whole=False)
        deviations, added = self.q[node].second_moment[depth][0, positions] - change.centre[:, None], []
        for units in _chunks(0, count, root.shape[1] * len(positions)):
            moves = np.tensordot(change.matrix, self._information.answers(self.q, edge, units, root), 1)
            moves += 0 if change.turning is None else np.tensordot(change.turning, deviations[:, units], (1, 0))
            moves -= 0 if change.drift is None else change.drift[..., None]
            added.append(np.einsum("ldu,mdu->lmu", moves, moves))
        return np.concatenate(added, axis=-1)

    def row_variances(self, predictor: Predictor, root: Floats) -> Floats:
        """The predictor's variance in each row: the scores' own part, and all that moves with the coefficients.

        That is Var(zᵀ f(t)) with the curves f held, plus Σ over the root's directions of (z̄ᵀ δf(t) + δz̄ᵀ f(t))².
        """
        q, design = self.q, predictor.design
        coefficients = predictor.by_cell(predictor.coupling(q), predictor.packed(q) - predictor.means_packed(q))
        turns, curves = predictor.curves(root), predictor.curves(q[COEFFICIENTS].second_moment[:1].T)[..., 0]
        size, means = turns.shape[2], predictor.means(q)
        later, earlier = np.nonzero(np.tril(design.entry[:size, :size] < design.entries))
        for group, own in enumerate(predictor.ranges):
            for cells in _chunks(own.start, own.stop, size * root.shape[1]):
                moves = np.tensordot(means[:, cells], turns[group], (0, 0))
                for node, edge in predictor.weights.edges.items():
                    assert isinstance(edge, NestedEdge)
                    answers = self._information.answers(self.q, edge, cells, root)[1:]
                    moves += curves[group, predictor.weights.positions[node][1:]].T @ answers.transpose(2, 0, 1)
                products = (moves @ moves.swapaxes(1, 2))[:, later, earlier].T
                coefficients[design.entry[later, earlier], cells] += (
                    products * np.where(later == earlier, 1, 2)[:, None]
                )
        return np.maximum(design.moments(coefficients)[1], 0)


def _chunks(start: int, stop: int, width: int) -> list[slice]:
    step = max(1, _CHUNK // max(width, 1))
    return [slice(first, min(first + step, stop)) for first in range(start, stop, step)]
