"""The paper's orthogonalization (its Algorithm 3), exact in L² over the argument's own units.

The scores become `to_scores` @ (ζ - centre) and the functions ψ @ `to_functions`, so that the
functions are orthonormal, the scores' means are centred and uncorrelated, and no fit changes.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.compiler.products import Product
from vmpdsl.compiler.schedule import Term
from vmpdsl.engine.score_moments import ScoreMoments
from vmpdsl.results.channels import Channel, channels_of
from vmpdsl.results.curves import Curve
from vmpdsl.results.posterior import Posterior
from vmpdsl.splines import quadrature

_COLLAPSED = 1e-4  # the share of a component's variance that its scores' means must reach


@dataclass(frozen=True, eq=False)
class Piece:
    """One copy of a channel, in an orthonormal basis for its curves."""

    channel: Channel
    row: int  # a row that uses this copy
    grid: Floats
    basis: Floats  # at the grid
    coordinates: list[Curve]  # of each score's function


class Decomposition:
    def __init__(self, posterior: Posterior, product: Product, moments: ScoreMoments) -> None:
        self._posterior, self.scores, self.moments = posterior, product.scores, moments
        self.channels, self.length = channels_of(product), len(moments.total)
        self.pieces = [piece for channel in self.channels if channel.argument for piece in self._pieces(channel)]
        self.stops = np.cumsum([piece.basis.shape[1] for piece in self.pieces])[:-1]

        # Scores are centred only if each channel has a term that can take up their mean.
        self.hosts = [self._host(channel) for channel in self.channels]
        self.centre = moments.mean * all(self.hosts)
        spread, total = moments.spread, moments.spread + moments.uncertainty

        frame, triangle = np.linalg.qr(self._coordinates(posterior.mean))
        rotation = np.linalg.eigh(triangle @ spread @ triangle.T)[1]
        rotation = rotation[
            :, np.argsort(-np.diag(rotation.T @ triangle @ total @ triangle.T @ rotation), kind="stable")
        ]
        parts = np.split(frame @ rotation, self.stops)
        rotation = rotation * _signs(
            np.vstack([piece.basis @ part for piece, part in zip(self.pieces, parts, strict=True)])
        )
        self.functions = frame @ rotation  # the eigenfunctions' coordinates, piece after piece
        self.to_scores = to_scores = rotation.T @ triangle

        self.score_variances = np.maximum(np.diag(to_scores @ spread @ to_scores.T), 0)
        self.eigenvalues = self.score_variances + np.diag(to_scores @ moments.uncertainty @ to_scores.T)
        self.collapsed = self.score_variances <= np.maximum(_COLLAPSED * self.eigenvalues, 1e-13 * self.eigenvalues[0])
        # The inverse of `to_scores`, in a form that a collapsed component cannot spoil.
        self.to_functions = spread @ to_scores.T / np.where(self.collapsed, np.inf, self.score_variances)

    def _coordinates(self, vectors: Floats) -> Floats:
        return np.concatenate(
            [np.stack([curve.at(vectors) for curve in piece.coordinates], axis=1) for piece in self.pieces]
        )

    @cached_property
    def roots(self) -> tuple[Floats, Floats, Floats]:
        """How the eigenfunctions' coordinates, the eigenvalues and `to_scores` move along the posterior's root.

        Calibrated, they are the first-order changes in the eigenpairs of the covariance function.
        """
        moves, functions = self._coordinates(self._posterior.root), self.functions
        pulled = np.einsum("kad,al->kld", moves, (self.moments.spread + self.moments.uncertainty) @ self.to_scores.T)
        overlaps = np.tensordot(functions.T, pulled, 1)
        eigenvalues = 2 * np.einsum("lld->ld", overlaps)
        if not self._posterior.is_calibrated:
            return np.einsum("kad,al->kld", moves, self.to_functions), eigenvalues, 0 * overlaps
        live = np.where(self.collapsed, 0, self.eigenvalues)
        gaps = live - live[:, None]
        turns = (overlaps + overlaps.swapaxes(0, 1)) / np.where(gaps == 0, np.inf, gaps)[..., None]
        outward = (pulled - np.tensordot(functions, overlaps, 1)) / np.where(self.collapsed, np.inf, live)[:, None]
        turning = np.tensordot(functions.T, moves, 1) + np.einsum("mld,ma->lad", turns, self.to_scores)
        return outward + np.tensordot(functions, turns, 1), eigenvalues, turning

    def _pieces(self, channel: Channel) -> list[Piece]:
        posterior = self._posterior
        bases = channel.bases(posterior)
        if bases[0].size < self.length:  # room for L orthonormal functions, some of no variance
            bases.append(replace(bases[0], breaks=np.linspace(0, 1, self.length + 1)))
        nodes, weights = quadrature(bases)
        grid, root = bases[0].grid(), np.sqrt(weights)[:, None]
        points = np.concatenate([nodes, grid])
        rows = posterior.graph.rows.crossing(channel.plates(posterior)).member
        curves = [channel.curves(posterior, self.length, row, points) for row in rows]

        spanning = [basis.design(points) for basis in bases]
        if any(inner.columns for _, inner in channel.loadings):
            spanning += [curve.matrix for curve in curves[0]]
        columns = np.hstack(spanning)
        columns = columns / (np.linalg.norm(columns[: len(nodes)] * root, axis=0) + np.finfo(float).tiny)
        frame, sizes, directions = np.linalg.svd(columns[: len(nodes)] * root, full_matrices=False)
        kept = sizes > 1e-9 * sizes[0]
        basis = columns[len(nodes) :] @ (directions[kept].T / sizes[kept])
        project = frame[:, kept].T * root.T
        return [
            Piece(
                channel, row, grid, basis, [Curve(curve.index, project @ curve.matrix[: len(nodes)]) for curve in own]
            )
            for row, own in zip(rows, curves, strict=True)
        ]

    def _host(self, channel: Channel) -> Term | None:
        rows, needed = self._posterior.graph.rows, set(channel.plates(self._posterior))
        for term in self._posterior.unscored[channel.place]:
            assert term.coefficient is not None
            fits = channel.argument is None or term.coefficient.argument == channel.argument
            if fits and term.factor == channel.outer and needed <= set(rows.plates(term.coefficient.name)):
                return term
        return None

    def taken_up(self, place: int, term: Term, row: int, points: Floats) -> list[Curve]:
        """The curves that a term gains when the scores are centred."""
        hosted = (c for c, host in zip(self.channels, self.hosts, strict=True) if c.place == place and host == term)
        return [
            curve * shift
            for channel in hosted
            for curve, shift in zip(channel.curves(self._posterior, self.length, row, points), self.centre, strict=True)
        ]


def _signs(values: Floats) -> Floats:
    """The sign of each column's value of largest magnitude."""
    largest = values[np.abs(values).argmax(axis=0), np.arange(values.shape[1])]
    return np.where(largest < 0, -1.0, 1.0)
