"""Lines up the eigenfunctions of groups that have their own, as in `zeta_i @ psi_j(t)` with curves nested in groups.

No curve ties one such group to another, so each group's functions Ψ can turn on their own, and the data fix only ΨΨᵀ.
Each group is turned to its own principal axes, so that component 1 is the first in every group.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vmpdsl.arrays import Floats, Ints
from vmpdsl.binding.graph import DataGraph
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.compiler.terms import Product
from vmpdsl.families.base import GAUSSIAN, State
from vmpdsl.grouping import linked
from vmpdsl.posterior.coefficients import Posterior
from vmpdsl.posterior.orthogonal.channels import Piece, channels_of, pieces_of


@dataclass(frozen=True, eq=False)
class _Group:
    pieces: list[Piece]
    index: Ints  # (L, entries) into (1, θ)

    def coordinates(self, vectors: Floats) -> Floats:
        """Of each function: (coordinates, L, ...)."""
        return np.concatenate([np.stack([c.at(vectors) for c in piece.coordinates], axis=1) for piece in self.pieces])

    def values(self, coefficients: Floats) -> Floats:
        return self.pieces[0].basis @ self.coordinates(coefficients)[: self.pieces[0].basis.shape[1]]


def aligned(graph: DataGraph, q: State) -> State | None:
    """The global nodes with each group turned, or None if there are no such groups. The scores must then follow."""
    if not any(_may_have_groups(graph, product) for product in graph.schedule.products):
        return None
    posterior = Posterior(graph, q, None)
    if not (found := list(_groups(posterior))):
        return None
    for groups in found:
        first = None
        for group in groups:
            rotation = np.linalg.svd(group.coordinates(posterior.mean), full_matrices=False)[2].T
            values = group.values(posterior.mean) @ rotation
            first = values if first is None else first
            rotation = rotation * np.where((values * first).sum(axis=0) < 0, -1, 1)
            q = {**q, COEFFICIENTS: q[COEFFICIENTS].rotated(group.index, rotation)}
    for node in graph.schedule.nodes:  # the functions' smoothing variances
        if node.family is not GAUSSIAN and set(node.factors).isdisjoint(graph.local.factors):
            q = graph.update(node, q)
    return graph.global_nodes(q)


def held_in_line(posterior: Posterior, root: Floats) -> Floats:
    """A root without the turn that would take each group off its axes.

    With G = ΨᵀΨ diagonal, the change δΨ − ΨA keeps it so if A[l, m] = δG[l, m] / (G[l, l] − G[m, m]).
    """
    root = root.copy()
    for group in (group for groups in _groups(posterior) for group in groups):
        functions = group.coordinates(posterior.mean)
        half, sizes = np.tensordot(functions.T, group.coordinates(root), 1), (functions**2).sum(axis=0)
        gaps = sizes[:, None] - sizes
        turns = (half + half.swapaxes(0, 1)) / np.where(gaps == 0, np.inf, gaps)[..., None]
        root[group.index] -= np.einsum("le,lmd->med", posterior.mean[group.index], turns)
    return root


def _may_have_groups(graph: DataGraph, product: Product) -> bool:
    """Whether the scores' prior is the same in every direction, and they multiply more than one set of functions."""
    prior = graph.schedule.priors[product.scores]
    length = len(graph.layout.positions[product.scores])
    latents = [loading.coefficients.get(n) for loading in product.loadings for n in range(length)]
    return (
        all(latent and latent.argument for latent in latents)
        and (len(product.loadings) > 1 or any(graph.rows.plates(latent.name) for latent in latents if latent))
        and len(set(latents)) == len(latents)
        and graph.schedule.node_of[product.scores].name in graph.local.nodes
        and not (prior.edges or any(graph.schedule.sums(prior)))
        and all(len(set(argument.knowns)) <= 1 and not argument.matrix for argument in prior.arguments.values())
    )


def _groups(posterior: Posterior) -> Iterator[list[_Group]]:
    """For each FPC term that falls apart into groups."""
    graph, rows = posterior.graph, posterior.graph.rows
    for product in (product for product in graph.schedule.products if _may_have_groups(graph, product)):
        units, pieces, used = rows.copies(product.scores), [], []
        for channel in channels_of(product):
            items, copies = rows.observed[channel.factor], rows.crossing(channel.plates(posterior))
            table = np.zeros((copies.count, units.count), dtype=bool)
            is_felt = np.broadcast_to(rows.evaluate(channel.outer, items) != 0, graph.rows.counts[channel.factor])
            table[copies.codes[items][is_felt], units.codes[items][is_felt]] = True
            pieces += pieces_of(posterior, channel, len(graph.layout.positions[product.scores]))
            used.append(table)
        sets, groups = linked(np.vstack(used)), []
        for own in ([p for p, code in zip(pieces, sets.codes, strict=True) if code == n] for n in range(sets.count)):
            groups.append(_Group(own, np.hstack([[curve.index for curve in piece.coordinates] for piece in own])))
        entries = np.concatenate([np.unique(group.index) for group in groups])
        is_full = all(len(group.coordinates(posterior.mean)) >= len(group.index) for group in groups)
        if len(groups) > 1 and is_full and len(np.unique(entries)) == len(entries):
            yield groups
