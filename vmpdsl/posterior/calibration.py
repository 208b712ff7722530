"""The coefficients' covariance with the scores integrated out, and what follows from it for each curve.

This is a *linear response* correction. Mean field holds the scores still while θ moves; here they move with it.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from vmpdsl.acceleration.information import Information, information
from vmpdsl.arrays import Floats, Ints, slices
from vmpdsl.binding.graph import DataGraph
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.edges.gaussian import NestedEdge
from vmpdsl.families.base import Improper, State
from vmpdsl.families.gaussian import LARGE, Gaussian
from vmpdsl.grouping import Grouping
from vmpdsl.posterior.projection import Projection
from vmpdsl.predictor.predictor import Predictor

_CHUNK = 2_000_000  # numbers in a working array
_FLATTEST = 1e-10  # the least share of the mean-field precision that a direction keeps, so that none divides by 0


def mean_field_root(coefficients: Gaussian) -> Floats:
    return np.vstack([np.zeros(len(coefficients.mean)), coefficients.root])


def calibrated_root(q: State, precision: Floats) -> Floats:
    """R with RRᵀ = P⁻¹, for the precision P of (1, θ).

    Rotations of the scores leave it nearly singular, and change no result. A large P that is safely positive
    definite gets the inverse of its Cholesky factor, which takes a tenth of the time that its eigenvectors do.
    """
    if len(precision) > LARGE:
        factor, failed = lapack.dpotrf(precision[1:, 1:])
        if not failed and (factor.diagonal() ** 2 > _FLATTEST * precision.diagonal()[1:]).all():
            return np.vstack([np.zeros(len(factor)), lapack.dtrtri(factor, overwrite_c=True)[0]])
    root = mean_field_root(q[COEFFICIENTS])
    shares, directions = np.linalg.eigh(root.T @ precision @ root)
    return root @ directions / np.sqrt(np.maximum(np.abs(shares), _FLATTEST))


@dataclass(frozen=True, eq=False)
class ScoreChange:
    """Scores are reported as T (ζ − c). Along each of the root's directions, T and c may move too."""

    matrix: Floats  # T
    centre: Floats  # c
    turning: Floats | None = None  # δT: (L, L, directions)
    drift: Floats | None = None  # T δc: (L, directions)
    projections: tuple[Projection, ...] = ()  # of a remainder, which are added
    offset: Floats | None = None  # and their mean, which is taken off


