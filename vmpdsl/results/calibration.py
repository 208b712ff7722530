"""The coefficients' covariance with the scores integrated out, and what follows from it for each curve.

Uncertainty is carried as a *root*: a matrix whose columns are independent directions of unit
variance, so that a quantity's sd is the length of its row.
"""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.edges.gaussian import NestedEdge
from vmpdsl.edges.predictor import Predictor
from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.engine.information import Information
from vmpdsl.families.base import Improper, State
from vmpdsl.families.gaussian import Gaussian
from vmpdsl.grouping import Grouping

_CHUNK = 2_000_000  # numbers in a working array
_FLATTEST = 1e-10  # as a share of the mean-field precision


def mean_field_root(coefficients: Gaussian) -> Floats:
    return np.vstack([np.zeros(len(coefficients.mean)), coefficients.root])


def calibrated_root(coefficients: Gaussian, precision: Floats) -> Floats:
    """From the precision in (1, θ). Rotations of the scores leave it nearly singular, and change no result."""
    root = mean_field_root(coefficients)
    shares, directions = np.linalg.eigh(root.T @ precision @ root)
    return root @ directions / np.sqrt(np.maximum(np.abs(shares), _FLATTEST))


class Linearized:
    """A graph's curves, as they would move with the coefficients."""

    def __init__(self, graph: BoundGraph, q: State) -> None:
        self._graph = graph
        self._quadratics = [part for f in graph.likelihoods.values() for part in f.quadratics(q, calibrated=True)]
        self.q = dict(q)
        for node in (node for node in graph.schedule.nodes if node.is_scores and graph.bounded):
            with suppress(Improper):  # a bound's curvature is too high, and so would be the scores' precision
                self.q[node.name] = q[node.name].updated(self._messages(node.name, q)).centred_near(q[node.name], 1)

    def _messages(self, name: str, q: State) -> list[object]:
        graph, node = self._graph, self._graph.nodes[name]
        own = [
            squares.message(name, q, scale) for squares, scale in self._quadratics if name in squares.predictor.nodes
        ]
        return [*own, *graph.messages(node, q, [place for place in node.factors if place not in graph.likelihoods])]

    @cached_property
    def _information(self) -> Information:
        return Information(self._graph, self.q, self._quadratics)

    def precision(self) -> Floats:
        return self.q[COEFFICIENTS].total(self._messages(COEFFICIENTS, self.q)) - self._information.missing

    def score_variances(self, name: str, root: Floats, to_scores: Floats, centre: Floats, turning: Floats) -> Floats:
        """What the coefficients add to the covariance of `to_scores` @ (ζ - centre): (L, L, units).

        `turning` (L, L, directions) is how that matrix itself moves along each of the root's directions.
        """
        layout, node = self._graph.layout, self._graph.schedule.node_of[name].name
        depth, positions = layout.depth[name], layout.positions[name]
        count = layout.levels[node][depth].count
        edge = NestedEdge(node, depth, positions, Grouping(np.arange(count), count), whole=False)
        deviations, added = self.q[node].second[depth][0, positions] - centre[:, None], []
        for units in _chunks(0, count, root.shape[1] * len(positions)):
            moves = np.tensordot(to_scores, self._information.answers(edge, units, root), 1)
            moves += np.tensordot(turning, deviations[:, units], (1, 0))
            added.append(np.einsum("ldu,mdu->lmu", moves, moves))
        return np.concatenate(added, axis=-1)

    def row_variances(self, predictor: Predictor, root: Floats) -> Floats:
        """The predictor's variance in each row: the scores' own part, and all that moves with the coefficients."""
        q, design = self.q, predictor.design
        coefficients = predictor.by_cell(predictor.coupling(q), predictor.packed(q) - predictor.means_packed(q))
        turns, curves = predictor.curves(root), predictor.curves(q[COEFFICIENTS].second[:1].T)[..., 0]
        size, means = turns.shape[2], predictor.packed(q)[: predictor.weights.size]
        later, earlier = np.nonzero(np.tril(design.entry[:size, :size] < design.entries))
        for group, own in enumerate(predictor.ranges):
            for cells in _chunks(own.start, own.stop, size * root.shape[1]):
                moves = np.tensordot(means[:, cells], turns[group], (0, 0))
                for node, edge in predictor.weights.edges.items():
                    assert isinstance(edge, NestedEdge)
                    answers = self._information.answers(edge, cells, root)[1:]
                    moves += curves[group, predictor.weights.positions[node][1:]].T @ answers.transpose(2, 0, 1)
                products = (moves @ moves.swapaxes(1, 2))[:, later, earlier].T
                coefficients[design.entry[later, earlier], cells] += (
                    products * np.where(later == earlier, 1, 2)[:, None]
                )
        return np.maximum(design.moments(coefficients)[1], 0)


def _chunks(start: int, stop: int, width: int) -> list[slice]:
    step = max(1, _CHUNK // max(width, 1))
    return [slice(first, min(first + step, stop)) for first in range(start, stop, step)]
