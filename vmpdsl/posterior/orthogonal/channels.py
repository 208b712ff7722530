"""The functions of an FPC term, as channels: one vector of L curves for each column or group.

Each copy of a channel is put in coordinates in which the L² inner product is the plain one.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from operator import add, mul
from typing import Any

import numpy as np
from scipy.linalg import lapack

from vmpdsl.arrays import Floats
from vmpdsl.bases.base import Basis, corners, quadrature
from vmpdsl.bases.points import coordinates, extent
from vmpdsl.bases.splines import SplineBasis
from vmpdsl.bases.tensor import of_axes
from vmpdsl.compiler.terms import Loading, Process, Product
from vmpdsl.intake.dataset import Plate
from vmpdsl.language.known import ONE, Known
from vmpdsl.posterior.coefficients import POINT, Curve, Domain, Posterior, seen_domains

_INDEPENDENT = 1e-9  # the least singular value of what columns of length 1 add to a basis
_DISTINCT = 1e-2  # the square length that a column must add to be made orthogonal through the columns' products


@dataclass(eq=False)
class Channel:
    """What the scores multiply in one predictor, at one argument, with one outer multiplier."""

    factor: int
    argument: Known | None  # None where they multiply numbers alone
    outer: Known  # the part of the multiplier that is no function of the argument
    loadings: list[tuple[Loading, Known]] = field(default_factory=list)  # each with the rest of its multiplier

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(x.name for loading, _ in self.loadings for x in loading.coefficients.values() if x))

    def plates(self, posterior: Posterior) -> tuple[Plate, ...]:
        return tuple(dict.fromkeys(plate for name in self.variables for plate in posterior.graph.rows.plates(name)))

    def bases(self, posterior: Posterior) -> list[Basis]:
        bases = posterior.graph.layout.bases
        return sorted(
            dict.fromkeys(bases[name] for name in self.variables if name in bases),
            key=lambda basis: -extent(*corners(basis)),
        )

    def curves(self, posterior: Posterior, length: int, row: int, points: Floats) -> list[Curve]:
        """One curve for each score, for the copy that a row uses."""
        parts: list[list[Curve]] = [[] for _ in range(length)]
        for loading, inner in self.loadings:
            multiplier: Any = inner.evaluate(lambda _: points)
            for element, latent in loading.coefficients.items():
                parts[element].append(posterior.curve(latent, row, points) * multiplier)
        return [reduce(add, part) if part else Curve.known(np.zeros(len(points))) for part in parts]


def channels_of(product: Product) -> list[Channel]:
    found: dict[object, Channel] = {}
    for loading in product.loadings:
        # A number or a known function joins the unknown functions of the same predictor.
        argument = loading.argument or next(
            (x.argument for x in product.loadings if x.factor == loading.factor and x.argument), None
        )
        factors = loading.multiplier.factors()
        inner = [f for f in factors if all(str(leaf) == str(argument) for leaf in f.leaves)]
        outer = reduce(mul, (f for f in factors if f not in inner), ONE)
        channel = found.setdefault((loading.factor, argument, outer), Channel(loading.factor, argument, outer))
        channel.loadings.append((loading, reduce(mul, inner, ONE)))
    return list(found.values())


@dataclass(frozen=True, eq=False)
class Piece:
    """One copy of a channel, in an orthonormal basis for its curves on the range where it was seen."""

    channel: Channel
    row: int  # a row that uses this copy
    grid: Floats
    basis: Floats  # at the grid
    coordinates: list[Curve]  # of each score's function
    size: float  # the norm of a curve that lies one sd of its variable's data away from 0
    processes: Mapping[str, Floats] = field(default_factory=dict)  # the coordinates of each one's columns
    basis_at: Callable[[Floats], Floats] = lambda points: np.ones((len(points), 1))  # the basis, at any points


def pieces_of(posterior: Posterior, channel: Channel, length: int, remainders: Sequence[Process] = ()) -> list[Piece]:
    """One for each copy. A channel of numbers has pieces of one point. The basis holds any remainders' curves too."""
    graph, plates = posterior.graph, channel.plates(posterior)
    rows, spread = graph.rows.crossing(plates).member, graph.scales.spread[channel.factor]
    sds = spread[graph.rows.stacked_columns.codes[rows]] if graph.rows.stacked in plates else spread.max() + 0 * rows
    if channel.argument is None:
        return [
            Piece(channel, row, POINT, np.ones((1, 1)), channel.curves(posterior, length, row, POINT), sd)
            for row, sd in zip(rows, sds, strict=True)
        ]
    pieces, frames = [], {}
    inners = {(x.factor, x.multiplier, x.argument): inner for x, inner in channel.loadings}
    beside = {x.name: inners[key] for x in remainders if (key := (x.factor, x.multiplier, x.argument)) in inners}
    domains = seen_domains(graph, channel.factor, channel.argument, channel.bases(posterior)[0], plates)
    for row, sd, domain in zip(rows, sds, domains, strict=True):
        if domain not in frames:
            frames[domain] = _frame(posterior, channel, length, row, domain, beside)
        nodes, project, basis, basis_at = frames[domain]
        curves = [Curve(c.index, project @ c.matrix) for c in channel.curves(posterior, length, row, nodes)]
        processes = {name: project @ _columns(posterior, name, inner, nodes) for name, inner in beside.items()}
        size = sd * np.sqrt(extent(*domain))
        pieces.append(Piece(channel, row, domain.grid(), basis, curves, size, processes, basis_at))
    return pieces