class LinearResponse:
    """A graph's curves, as they would move with the coefficients. `held` is as for `information`."""

    def __init__(self, graph: DataGraph, q: State, held: Mapping[tuple[str, int], Floats] | None = None) -> None:
        self._graph, self._held = graph, held
        self._quadratics = [part for f in graph.likelihoods.values() for part in f.quadratics(q, calibrated=True)]
        self.q, self._has_missing = dict(q), False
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
        """It has M only once `precision` has been asked for."""
        return information(self._graph, self.q, self._quadratics, self._held, needs_missing=False)

    def given_coefficients(self, unscored: Ints) -> LinearResponse:
        """The same with θ known to be at its mean, for some entries of (1, θ) that no score multiplies.

        Under mean field, θ's variance adds to the precision of every unit's scores. With n units and functions of d
        effective coefficients, that would credit a mean with 1 + d / n times the information that it has.
        """
        given, own = copy.copy(self), self.q[COEFFICIENTS]
        given.q = q = {**self.q, COEFFICIENTS: Gaussian(own.mean, 0 * own.cov, own.entropy)}
        for name in self._graph.layout.levels:
            with suppress(Improper):
                q[name] = q[name].updated(self._messages(name, q))
        given._information = information(self._graph, q, self._quadratics, unscored=unscored)
        given._has_missing = True
        return given

    def answers(self, edge: NestedEdge, items: slice, directions: Floats) -> Floats:
        """The change in an edge's means along some directions in (1, θ): (entries, directions, items)."""
        return self._information.answers(self.q, edge, items, directions)

    def unit_gradients(self) -> Floats:
        """`gradient` in the entries that no score multiplies, from each outermost unit's rows: (1 + θ, units)."""
        node, levels = next(iter(self._graph.layout.levels.items()))
        gradients = np.zeros((self._graph.layout.size + 1, levels[0].count))
        for squares, scale in self._quadratics:
            predictor = squares.predictor
            if not isinstance(edge := predictor.weights.edges.get(node), NestedEdge):
                continue
            units = edge.units
            for level in levels[edge.level : 0 : -1]:
                units = level.parents.at(units.codes)
            pulls = np.einsum("mpc,mc->pc", squares.pulls(self.q, scale), predictor.means(self.q))
            for slot, columns in zip(predictor.slots, predictor.slot_columns, strict=True):
                for index, cells in zip(slot.index.T, predictor.ranges, strict=True) if not slot.weight else ():
                    gradients[index] += units.at(cells).sum(pulls[columns, cells])
        return gradients

    def held(self, root: Floats) -> dict[tuple[str, int], Floats]:
        """What new curves must hold: how the scores that belong to no one curve move along a root."""
        if self._graph.local.nodes >= self._graph.layout.levels.keys():
            return {}
        return {
            key: root.T @ own
            for key, own in self._information.responses.items()
            if key[0] not in self._graph.local.nodes
        }

    def _sent(self) -> Floats:
        return self.q[COEFFICIENTS].total(self._messages(COEFFICIENTS, self.q))

    def precision(self) -> Floats:
        """Of (1, θ): what its factors send, less the missing information."""
        if not self._has_missing:
            self._information, self._has_missing = information(self._graph, self.q, self._quadratics, self._held), True
        return self._sent() - self._information.missing

    def gradient(self) -> Floats:
        """Of the negative ELBO in the mean of (1, θ)."""
        return self._sent() @ self.q[COEFFICIENTS].second_moment[0]

    def score_variances(self, name: str, root: Floats, change: ScoreChange) -> Floats:
        """What θ adds to the covariance of T (ζ − c): Σ over the root's directions of δδᵀ, (L, L, units).

        Along each direction, δ = T δζ + δT (ζ − c) − T δc.
        """
        layout, node = self._graph.layout, self._graph.schedule.node_of[name].name
        depth, positions = layout.depth[name], layout.positions[name]
        count = layout.levels[node][depth].count
        edge = NestedEdge(node, depth, positions, Grouping.each(count), whole=False)
        deviations, added = self.q[node].second_moment[depth][0, positions] - change.centre[:, None], []
        for units in chunks(0, count, root.shape[1] * len(positions), root.size):
            moves = np.tensordot(change.matrix, self._information.answers(self.q, edge, units, root), 1)
            moves += 0 if change.turning is None else np.tensordot(change.turning, deviations[:, units], (1, 0))
            moves -= 0 if change.drift is None else change.drift[..., None]
            by_unit = np.ascontiguousarray(np.moveaxis(moves, 2, 0))
            added.append(np.moveaxis(by_unit @ by_unit.mT, 0, 2))
        return np.concatenate(added, axis=-1)

    def cell_variances(self, whole: Predictor, root: Floats) -> Floats:
        """What multiplies each statistic in Var η, (entries, cells): the scores' own part, and all that moves with θ.

        That is Var(zᵀ f(t)) with the curves f held, plus Σ over the root's directions of (z̄ᵀ δf(t) + δz̄ᵀ f(t))².
        """
        q, predictor, design = self.q, whole.of_curves, whole.of_curves.design
        coefficients = predictor.by_cell(predictor.coupling(q), predictor.packed(q) - predictor.means_packed(q))
        turns, curves = predictor.curves(root), predictor.curves(q[COEFFICIENTS].second_moment[:1].T)[..., 0]
        size, means = turns.shape[2], predictor.means(q)
        later, earlier = np.nonzero(np.tril(design.entry[:size, :size] < design.entries))
        for group, own in enumerate(predictor.ranges):
            for cells in chunks(own.start, own.stop, size * root.shape[1], root.size):
                moves = np.tensordot(means[:, cells], turns[group], (0, 0))
                for node, edge in predictor.weights.edges.items():
                    assert isinstance(edge, NestedEdge)
                    answers = self._information.answers(self.q, edge, cells, root)[1:]
                    moves += curves[group, predictor.weights.positions[node][1:]].T @ answers.transpose(2, 0, 1)
                products = (moves @ moves.swapaxes(1, 2))[:, later, earlier].T
                coefficients[design.entry[later, earlier], cells] += (
                    products * np.where(later == earlier, 1, 2)[:, None]
                )
        return whole.cell_variances(q, coefficients)


def chunks(start: int, stop: int, width: int, shared: int = 0) -> list[slice]:
    """Of items that each need `width` numbers. Each chunk reads `shared` numbers, and so may be half as large."""
    return slices(start, stop, max(_CHUNK, shared // 2) // max(width, 1))
