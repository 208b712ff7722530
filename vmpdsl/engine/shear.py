"""Parameter expansion along shifts: regress scores on what other terms can stand in for.

Taking B x from each unit's scores, and adding the matching curves to the terms in x, leaves the
fit as it is. The regressors x are 1, covariates and group indicators that are constant within a
unit, and the other scores on its path. The bound is quadratic in B, so the best B is one solve.
Where the other terms can only approximate those curves, the likelihood takes part in that solve.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from vmpdsl.arrays import Floats, Ints, Mask
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.engine.rough import RoughFit
from vmpdsl.engine.rows import EVERY
from vmpdsl.families.base import State
from vmpdsl.grouping import Grouping

_MOST_REGRESSORS = 64
_EXACT = 1e-9  # the share of a curve's square that a projection may lose and count as exact


@dataclass(frozen=True, eq=False)
class _Hosts:
    """The coefficients that make up for regressors, each a known number times `position` of the path."""

    position: int
    regressors: Floats  # (regressors, units)
    index: Ints  # into (1, θ)
    transfer: Floats  # (regressors, elements, hosts, sources): hosts' change for one unit of B
    gram: Floats
    exact: bool


class Shear:
    def __init__(self, graph: BoundGraph, rough: RoughFit, scores: str) -> None:
        self._graph, self._rough, self._scores = graph, rough, scores
        self._node, self._depth = graph.schedule.node_of[scores], graph.layout.depth[scores]
        self._positions, self._units = graph.layout.positions[scores], graph.rows.copies(scores)
        self._places = [place for place in graph.likelihoods if rough.slots(place, scores)]

    @cached_property
    def _sources(self) -> Ints:
        """The entries of (1, θ) that each score multiplies, padded to one width; `_real` marks those that are."""
        sources = np.zeros(self._real.shape, dtype=np.intp)
        sources[self._real] = np.concatenate([self._entries(self._scores, n) for n in range(len(sources))])
        return sources

    @cached_property
    def _real(self) -> Mask:
        widths = np.array([len(self._entries(self._scores, n)) for n in range(len(self._positions))])
        return np.arange(widths.max()) < widths[:, None]

    @cached_property
    def _hosts(self) -> list[_Hosts]:
        layout, candidates = self._graph.layout, [self._project(None, 0, 0, self._regressors())]
        for name in self._node.variables:
            if name != self._scores and layout.depth[name] <= self._depth:
                for element, position in enumerate(layout.positions[name]):
                    hosts = self._project(name, element, position, np.ones((1, self._units.count)))
                    candidates.append(hosts if hosts and hosts.exact else None)
        return [hosts for hosts in candidates if hosts is not None]

    def _columns(self, place: int, scores: str | None, element: int) -> Ints:
        starts = self._graph.likelihoods[place].predictor.starts
        slots = [n for n, own in self._rough.slots(place, scores) if own == element]
        return np.array([column for n in slots for column in range(starts[n], starts[n + 1])], dtype=np.intp)

    def _entries(self, scores: str | None, element: int) -> Ints:
        """The entries of (1, θ) that a score multiplies, in the predictors that these scores are in."""
        indices = (
            self._graph.likelihoods[p].predictor.index[:, self._columns(p, scores, element)] for p in self._places
        )
        return np.unique(np.concatenate([index.ravel() for index in indices]))

    def _regressors(self) -> Floats:
        """An orthonormal basis for the multipliers and indicators that are constant within units."""
        rows, units = self._graph.rows, self._units
        found = {(): np.ones((1, units.count))}
        for term in (term for place in self._places for term in rows.schedule.terms(rows.bindings[place])):
            if term.coefficient and not term.score:
                multiplier = self._graph.scales.centring.multiplier(term)
                factors = {f: self._by_unit(rows.evaluate(f, EVERY)) for f in multiplier.factors() if f.columns}
                constant = {factor: values for factor, values in factors.items() if values is not None}
                plates = tuple(p for p in rows.plates(term.coefficient.name) if units.is_constant(p.rows.codes))
                if (levels := rows.crossing(plates)).count <= _MOST_REGRESSORS:
                    indicators = levels.codes[units.member] == np.arange(levels.count)[:, None]
                    found[*constant, *plates] = indicators * np.prod([*constant.values()], axis=0)  # type: ignore[index]
        stacked = np.vstack(list(found.values()))[: 2 * _MOST_REGRESSORS]
        if len(stacked) == 1:
            return stacked
        stacked /= np.maximum(np.linalg.norm(stacked, axis=1, keepdims=True), np.finfo(float).tiny)
        _, sizes, directions = np.linalg.svd(stacked, full_matrices=False)
        orthonormal: Floats = directions[sizes > 1e-9] * np.sqrt(units.count)
        return orthonormal

    def _by_unit(self, values: Floats) -> Floats | None:
        present = np.isfinite(values)
        codes, by_unit = self._units.codes[present], np.zeros(self._units.count)
        by_unit[codes] = values[present]
        return by_unit if (by_unit[codes] == values[present]).all() else None

    def _grams(
        self, by_unit: Floats, pairs: list[tuple[tuple[str | None, int], tuple[str | None, int]]]
    ) -> list[Floats]:
        """Σ by_unit × c cᵀ over the rows, between the entries that each pair of weights multiply."""
        rough, entries = self._rough, {weight: self._entries(*weight) for pair in pairs for weight in pair}
        totals = [np.zeros((len(entries[left]), len(entries[right]))) for left, right in pairs]
        for place in self._places:
            predictor = self._graph.likelihoods[place].predictor
            scale = rough.weights[place] * by_unit[rough.cells(place, self._units).codes]
            gram = predictor.gram(rough.squares[place].statistics, scale)
            for total, pair in zip(totals, pairs, strict=True):
                left, right = (self._columns(place, *weight) for weight in pair)
                down, across = (
                    np.searchsorted(entries[w], predictor.index[:, c]) for w, c in zip(pair, (left, right), strict=True)
                )
                np.add.at(total, (down[:, :, None], across[:, None]), gram[:, left[:, None], right])
        return totals

    def _project(self, name: str | None, element: int, position: int, regressors: Floats) -> _Hosts | None:
        """Least squares for x × each score's curve, in the terms that one weight multiplies."""
        graph, host = self._graph, (name, element)
        entries = self._entries(*host)
        free = (entries > 0) & ~np.isin(entries, self._sources)
        if not free.any():
            return None
        own = [(self._scores, n) for n in range(len(self._positions))]
        gram = self._grams(np.ones(self._units.count), [(host, host)])[0][np.ix_(free, free)]
        size = _sizes(graph)[entries[free]]  # where the data leave a choice, take the smallest change
        inverse = linalg.pinvh(gram * size * size[:, None], rtol=1e-12, check_finite=False) * size * size[:, None]
        transfer = np.zeros((len(regressors), len(own), len(gram), self._sources.shape[1]))
        exact = not self._is_shared(entries[free], host)
        for row, x in zip(transfer, regressors, strict=True):
            crosses, squares = self._grams(x, [(host, w) for w in own]), self._grams(x**2, [(w, w) for w in own])
            for matrix, real, cross, square in zip(row, self._real, crosses, squares, strict=True):
                matrix[:, real] = inverse @ cross[free]
                kept = np.vdot(cross[free], matrix[:, real])
                exact = exact and bool(np.trace(square) - kept <= _EXACT * np.trace(square))
        return _Hosts(position, regressors, entries[free], transfer, gram, exact)

    def _is_shared(self, entries: Ints, host: tuple[str | None, int]) -> bool:
        """Whether the hosts also serve in a term that the projection did not see."""
        for place, likelihood in self._graph.likelihoods.items():
            seen = self._columns(place, *host) if place in self._places else np.zeros(0, dtype=np.intp)
            if np.isin(np.delete(likelihood.predictor.index, seen, axis=1), entries).any():
                return True
        return False

    def __call__(self, q: State) -> State:
        if not self._hosts:
            return q
        coefficients, scores, length = q[COEFFICIENTS], q[self._node.name], len(self._positions)
        shifts = self._solve(q)
        change = np.eye(len(coefficients.second))
        for hosts, shift in zip(self._hosts, shifts, strict=True):
            transfer = np.einsum("xl,xlhs->lhs", shift, hosts.transfer)
            np.add.at(change, (hosts.index[:, None], self._sources[:, None]), transfer)
        amounts = [shift.T @ hosts.regressors for hosts, shift in zip(self._hosts, shifts, strict=True)]

        def move(paths: Floats, units: Grouping) -> Floats:
            moved = paths.copy()
            for hosts, amount in zip(self._hosts, amounts, strict=True):
                moved[self._positions] -= units.spread(amount).reshape(length, 1, -1) * paths[hosts.position]
            return moved

        return {
            **q,
            COEFFICIENTS: coefficients.mapped(change[1:], 0.0),
            self._node.name: scores.mapped(self._depth, move, 0.0),
        }

    def _solve(self, q: State) -> list[Floats]:
        """For each set of hosts, B as (regressors, elements)."""
        graph, node, length = self._graph, self._node, len(self._positions)
        coefficients, scores, shared = q[COEFFICIENTS], q[node.name], graph.nodes[COEFFICIENTS]
        second, where = coefficients.second, (self._depth, self._positions)
        precision = pulling = coefficients.total(graph.messages(shared, q, graph.priors(shared)))
        stiffness, force = scores.pull(graph.messages(node, q, graph.priors(node)), *where)
        lost, data_force, weight = None, None, 0.0
        if not self._hosts[0].exact:
            data_stiffness, data_force = scores.pull(graph.messages(node, q, self._places), *where)
            lost = scores.pull(self._rough.messages(node, q), *where)[0]
            weight = np.einsum("aau->", data_stiffness) / np.einsum("aau->", lost)
            pulling = coefficients.total(graph.messages(shared, q))

        x = np.vstack([hosts.regressors for hosts in self._hosts])
        positions = np.concatenate([np.full(len(hosts.regressors), hosts.position) for hosts in self._hosts])
        moments = scores.second[self._depth][positions[:, None], positions] * x[:, None] * x
        curvature = np.tensordot(moments, stiffness, (2, 2)).transpose(0, 2, 1, 3).copy()
        slope = np.einsum("lxu,xu->xl", force[:, positions], x)
        spread = second[self._sources[:, :, None, None], self._sources]
        starts = np.cumsum([0, *(len(hosts.regressors) for hosts in self._hosts)])
        for start, stop, hosts in zip(starts, starts[1:], self._hosts, strict=False):
            own, form = slice(start, stop), precision[np.ix_(hosts.index, hosts.index)]
            if not hosts.exact and lost is not None and data_force is not None:
                form = form - weight * hosts.gram
                curvature[own, :, own] += weight * np.tensordot(moments[own, own], lost, (2, 2)).transpose(0, 2, 1, 3)
                slope[own] += x[own] @ data_force[:, 0].T
            pulled = (precision if hosts.exact else pulling)[hosts.index] @ second
            slope[own] -= np.einsum("xlhs,hls->xl", hosts.transfer, pulled[:, self._sources])
            for element in range(length):
                weighted = np.tensordot(form @ hosts.transfer[:, element], spread[element], (2, 0))
                curvature[own, element, own] += np.einsum("xhms,ymhs->xym", weighted, hosts.transfer)
        curvature = curvature.reshape(slope.size, -1)
        size = np.sqrt(np.abs(curvature.diagonal())) + np.finfo(float).tiny
        shift = (
            np.linalg.solve(curvature / size / size[:, None] + 1e-12 * np.eye(len(size)), slope.ravel() / size) / size
        )
        return np.split(shift.reshape(slope.shape), starts[1:-1])


def _sizes(graph: BoundGraph) -> Floats:
    """A typical size for each entry of (1, θ)."""
    sizes = np.ones(graph.layout.size + 1)
    for name, index in graph.layout.index.items():
        sizes[index] = graph.scales.size[name][:, None]
        if name in graph.layout.bases:
            sizes[index[:, graph.layout.bases[name].free :]] *= 100
    return sizes
