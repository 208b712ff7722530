"""Puts the functions of an FPC term in coordinates in which the L² inner product is the plain one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.results.channels import Channel
from vmpdsl.results.curves import POINT, Curve
from vmpdsl.results.domains import Domain, seen_domains
from vmpdsl.results.posterior import Posterior
from vmpdsl.splines import Basis, quadrature

_INDEPENDENT = 1e-9  # the least singular value, over the largest, of a column that adds to a basis


@dataclass(frozen=True, eq=False)
class Piece:
    """One copy of a channel, in an orthonormal basis for its curves on the range where it was seen."""

    channel: Channel
    row: int  # a row that uses this copy
    grid: Floats
    basis: Floats  # at the grid
    coordinates: list[Curve]  # of each score's function
    size: float  # the norm of a curve that lies one sd of its variable's data away from 0


def pieces_of(posterior: Posterior, channel: Channel, length: int) -> list[Piece]:
    """One for each copy. A channel of numbers has pieces of one point."""
    graph, plates = posterior.graph, channel.plates(posterior)
    rows, spread = graph.rows.crossing(plates).member, graph.scales.spread[channel.place]
    stacked = graph.data.plates.get(graph.data.stacked or "")
    sds = spread[stacked.rows.codes[rows]] if stacked and stacked in plates else np.full(len(rows), spread.max())
    if channel.argument is None:
        return [
            Piece(channel, row, POINT, np.ones((1, 1)), channel.curves(posterior, length, row, POINT), sd)
            for row, sd in zip(rows, sds, strict=True)
        ]
    pieces, frames = [], {}
    domains = seen_domains(graph, channel.place, channel.argument, channel.bases(posterior)[0], plates)
    for row, sd, domain in zip(rows, sds, domains, strict=True):
        if domain not in frames:
            frames[domain] = _frame(posterior, channel, length, row, domain)
        nodes, project, basis = frames[domain]
        curves = [Curve(c.index, project @ c.matrix) for c in channel.curves(posterior, length, row, nodes)]
        pieces.append(Piece(channel, row, domain.grid(), basis, curves, sd * np.sqrt(domain.high - domain.low)))
    return pieces


def _frame(
    posterior: Posterior, channel: Channel, length: int, row: int, domain: Domain
) -> tuple[Floats, Floats, Floats]:
    """Quadrature nodes; the matrix from a curve's values there to its coordinates; and the basis at the grid."""
    bases = channel.bases(posterior)
    spare = Basis(domain.low, domain.high - domain.low, np.linspace(0, 1, length + 1), bases[0].periodic)
    for own in (bases, [*bases, spare]):  # there must be room for L orthonormal functions, if some of no variance
        nodes, weights = quadrature(own, domain.low, domain.high)
        points, root = np.concatenate([nodes, domain.grid()]), np.sqrt(weights)[:, None]
        spanning = [basis.design(points) for basis in own]
        if any(inner.columns for _, inner in channel.loadings):
            spanning += [curve.matrix for curve in channel.curves(posterior, length, row, points)]
        columns = np.hstack(spanning)
        columns = columns / (np.linalg.norm(columns[: len(nodes)] * root, axis=0) + np.finfo(float).tiny)
        frame, sizes, directions = np.linalg.svd(columns[: len(nodes)] * root, full_matrices=False)
        if (kept := sizes > _INDEPENDENT * sizes[0]).sum() >= length:
            break
    return nodes, frame[:, kept].T * root.T, columns[len(nodes) :] @ (directions[kept].T / sizes[kept])
