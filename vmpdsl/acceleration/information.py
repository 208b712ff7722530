"""How the scores answer a change in the coefficients θ, and the information that this takes away.

Mean field holds the scores still, so it credits θ with too much precision. With the scores integrated out, that
precision falls by the *missing information* M = Var g, where g is the log density's gradient in θ (Louis, 1982).
Newton's step and the calibrated intervals both rest on it.

Under q each path of scores is a triangular matrix times (1, ε), for independent standard normal *innovations* ε.
In those, g is a quadratic,

    g = g₀ + Σ_a g_a ε_a + Σ_{a ≥ b} g_ab ε_a ε_b,    so    M = Σ_a g_a g_aᵀ + Σ_{a > b} g_ab g_abᵀ + 2 Σ_a g_aa g_aaᵀ.

The linear coefficients are also the *responses*: a change δ in θ moves the mean of ε_a by g_aᵀδ. The code keeps −g.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from vmpdsl.arrays import Floats, Ints, as_slice
from vmpdsl.binding.graph import FactorGraph
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.edges.gaussian import DenseEdge, Joint, NestedEdge
from vmpdsl.edges.weights import weighted
from vmpdsl.families.base import State
from vmpdsl.families.packed import unpack
from vmpdsl.fragments.base import Coupling
from vmpdsl.grouping import Grouping
from vmpdsl.predictor.predictor import Predictor, Quadratic

Quadratics = Sequence[tuple[Quadratic, Floats]]  # the likelihoods as Gaussian ones, each with its cells' scale
Couplings = Sequence[tuple[Joint, Floats]]  # factors exp(−½ vᵀAv) that tie nodes together, as (v, A)
ByInnovation = Mapping[tuple[str, int], Floats]  # an array of (..., units) for each node and position on its paths


@dataclass(frozen=True, eq=False)
class Information:
    missing: Floats  # M, in (1, θ)
    responses: ByInnovation  # each is (1 + θ, units)
    held: ByInnovation  # a further part of each, along the directions that `answers` is asked for; or none
    crossed: Any = None  # for crossed scores, SuperLU's factors of I + C, in the order of `responses`

    def answers(self, q: State, edge: NestedEdge, items: slice, directions: Floats) -> Floats:
        """The change in an edge's means along some directions in (1, θ): (entries, directions, items)."""
        part = replace(edge, units=edge.units.at(items))
        roots = q[edge.node].roots[edge.level][:, :, part.units.codes][edge.index]
        keys = {(edge.node, n): _units(q, part, n).codes for n in range(1, roots.shape[1])}
        changes = np.vstack([self.responses[key][:, units].T for key, units in keys.items()]) @ directions
        if self.held:
            changes += np.vstack([self.held[key][:, units].T for key, units in keys.items()])
        by_item = changes.reshape(len(keys), -1, directions.shape[1]).swapaxes(0, 1)
        return (-np.moveaxis(roots[:, 1:], 2, 0) @ by_item).transpose(1, 2, 0)


def information(
    graph: FactorGraph,
    q: State,
    quadratics: Quadratics,
    held: ByInnovation | None = None,
    unscored: Ints | None = None,
    needs_missing: bool = True,
) -> Information:
    """For new curves, `held` gives the responses of the scores that they share with the training data.

    Given some entries of (1, θ) that no score multiplies, the result is right in those alone, and much cheaper.
    So is one that is right in the responses alone.
    """
    size, held, is_crossed = graph.layout.size + 1, held or {}, len(graph.layout.levels) > 1
    quadratics = _weighed(quadratics, q)
    pulls = [(own.predictor, own.pulls(q, scale)) for own, scale in quadratics]
    couplings = [fragment.coupling(q) for fragment in graph.fragments.values() if isinstance(fragment, Coupling)]
    couplings += [(own.predictor.weights, own.between_weights(q, scale)) for own, scale in quadratics if is_crossed]
    is_whole = needs_missing and unscored is None
    is_flat = is_whole and _is_flat(graph, q, quadratics)
    missing, responses = _missing_by_cell(*quadratics[0], q) if is_flat else np.zeros((size, size)), {}
    needs_squares = is_whole and not is_flat
    for node, levels in graph.layout.levels.items():
        terms = list(_in_innovations(q, node, pulls))
        for depth, position in ((depth, n) for depth, own in enumerate(levels) for n in range(own.start, own.stop)):
            # g_a, and then each g_ab with b ≤ a, if those are needed.
            gradient = np.zeros((size, position * needs_squares + 1, levels[depth].count))
            for term in (term for term in terms if term.edge.level >= depth):
                _add_likelihood(gradient, position, term, _units(q, term.edge, position), unscored is None)
            _add_priors(gradient, position, q, node, depth, couplings)
            gradient[0] = 0
            responses[node, position] = gradient[:, 0] * ((node, position) not in held)
            if needs_squares:
                rest = gradient[:, is_crossed:].reshape(size, -1)
                missing += rest @ rest.T
            elif unscored is not None and not is_crossed:  # their g is linear in ε
                missing[np.ix_(unscored, unscored)] += (rest := gradient[unscored, 0]) @ rest.T
    alone = Information(missing, responses, held)
    return _answering_together(alone, q, couplings) if is_crossed else alone


