"""The paper's orthogonalization (its Algorithm 3), exact in L² over the argument's own units.

The scores become `to_scores` @ (ζ - centre) and the functions ψ @ `to_functions`, so that the
functions are orthonormal, the scores' means are centred and uncorrelated, and no fit changes.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.compiler.products import Product
from vmpdsl.compiler.schedule import Term
from vmpdsl.data.splines import quadrature
from vmpdsl.results.channels import Channel, channels_of
from vmpdsl.results.curves import Curve
from vmpdsl.results.posterior import Posterior

_COLLAPSED = 1e-6  # the share of a component's variance that its scores' means must reach


@dataclass(frozen=True, eq=False)
class Piece:
    """One copy of a channel, in an orthonormal basis for its curves."""

    channel: Channel
    row: int  # a row that uses this copy
    grid: Floats
    basis: Floats  # at the grid
    coordinates: Floats  # (basis functions, L)


class Decomposition:
    def __init__(self, posterior: Posterior, product: Product) -> None:
        self._posterior, self.scores = posterior, product.scores
        self.channels = channels_of(product)
        means, covariances = posterior.scores(product.scores)
        self.length = len(means)
        self.pieces = [piece for channel in self.channels if channel.argument for piece in self._pieces(channel)]

        # Scores are centred only if each channel has a term that can take up their mean.
        self.hosts = [self._host(channel) for channel in self.channels]
        informed = posterior.graph.informed(product.scores)
        self.centre = means[:, informed].mean(axis=1) * all(self.hosts)
        spread = np.atleast_2d(np.cov(means[:, informed]))

        frame, triangle = np.linalg.qr(np.vstack([piece.coordinates for piece in self.pieces]))
        rotation = np.linalg.eigh(triangle @ spread @ triangle.T)[1]
        totals = np.einsum(
            "la,ab,lb->l",
            rotation.T @ triangle,
            spread + covariances[..., informed].mean(axis=-1),
            rotation.T @ triangle,
        )
        rotation = rotation[:, np.argsort(-totals, kind="stable")]
        parts = np.split(frame @ rotation, np.cumsum([len(piece.coordinates) for piece in self.pieces])[:-1])
        values = [piece.basis @ part for piece, part in zip(self.pieces, parts, strict=True)]
        signs = _signs(np.vstack(values))
        self.values = [part * signs for part in values]  # each piece's eigenfunctions at its grid
        self.to_scores = to_scores = (rotation * signs).T @ triangle

        self.means = to_scores @ (means - self.centre[:, None])
        self.covariances = np.einsum("la,abu,mb->lmu", to_scores, covariances, to_scores, optimize=True)
        self.score_variances = self.means[:, informed].var(axis=1, ddof=1)
        self.eigenvalues = self.score_variances + np.einsum("llu->lu", self.covariances)[:, informed].mean(axis=1)
        self.collapsed = self.score_variances <= np.maximum(_COLLAPSED * self.eigenvalues, 1e-13 * self.eigenvalues[0])
        # The inverse of `to_scores`, in a form that a collapsed component cannot spoil.
        self.to_functions = spread @ to_scores.T / np.where(self.collapsed, np.inf, self.score_variances)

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
        values = (
            np.column_stack([curve.mean(posterior.coefficients)[: len(nodes)] for curve in own]) for own in curves
        )
        return [
            Piece(channel, row, grid, basis, frame[:, kept].T @ (value * root))
            for row, value in zip(rows, values, strict=True)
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
