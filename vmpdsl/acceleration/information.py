"""How the scores answer a change in the coefficients, and the information that this takes away.

Mean field holds the scores still, so it credits the coefficients with too much precision. With the
scores integrated out, their precision falls by the variance, under q, of the log density's gradient
(Louis, 1982). Written in the scores' independent innovations ε, that gradient is a quadratic, so
its variance is a sum of squares: of its coefficients on each ε, and on each product of two.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy import sparse

from vmpdsl.arrays import Floats, Ints
from vmpdsl.binding.graph import FactorGraph
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.edges.gaussian import DenseEdge, Joint, NestedEdge
from vmpdsl.families.base import State
from vmpdsl.families.packed import unpack
from vmpdsl.fragments.base import Coupling
from vmpdsl.grouping import Grouping
from vmpdsl.predictor.predictor import Predictor, Quadratic

Quadratics = Sequence[tuple[Quadratic, Floats]]  # the likelihoods as Gaussian ones, each with its cells' scale


def missing_information(graph: FactorGraph, q: State) -> Floats:
    """The precision, in θ, that integrating out the scores takes away."""
    quadratics = [part for likelihood in graph.likelihoods.values() for part in likelihood.quadratics(q)]
    if len(quadratics) == 1 and _is_flat(graph, q, quadratics[0][0].predictor):
        return _missing_by_cell(*quadratics[0], q)[1:, 1:]
    return Information(graph, q, quadratics).missing[1:, 1:]


def _is_flat(graph: FactorGraph, q: State, predictor: Predictor) -> bool:
    """Whether each cell has scores of its own, which meet the coefficients in this predictor alone."""
    nodes, edge = list(graph.layout.levels.values()), predictor.weights.path
    if len(nodes) != 1 or len(nodes[0]) != 1 or edge is None or not edge.units.is_identity:
        return False
    joints = (f.coupling(q)[0] for f in graph.fragments.values() if isinstance(f, Coupling))
    return predictor.groups.count == 1 and not any(len(joint.edges) > 1 for joint in joints)


def _missing_by_cell(squares: Quadratic, scale: Floats, q: State) -> Floats:
    """`Information.missing` for a flat predictor, in work that grows as L² and not L⁴.

    A cell's gradient is z rᵀ, for its weights z and its residual pull r, which is linear in z. By Isserlis's
    theorem, Cov(z_m r_p, z_n r_q) = E z_m z_n E r_p r_q + E z_m r_q E z_n r_p - 2 z̄_m r̄_p z̄_n r̄_q.
    """
    predictor = squares.predictor
    pulls, packed, means = predictor.pulls(squares.statistics, q, scale), predictor.packed(q), predictor.means(q)
    weights, columns, cells = pulls.shape
    mean_pull = np.einsum("mpc,mc->pc", pulls, means)
    mixed = np.einsum("mnc,npc->mpc", unpack(packed - predictor.means_packed(q))[:, 1:], pulls[1:])  # Cov(z, r)
    of_means = means[:, None] * mean_pull
    pulls[0] = mean_pull
    mixed[0] = mean_pull
    own = packed @ np.einsum("mpc,mqc->pqc", pulls, mixed).reshape(-1, cells).T
    mixed[1:] += of_means[1:]
    swapped, twice = (flat @ flat.T for flat in (mixed.reshape(-1, cells), of_means.reshape(-1, cells)))
    shape = weights, columns, weights, columns
    total = swapped.reshape(shape).transpose(0, 3, 2, 1) - 2 * twice.reshape(shape)
    total += unpack(own).reshape(weights, weights, columns, columns).transpose(0, 2, 1, 3)
    spread = predictor.spreading(len(q[predictor.node].mean) + 1)
    return spread.T @ total.reshape(len(spread), -1) @ spread


class Information:
    """For new curves, `held` says how the scores that they share with the training data answer.

    It is as `responses`, but along the directions that `answers` will be asked for: (directions, units).
    """

    def __init__(
        self, graph: FactorGraph, q: State, quadratics: Quadratics, held: Mapping[tuple[str, int], Floats] | None = None
    ) -> None:
        self._graph, self._q, self._held = graph, q, dict(held or {})
        self._size = graph.layout.size + 1
        self._nodes = [node.name for node in graph.schedule.nodes if node.is_scores]
        pulls = [
            (squares.predictor, squares.predictor.pulls(squares.statistics, q, scale)) for squares, scale in quadratics
        ]
        self._couplings: list[tuple[Joint, Floats]] = [
            f.coupling(q) for f in graph.fragments.values() if isinstance(f, Coupling)
        ]
        if len(self._nodes) > 1:
            self._couplings += [
                (squares.predictor.weights, squares.between_weights(q, scale)) for squares, scale in quadratics
            ]

        self.missing = np.zeros((self._size, self._size))  # in (1, θ)
        # For each node and place on its paths, how far that innovation falls for a unit of each coefficient.
        self.responses: dict[tuple[str, int], Floats] = {}
        self._turned = {node: list(self._in_innovations(node, pulls)) for node in self._nodes}
        for node in self._nodes:
            for depth, level in enumerate(graph.layout.levels[node]):
                for position in range(level.start, level.stop):
                    gradient = self._gradient(node, depth, position)
                    self.responses[node, position] = gradient[:, 0].copy()
                    rest = gradient[:, len(self._nodes) > 1 :].reshape(self._size, -1)
                    self.missing += rest @ rest.T
        self.responses |= {key: np.zeros_like(self.responses[key]) for key in self._held}
        if len(self._nodes) > 1:
            self._cross()
        del self._turned

    def _in_innovations(
        self, node: str, pulls: list[tuple[Predictor, Floats]]
    ) -> Iterator[tuple[Predictor, NestedEdge, Floats, Floats]]:
        """For each predictor with these scores: its weights, and its pulls, in terms of (1, innovations)."""
        for predictor, own in pulls:
            if isinstance(edge := predictor.weights.edges.get(node), NestedEdge):
                path = self.roots(edge)
                roots = np.zeros((predictor.weights.size, *path.shape[1:]))
                roots[:, 0] = predictor.means(self._q)
                roots[predictor.weights.positions[node]] = path
                yield predictor, edge, roots, np.einsum("mpc,mac->pac", own, roots)

    def roots(self, edge: NestedEdge) -> Floats:
        """An edge's entries in terms of (1, innovations): (entries, path, items)."""
        roots = edge.units.spread(self._q[edge.node].roots[edge.level][edge.index])
        return np.broadcast_to(roots, (*roots.shape[:2], len(edge.units.codes)))

    def units(self, edge: NestedEdge, position: int) -> Grouping:
        """Each item's unit at the level of a place on its path."""
        units = edge.units
        for level in self._graph.layout.levels[edge.node][: edge.level + 1][::-1]:
            if position >= level.start:
                break
            units = level.parents.at(units.codes)
        return units

    def _gradient(self, node: str, depth: int, position: int) -> Floats:
        """The coefficients on ε[position] times 1 and each innovation up to it: (1 + θ, position + 1, units)."""
        total = np.zeros((self._size, position + 1, self._graph.layout.levels[node][depth].count))
        for predictor, edge, roots, turned in self._turned[node]:
            if edge.level < depth:
                continue
            roots, turned, units = roots[:, : position + 1], turned[:, : position + 1], self.units(edge, position)
            for slot, columns in zip(predictor.slots, predictor.slot_columns, strict=True):
                part, root = turned[columns], roots[slot.weight]
                part = (
                    part[:, position, None] * root + part * root[position]
                    if slot.weight
                    else part[:, position, None] * root
                )
                part[:, position] *= np.sqrt(0.5)
                for index, cells in zip(slot.index.T, predictor.ranges, strict=True):
                    total[index[0] : index[-1] + 1] += (units if len(predictor.ranges) == 1 else units.at(cells)).sum(
                        part[..., cells]
                    )
        for joint, form in self._couplings:
            shared, nested = joint.edges.get(COEFFICIENTS), joint.edges.get(node)
            if isinstance(shared, DenseEdge) and isinstance(nested, NestedEdge) and (edge := nested).level >= depth:
                block = form[np.ix_(joint.positions[COEFFICIENTS][1:], joint.positions[node])]
                np.add.at(
                    total[:, 0],
                    (shared.index[1:], self.units(edge, position).codes),
                    (block * self.roots(edge)[:, position]).sum(axis=1),
                )
        total[0] = 0
        return total

    def _cross(self) -> None:
        """Crossed scores answer together, through one sparse solve in all their innovations."""
        from scipy.sparse.linalg import splu

        stops = np.cumsum([response.shape[1] for response in self.responses.values()])
        starts = dict(zip(self.responses, [0, *stops], strict=False))
        matrix = sparse.identity(stops[-1], format="csc")
        for down, across, values in self._links(starts):
            links = sparse.coo_matrix((values, (down, across)), shape=matrix.shape)
            matrix = matrix + links + links.T
        linear = np.hstack(list(self.responses.values()))
        is_held = np.repeat([key in self._held for key in self.responses], np.diff([0, *stops]))
        free, fixed, solved = np.flatnonzero(~is_held), np.flatnonzero(is_held), np.zeros(linear.shape)
        if not len(free):
            return
        solver = splu(matrix[free][:, free].tocsc(), permc_spec="MMD_AT_PLUS_A")
        solved[:, free] = solver.solve(linear[:, free].T).T
        self.missing += linear @ solved.T
        self.responses = dict(zip(self.responses, np.split(solved, stops[:-1], axis=1), strict=True))
        if self._held:  # the other scores give way to those
            given = np.hstack([self._held[key] for key in self.responses if key in self._held])
            along = np.zeros((len(given), stops[-1]))
            along[:, fixed], along[:, free] = given, -solver.solve(matrix[free][:, fixed] @ given.T).T
            self._held = dict(zip(self.responses, np.split(along, stops[:-1], axis=1), strict=True))

    def _links(self, starts: Mapping[tuple[str, int], int]) -> Iterator[tuple[Ints, Ints, Floats]]:
        for joint, form in self._couplings:
            edges = [edge for edge in joint.edges.values() if isinstance(edge, NestedEdge)]
            for n, left in enumerate(edges):
                for right in edges[:n]:
                    block = form[np.ix_(joint.positions[left.node], joint.positions[right.node])]
                    links = np.einsum("ea...,ef...,fb...->ab...", self.roots(left), block, self.roots(right))
                    for a, b in np.ndindex(len(links) - 1, links.shape[1] - 1):
                        down, across = (
                            starts[e.node, p + 1] + self.units(e, p + 1).codes for e, p in ((left, a), (right, b))
                        )
                        yield down, across, links[a + 1, b + 1]

    def answers(self, edge: NestedEdge, items: slice, directions: Floats) -> Floats:
        """The change in an edge's means along directions in (1, θ): (entries, directions, items)."""
        part = NestedEdge(edge.node, edge.level, edge.index, edge.units.at(items), edge.whole)
        roots = self._q[edge.node].roots[edge.level][:, :, part.units.codes][edge.index]
        changes = []
        for position in range(1, roots.shape[1]):
            key, units = (edge.node, position), self.units(part, position).codes
            changes.append(
                directions.T @ self.responses[key][:, units] + (self._held[key][:, units] if self._held else 0)
            )
        return -np.einsum("epc,pdc->edc", roots[:, 1:], np.array(changes))