def _weighed(quadratics: Quadratics, q: State) -> Quadratics:
    """M is quadratic in the gradients, so a unit that has a weight has its root."""
    return [(own, weighted(scale, own.predictor.units, q, 0.5)) for own, scale in quadratics]


def _roots(q: State, edge: NestedEdge) -> Floats:
    """An edge's entries in terms of (1, ε): (entries, path, items)."""
    roots = edge.units.spread(q[edge.node].roots[edge.level][edge.index])
    return np.broadcast_to(roots, (*roots.shape[:2], len(edge.units.codes)))


def _units(q: State, edge: NestedEdge, position: int) -> Grouping:
    """Each item's unit at the level of a position on its path."""
    units = edge.units
    for level in q[edge.node].levels[: edge.level + 1][::-1]:
        if position >= level.start:
            break
        units = level.parents.at(units.codes)
    return units


class _Term(NamedTuple):
    """In each cell of a likelihood, −g = z rᵀ. Here z are the weights, and r = Σ w c (η − y) is the pull on them."""

    predictor: Predictor
    edge: NestedEdge
    weights: Floats  # z in terms of (1, ε): (weights, path, cells)
    pulls: Floats  # r likewise: (columns, path, cells)


def _in_innovations(q: State, node: str, pulls: Sequence[tuple[Predictor, Floats]]) -> Iterator[_Term]:
    """For each predictor that has these scores. Any others are at their means."""
    for predictor, own in pulls:
        if isinstance(edge := predictor.weights.edges.get(node), NestedEdge):
            path = _roots(q, edge)
            weights = np.zeros((predictor.weights.size, *path.shape[1:]))
            weights[:, 0], weights[predictor.weights.positions[node]] = predictor.means(q), path
            yield _Term(predictor, edge, weights, (own.T @ weights.transpose(2, 0, 1)).transpose(1, 2, 0))


def _add_likelihood(gradient: Floats, a: int, term: _Term, units: Grouping, with_scored: bool) -> None:
    """The coefficient of ε_a ε_b in z rᵀ is z_a r_b + z_b r_a.

    For b = a that counts twice over, and is divided by √2 so that its square has the 2 of the formula for M.
    """
    predictor, count = term.predictor, gradient.shape[1]
    for slot, columns in zip(predictor.slots, predictor.slot_columns, strict=True):
        if slot.weight and not with_scored:
            continue
        r, z = term.pulls[columns], term.weights[slot.weight]
        part = r[:, a, None] * z[:count] + r[:, :count] * z[a] if slot.weight else r[:, a, None] * z[:count]
        part[:, a:] *= np.sqrt(0.5)
        for index, cells in zip(slot.index.T, predictor.ranges, strict=True):
            own = units if len(predictor.ranges) == 1 else units.at(cells)
            gradient[index[0] : index[-1] + 1] += own.sum(part[..., cells])


def _add_priors(gradient: Floats, a: int, q: State, node: str, depth: int, couplings: Couplings) -> None:
    """A prior whose mean has coefficients in it adds A[θ, ζ] ζ to −g, which is linear in ε."""
    for joint, form in couplings:
        shared, edge = joint.edges.get(COEFFICIENTS), joint.edges.get(node)
        if isinstance(shared, DenseEdge) and isinstance(edge, NestedEdge) and edge.level >= depth:
            block = form[np.ix_(joint.positions[COEFFICIENTS][1:], joint.positions[node])]
            where = shared.index[1:], _units(q, edge, a).codes
            np.add.at(
                gradient[:, 0], where, weighted((block * _roots(q, edge)[:, a]).sum(axis=1), shared.units, q, 0.5)
            )


def _answering_together(alone: Information, q: State, couplings: Couplings) -> Information:
    """Crossed scores pull on one another, so the precision of all the innovations is I + C and not I.

    With G the linear coefficients, the responses are then G (I + C)⁻¹, and M gains G (I + C)⁻¹ Gᵀ. Innovations that are
    held do not take part in the solve, and the others give way to them.
    """
    from scipy.sparse.linalg import splu

    stops = np.cumsum([response.shape[1] for response in alone.responses.values()])
    precision = sparse.identity(stops[-1], format="csc")
    for down, across, values in _links(q, couplings, dict(zip(alone.responses, [0, *stops], strict=False))):
        links = sparse.coo_matrix((values, (down, across)), shape=precision.shape)
        precision = precision + links + links.T
    is_held = np.repeat([key in alone.held for key in alone.responses], np.diff([0, *stops]))
    if is_held.all():
        return alone
    free, linear = np.flatnonzero(~is_held), np.hstack(list(alone.responses.values()))
    solver = splu(precision[free][:, free].tocsc(), permc_spec="MMD_AT_PLUS_A")

    def split(values: Floats) -> ByInnovation:
        return dict(zip(alone.responses, np.split(values, stops[:-1], axis=1), strict=True))

    solved, held = np.zeros(linear.shape), alone.held
    solved[:, free] = solver.solve(linear[:, free].T).T
    if held:
        given = np.hstack([held[key] for key in alone.responses if key in held])
        along = np.zeros((len(given), stops[-1]))
        along[:, is_held], along[:, free] = given, -solver.solve(precision[free][:, is_held] @ given.T).T
        held = split(along)
    return Information(alone.missing + linear @ solved.T, split(solved), held, solver)


