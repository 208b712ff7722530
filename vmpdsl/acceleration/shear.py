"""Parameter expansion by a shear: ζᵢ → ζᵢ − Bᵀxᵢ, while other terms take up the curves xᵢᵀB ψ(t).

The regressors x are 1, the covariates and group indicators that are constant within a unit, and the other scores on its
path. The coefficients that take up the curves are the *hosts*: a mean, an effect, another level's functions. They gain
θ[hosts] += Σ B[x, l] T[x, l] θ[sources[l]], where T is the least-squares projection of x ψ_l on the hosts' columns.

If the projection is exact, no likelihood sees the move. The ELBO changes by gᵀb − ½ bᵀHb, with b = vec B, so the best
b solves Hb = g. Here g and H have a part from the scores' prior, one from the coefficients' prior, and one from the
projection's error.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from vmpdsl.arrays import Floats, Ints, Mask
from vmpdsl.binding.graph import DataGraph
from vmpdsl.binding.rows import EVERY
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.families.base import State
from vmpdsl.grouping import Grouping
from vmpdsl.vmp.rough import RoughFit
from vmpdsl.vmp.start import ROUGHNESS

_MOST_LEVELS = 64  # of a plate that is regressed on. The solve is cubic in them, and sweeps do the rest
_EXACT = 1e-9  # the share of a square that counts as rounding error

Weight = tuple[str | None, int]  # one element of a score variable, or (None, 0) for the terms that have no score


@dataclass(frozen=True, eq=False)
class _Hosts:
    """The coefficients that one weight multiplies. Their regressors are `known` times that weight."""

    position: int  # of the weight in a path, where 0 is the constant 1
    known: Floats  # (regressors, units)
    index: Ints  # into (1, θ)
    transfer: Floats  # T: (regressors, L, hosts, sources)
    gram: Floats  # of the hosts' columns, under the rough fit's noise
    is_exact: bool


class _Gain(NamedTuple):
    gradient: Floats  # g: (regressors, L)
    hessian: Floats  # H: (regressors, L, regressors, L)


class Shear:
    """The move, for one score variable."""

    def __init__(self, graph: DataGraph, rough: RoughFit, scores: str) -> None:
        self._graph, self._rough, self._scores = graph, rough, scores
        self._node, self._depth = graph.schedule.node_of[scores], graph.layout.depth[scores]
        self._positions, self._units = graph.layout.positions[scores], graph.rows.copies(scores)
        self._factors = [factor for factor in graph.likelihoods if rough.slots(factor, scores)]

    def __call__(self, q: State) -> State:
        if not self._hosts:
            return q
        coefficients, shifts = q[COEFFICIENTS], self._best_shifts(q)
        gained = [
            np.einsum("xl,xlhs->hls", shift, own.transfer) for own, shift in zip(self._hosts, shifts, strict=True)
        ]
        entries, rows = self._host_entries
        matrix = rows.sum(np.concatenate(gained)[:, self._is_source].T).T
        coefficients = coefficients.sheared(entries, self._sources[self._is_source], matrix)

        def sheared(paths: Floats, units: Grouping) -> Floats:
            moved = paths.copy()
            for hosts, shift in zip(self._hosts, shifts, strict=True):
                moved[self._positions] -= units.spread(shift.T @ hosts.known)[:, None] * paths[hosts.position]
            return moved

        scores = q[self._node.name].mapped(self._depth, sheared, 0.0)
        return {**q, COEFFICIENTS: coefficients, self._node.name: scores}

    # The best B

    def _best_shifts(self, q: State) -> list[Floats]:
        """B, (regressors, L), for each set of hosts."""
        graph, shared = self._graph, self._graph.schedule.named[COEFFICIENTS]
        gradient, hessian = self._through_scores(q, graph.prior_messages(self._node, q))
        prior = q[COEFFICIENTS].total(graph.prior_messages(shared, q))
        stops = np.cumsum([len(hosts.known) for hosts in self._hosts])
        for stop, hosts in zip(stops, self._hosts, strict=True):
            own, gains = slice(stop - len(hosts.known), stop), [self._through_hosts(q, hosts, prior)]
            for gain in gains if hosts.is_exact else [*gains, self._projection_error(q, hosts, own)]:
                gradient[own] += gain.gradient
                hessian[own, :, own] += gain.hessian
        hessian = hessian.reshape(gradient.size, -1)
        size = np.sqrt(np.abs(hessian.diagonal())) + np.finfo(float).tiny
        shift = np.linalg.solve(hessian / size / size[:, None] + 1e-12 * np.eye(len(size)), gradient.ravel() / size)
        return np.split((shift / size).reshape(gradient.shape), stops[:-1])

    def _through_scores(self, q: State, messages: Sequence[object]) -> _Gain:
        """For messages exp(−½ vᵀMv) to the scores' paths v: g = Σ E x (Mv)[ζ]ᵀ and H = Σ E xxᵀ ⊗ M[ζ, ζ]."""
        scores = q[self._node.name]
        stiffness, force = scores.pull(messages, self._depth, self._positions)
        known = np.vstack([hosts.known for hosts in self._hosts])
        positions = np.concatenate([np.full(len(hosts.known), hosts.position) for hosts in self._hosts])
        moments = scores.second_moment[self._depth][positions[:, None], positions] * known[:, None] * known
        hessian = np.tensordot(moments, stiffness, (2, 2)).transpose(0, 2, 1, 3).copy()
        return _Gain(np.einsum("lxu,xu->xl", force[:, positions], known), hessian)

    def _through_hosts(self, q: State, hosts: _Hosts, pulling: Floats, bending: Floats | None = None) -> _Gain:
        """For messages exp(−½ θᵀPθ), with s the sources: g = −E (Ts)ᵀ(Pθ)[hosts] and H = E (Ts)ᵀ P[hosts, hosts] Ts.

        `pulling` is the P for g. `bending` takes the place of P[hosts, hosts], if it is given.
        """
        moments, sources = q[COEFFICIENTS].second_moment, self._sources
        bending = pulling[np.ix_(hosts.index, hosts.index)] if bending is None else bending
        gradient = -np.einsum("xlhs,hls->xl", hosts.transfer, (pulling[hosts.index] @ moments)[:, sources])
        hessian = np.empty(2 * gradient.shape)
        for n, own in enumerate(sources):
            weighted = np.tensordot(bending @ hosts.transfer[:, n], moments[own[:, None, None], sources], (2, 0))
            hessian[:, n] = np.einsum("xhms,ymhs->xym", weighted, hosts.transfer)
        return _Gain(gradient, hessian)

    def _projection_error(self, q: State, hosts: _Hosts, own: slice) -> _Gain:
        """The likelihoods' part. What they see of the move is x ψ less its projection, whose square is the difference
        of theirs. That is found under the rough fit's noise, and scaled to the present noise.
        """
        graph, shared = self._graph, self._graph.schedule.named[COEFFICIENTS]
        present = self._through_scores(q, graph.messages(self._node, q, self._factors))
        rough = self._through_scores(q, self._rough.messages(self._node, q)).hessian[own, :, own]
        scale = np.einsum("xlxl->", present.hessian[own, :, own]) / np.einsum("xlxl->", rough)
        pulling = q[COEFFICIENTS].total(graph.messages(shared, q, graph.likelihoods))
        projected = self._through_hosts(q, hosts, pulling, hosts.gram)
        return _Gain(present.gradient[own] + projected.gradient, scale * (rough - projected.hessian))

    # The hosts, which are found once

    @cached_property
    def _hosts(self) -> list[_Hosts]:
        """The terms with no score; and each score at or above this level, if it can stand in exactly."""
        layout, found = self._graph.layout, [self._projected((None, 0), 0, self._regressors())]
        for name in (name for name in self._node.variables if name != self._scores):
            for element, position in enumerate(layout.positions[name] if layout.depth[name] <= self._depth else ()):
                hosts = self._projected((name, element), position, np.ones((1, self._units.count)))
                found.append(hosts if hosts and hosts.is_exact else None)
        return [hosts for hosts in found if hosts is not None]

    @cached_property
    def _host_entries(self) -> tuple[Ints, Grouping]:
        """The distinct ones, and which of them each host is."""
        entries, codes = np.unique(np.concatenate([hosts.index for hosts in self._hosts]), return_inverse=True)
        return entries, Grouping(codes, len(entries))

    @cached_property
    def _is_source(self) -> Mask:
        widths = np.array([len(self._entries((self._scores, n))) for n in range(len(self._positions))])
        return np.arange(widths.max()) < widths[:, None]

    @cached_property
    def _sources(self) -> Ints:
        """The entries of (1, θ) that each score multiplies, padded with 0 where `_is_source` is false."""
        sources = np.zeros(self._is_source.shape, dtype=np.intp)
        sources[self._is_source] = np.concatenate([self._entries((self._scores, n)) for n in range(len(sources))])
        return sources

    def _columns(self, factor: int, weight: Weight) -> Ints:
        """A predictor's columns that a weight multiplies."""
        starts = self._graph.likelihoods[factor].predictor.starts
        slots = [slot for slot, element in self._rough.slots(factor, weight[0]) if element == weight[1]]
        return np.array([column for slot in slots for column in range(starts[slot], starts[slot + 1])], dtype=np.intp)

    def _entries(self, weight: Weight) -> Ints:
        """The entries of (1, θ) that a weight multiplies, in the predictors that these scores are in."""
        indices = (self._graph.likelihoods[n].predictor.index[:, self._columns(n, weight)] for n in self._factors)
        return np.unique(np.concatenate([index.ravel() for index in indices]))

    def _regressors(self) -> Floats:
        """An orthonormal basis for the multipliers and indicators that are constant within units: (x, units)."""
        rows, units = self._graph.rows, self._units
        found: dict[tuple[object, ...], Floats] = {(): np.ones((1, units.count))}
        for term in (term for factor in self._factors for term in rows.schedule.terms(rows.bindings[factor])):
            if term.coefficient and not term.score:
                parts = [part for part in self._graph.centring.multiplier(term).factors() if part.columns]
                by_unit = {part: _by_unit(units, rows.evaluate(part, EVERY)) for part in parts}
                constant = {part: values for part, values in by_unit.items() if values is not None}
                plates = tuple(p for p in rows.plates(term.coefficient.name) if units.is_constant(p.rows.codes))
                if (levels := rows.crossing(plates)).count <= _MOST_LEVELS:
                    indicators = levels.codes[units.member] == np.arange(levels.count)[:, None]
                    found[*constant, *plates] = indicators * np.prod([*constant.values()], axis=0)
        stacked = np.vstack(list(found.values()))[: 2 * _MOST_LEVELS]
        if len(stacked) == 1:
            return stacked
        stacked /= np.maximum(np.linalg.norm(stacked, axis=1, keepdims=True), np.finfo(float).tiny)
        _, sizes, directions = np.linalg.svd(stacked, full_matrices=False)
        return directions[sizes > _EXACT] * np.sqrt(units.count)

    def _grams(self, by_unit: Floats, pairs: list[tuple[Weight, Weight]]) -> list[Floats]:
        """Σ by_unit × c cᵀ over the rows, between the entries that each pair of weights multiply."""
        rough, entries = self._rough, {weight: self._entries(weight) for pair in pairs for weight in pair}
        totals = [np.zeros((len(entries[left]), len(entries[right]))) for left, right in pairs]
        for factor in self._factors:
            predictor = self._graph.likelihoods[factor].predictor
            scale = rough.precisions[factor] * by_unit[rough.cells(factor, self._units).codes]
            gram = predictor.gram(rough.squares[factor].statistics, scale)
            for total, pair in zip(totals, pairs, strict=True):
                left, right = columns = [self._columns(factor, weight) for weight in pair]
                down, across = (
                    entries[w].searchsorted(predictor.index[:, c]) for w, c in zip(pair, columns, strict=True)
                )
                np.add.at(total, (down[:, :, None], across[:, None]), gram[:, left[:, None], right])
        return totals

    def _projected(self, host: Weight, position: int, known: Floats) -> _Hosts | None:
        """T[x, l] = G⁺ Σ x c_host c_lᵀ, for the Gram matrix G of the columns that one weight multiplies."""
        entries, scores = self._entries(host), [(self._scores, n) for n in range(len(self._positions))]
        if not (free := (entries > 0) & ~np.isin(entries, self._sources)).any():
            return None
        gram = self._grams(np.ones(self._units.count), [(host, host)])[0][np.ix_(free, free)]
        size = _sizes(self._graph)[entries[free]]  # where the data leave a choice, take the smallest change
        inverse = linalg.pinvh(gram * size * size[:, None], rtol=1e-12, check_finite=False) * size * size[:, None]
        transfer = np.zeros((len(known), len(scores), len(gram), self._sources.shape[1]))
        is_exact = not self._serves_elsewhere(entries[free], host)
        for row, x in zip(transfer, known, strict=True):
            crosses, squares = self._grams(x, [(host, w) for w in scores]), self._grams(x**2, [(w, w) for w in scores])
            for matrix, is_source, cross, square in zip(row, self._is_source, crosses, squares, strict=True):
                matrix[:, is_source] = inverse @ cross[free]
                lost = np.trace(square) - np.vdot(cross[free], matrix[:, is_source])
                is_exact = is_exact and bool(lost <= _EXACT * np.trace(square))
        return _Hosts(position, known, entries[free], transfer, gram, is_exact)

    def _serves_elsewhere(self, entries: Ints, host: Weight) -> bool:
        """Whether the hosts are also in a term that the projection did not see."""
        for factor, likelihood in self._graph.likelihoods.items():
            seen = self._columns(factor, host) if factor in self._factors else np.zeros(0, dtype=np.intp)
            if np.isin(np.delete(likelihood.predictor.index, seen, axis=1), entries).any():
                return True
        return False


def _by_unit(units: Grouping, values: Floats) -> Floats | None:
    """Each unit's one value, or None if some unit has two."""
    present = np.isfinite(values)
    codes, by_unit = units.codes[present], np.zeros(units.count)
    by_unit[codes] = values[present]
    return by_unit if (by_unit[codes] == values[present]).all() else None


def _sizes(graph: DataGraph) -> Floats:
    """A typical size for each entry of (1, θ)."""
    sizes = np.ones(graph.layout.size + 1)
    for name, index in graph.layout.index.items():
        sizes[index] = graph.scales.size[name][:, None]
        if name in graph.layout.bases:
            sizes[index[:, graph.layout.bases[name].free :]] *= ROUGHNESS
    return sizes