def _columns(posterior: Posterior, process: str, multiplier: Known, points: Floats) -> Floats:
    return posterior.graph.layout.bases[process].design(points) * np.reshape(
        multiplier.evaluate(lambda _: points), (-1, 1)
    )


def _frame(
    posterior: Posterior, channel: Channel, length: int, row: int, domain: Domain, processes: Mapping[str, Known]
) -> tuple[Floats, Floats, Floats, Callable[[Floats], Floats]]:
    """Quadrature nodes; the matrix from values there to coordinates; the basis at the grid and anywhere."""
    bases = channel.bases(posterior)

    def spanning(splines: Sequence[Basis], points: Floats) -> Floats:
        columns = [basis.design(points) for basis in splines]
        if any(inner.columns for _, inner in channel.loadings):
            columns += [curve.matrix for curve in channel.curves(posterior, length, row, points)]
        return np.hstack([*columns, *(_columns(posterior, *own, points) for own in processes.items())])

    (low, high), (first, *others) = (coordinates(end)[0] for end in domain), bases[0].axes
    spare = of_axes([SplineBasis(low, high - low, np.linspace(0, 1, length + 1), first.periodic), *others])
    for own in (bases, [*bases, spare]):  # there must be room for L orthonormal functions, if some of no variance
        nodes, weights = quadrature(
            [*own, *map(posterior.graph.layout.bases.__getitem__, processes)], domain.low, domain.high
        )
        points, root = np.concatenate([nodes, domain.grid()]), np.sqrt(weights)[:, None]
        columns = spanning(own, points)
        lengths = np.linalg.norm(columns[: len(nodes)] * root, axis=0) + np.finfo(float).tiny
        columns = columns / lengths
        frame, mixtures = _orthonormal(columns[: len(nodes)] * root)
        if frame.shape[1] >= length:
            break

    def basis_at(points: Floats) -> Floats:
        return spanning(own, points) / lengths @ mixtures

    return nodes, frame.T * root.T, columns[len(nodes) :] @ mixtures, basis_at


def _orthonormal(columns: Floats) -> tuple[Floats, Floats]:
    """A basis for columns of length 1, and the mixtures of them that make it.

    A pivoted Cholesky factor serves for the well separated ones, as most B-splines are, and an SVD for what is left.
    """
    factor, order, rank, _ = lapack.dpstrf(columns.T @ columns, tol=_DISTINCT)
    first, others = order[:rank] - 1, order[rank:] - 1
    mixtures, rest = np.zeros((len(order), rank)), np.eye(len(order))[:, others]
    mixtures[first] = lapack.dtrtri(np.triu(factor[:rank, :rank]))[0]
    frame, left = columns @ mixtures, columns[:, others]
    for _ in range(2):  # the second round takes out the rounding error of the first
        overlaps = frame.T @ left
        left, rest = left - frame @ overlaps, rest - mixtures @ overlaps
    more, sizes, directions = np.linalg.svd(left, full_matrices=False)
    kept = sizes > _INDEPENDENT
    return np.hstack([frame, more[:, kept]]), np.hstack([mixtures, rest @ directions[kept].T / sizes[kept]])