def _links(
    q: State, couplings: Couplings, starts: Mapping[tuple[str, int], int]
) -> Iterator[tuple[Ints, Ints, Floats]]:
    """C's entries below the diagonal: each item's A between two nodes, in their innovations."""
    for joint, form in couplings:
        edges = [edge for edge in joint.edges.values() if isinstance(edge, NestedEdge)]
        for left, right in ((left, right) for n, left in enumerate(edges) for right in edges[:n]):
            block = form[np.ix_(joint.positions[left.node], joint.positions[right.node])]
            links = np.einsum("ea...,ef...,fb...->ab...", _roots(q, left)[:, 1:], block, _roots(q, right)[:, 1:])
            for a, b in np.ndindex(links.shape[:2]):
                down, across = (starts[e.node, n] + _units(q, e, n).codes for e, n in ((left, a + 1), (right, b + 1)))
                yield down, across, links[a, b]


def missing_information(graph: FactorGraph, q: State) -> Floats:
    """M alone, in θ."""
    quadratics = [part for likelihood in graph.likelihoods.values() for part in likelihood.quadratics(q)]
    if _is_flat(graph, q, quadratics):
        return _missing_by_cell(*_weighed(quadratics, q)[0], q)[1:, 1:]
    return information(graph, q, quadratics).missing[1:, 1:]


def _is_flat(graph: FactorGraph, q: State, quadratics: Quadratics) -> bool:
    """Whether each cell has scores of its own, which meet the coefficients in one quadratic alone."""
    if len(quadratics) != 1:
        return False
    predictor = quadratics[0][0].predictor
    nodes, edge = list(graph.layout.levels.values()), predictor.weights.path
    if len(nodes) != 1 or len(nodes[0]) != 1 or edge is None or not edge.units.is_identity:
        return False
    joints = (f.coupling(q)[0] for f in graph.fragments.values() if isinstance(f, Coupling))
    return predictor.groups.count == 1 and not any(len(joint.edges) > 1 for joint in joints)


def _missing_by_cell(squares: Quadratic, scale: Floats, q: State) -> Floats:
    """M for a flat predictor, in work that grows as L² and not L⁴. `benchmarks special` shows it halving a fit's time.

    A cell's gradient is z rᵀ, and r is linear in z. So by Isserlis's theorem,

        Cov(z_m r_p, z_n r_q) = E z_m z_n E r_p r_q + E z_m r_q E z_n r_p - 2 z̄_m r̄_p z̄_n r̄_q.
    """
    predictor = squares.predictor
    pulls, packed, means = squares.pulls(q, scale), predictor.packed(q), predictor.means(q)
    cells = pulls.shape[2]
    mean_pull = np.einsum("mpc,mc->pc", pulls, means)
    crossed = np.einsum("mnc,npc->mpc", unpack(packed - predictor.means_packed(q))[:, 1:], pulls[1:])  # Cov(z, r)
    of_means = means[:, None] * mean_pull
    pulls[0] = crossed[0] = mean_pull
    own = packed @ np.einsum("mpc,mqc->pqc", pulls, crossed).reshape(-1, cells).T  # Σ E z zᵀ E r rᵀ
    own = own.reshape(-1, *[len(mean_pull)] * 2)
    crossed[1:] += of_means[1:]

    def products(left: Floats, right: Floats) -> Floats:
        return (left.reshape(-1, cells) @ right.reshape(-1, cells).T).reshape(*left.shape[:2], *right.shape[:2])

    total, blocks = np.zeros([len(q[predictor.node].mean) + 1] * 2), predictor.slot_sets
    for (m, p, rows), (n, r, columns) in combinations_with_replacement(blocks, 2):
        left, swapped = of_means[as_slice(m), p], crossed[as_slice(m), r]
        part = products(swapped, swapped if m is n else crossed[as_slice(n), p]).transpose(0, 3, 2, 1)
        part = part - 2 * products(left, left if m is n else of_means[as_slice(n), r])
        part += own[:, p, r][predictor.pairs.position[np.ix_(m, n)]].transpose(0, 2, 1, 3)
        part = part.reshape(len(rows), -1)
        total[np.ix_(rows, columns)] += part
        if m is not n:
            total[np.ix_(columns, rows)] += part.T
    return total
