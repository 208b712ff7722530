"""The last step of the paper's Algorithm 3, exact in L² over the argument's own units.

The scores become `to_scores` @ (ζ - centre) and the functions ψ @ `to_functions`, so that the
functions are orthonormal, the scores' means are centred and uncorrelated, and no fit changes.

With Ψ = QR in orthonormal coordinates, and S the sample covariance of the scores' means, let R S Rᵀ = V Λ Vᵀ. The
eigenfunctions are QV, and `to_scores` is VᵀR.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.bases.points import coordinates
from vmpdsl.compiler.terms import Product, Term
from vmpdsl.execution.totals import ScoreMoments
from vmpdsl.posterior.coefficients import Curve, Posterior
from vmpdsl.posterior.orthogonal.channels import Channel, Piece, channels_of, pieces_of
from vmpdsl.posterior.orthogonal.score_prior import ScorePrior
from vmpdsl.posterior.projection import Projection

COLLAPSED = 1e-4  # the share of a component's variance that its scores' means must reach
_ROUNDING = 1e-13  # of the first eigenvalue


class Roots(NamedTuple):
    """How a decomposition moves along each direction of the posterior's root, which is the last axis."""

    functions: Floats  # the eigenfunctions' coordinates: (coordinates, L, directions)
    eigenvalues: Floats
    turning: Floats  # `to_scores`


class Decomposition:
    """If `standardized`, each variable is measured in its data's sd and over a range of length 1."""

    # Those of a remainder, which `Expansion` has.
    left_over = 0.0
    projections: Sequence[Projection] = ()
    offset: Floats | None = None

    def __init__(
        self, posterior: Posterior, product: Product, moments: ScoreMoments, standardized: bool = False
    ) -> None:
        self._posterior, self.scores, self.moments = posterior, product.scores, moments
        self.channels, self.length = channels_of(product), len(moments.total)
        self.pieces = self._pieces(product)
        self.stops = np.cumsum([piece.basis.shape[1] for piece in self.pieces])[:-1]
        self._sizes = sizes = np.array([piece.size for piece in self.pieces])
        self._units = sizes if standardized else np.ones(len(sizes))

        # Scores are centred only if each channel has a term that can take up their mean. Those that have a
        # regression on covariates are measured from its intercept, so that the mean is that where those are 0.
        self.hosts, self.prior = [self._host(c) for c in self.channels], ScorePrior(posterior.graph, self.scores)
        self.is_centred = all(self.hosts)
        self.drift = self.prior.intercept() * self.is_centred  # of the centre, with (1, θ)
        self.centre = self.drift @ posterior.mean if self.prior.covariate_terms else moments.mean * self.is_centred
        frame, triangle = np.linalg.qr(self._coordinates(posterior.mean))
        rotation = self._rotation(frame, triangle, moments)
        self.functions = frame @ rotation  # the eigenfunctions' coordinates, piece after piece
        self.to_scores = rotation.T @ triangle
        self._set_variances(self.to_scores, moments)

    def _pieces(self, product: Product) -> list[Piece]:
        measured = [channel for channel in self.channels if channel.argument or not product.is_functional]
        return [piece for channel in measured for piece in pieces_of(self._posterior, channel, self.length)]

    def _rotation(self, frame: Floats, triangle: Floats, moments: ScoreMoments) -> Floats:
        """V, in order of variance and with the signs of the results."""
        variances, axes = np.linalg.eigh(moments.spread)
        rotation = np.linalg.svd(triangle @ axes * np.sqrt(np.maximum(variances, 0)))[0]
        turned, total = rotation.T @ triangle, moments.spread + moments.uncertainty
        rotation = rotation[:, np.argsort(-np.diag(turned @ total @ turned.T), kind="stable")]
        parts = zip(self.pieces, np.split(frame @ rotation, self.stops), strict=True)
        return rotation * _signs(np.vstack([piece.basis @ part for piece, part in parts]))

    def _set_variances(self, matrix: Floats, moments: ScoreMoments) -> None:
        """The reported scores are `matrix` times those that have these moments."""
        self.score_variances = np.maximum(np.diag(matrix @ moments.spread @ matrix.T), 0)
        self.eigenvalues = self.score_variances + np.diag(matrix @ moments.uncertainty @ matrix.T)
        sizes = self._sizes / self._units
        floor = _ROUNDING * self.eigenvalues[0] * (sizes.min() / sizes.max()) ** 2
        self.collapsed = self.score_variances <= np.maximum(COLLAPSED * self.eigenvalues, floor)
        # The inverse of `to_scores`, in a form that a collapsed component cannot spoil.
        variances = np.where(self.collapsed, np.inf, self.score_variances)
        self.to_functions = self.moments.spread @ self.to_scores.T / variances

    def _coordinates(self, vectors: Floats) -> Floats:
        parts = [np.stack([curve.at(vectors) for curve in piece.coordinates], axis=1) for piece in self.pieces]
        return np.concatenate([part / unit for part, unit in zip(parts, self._units, strict=True)])

    @cached_property
    def roots(self) -> Roots:
        """Calibrated, the first-order changes in the eigenpairs (λ, u) of the covariance function C = Ψ S Ψᵀ:

            δλ_l = u_lᵀ δC u_l        δu_l = Σ_m u_m (u_mᵀ δC u_l) / (λ_l − λ_m) + (I − UUᵀ) δC u_l / λ_l

        The scores' covariance S moves too, where they have a regression on covariates.
        """
        posterior, functions = self._posterior, self.functions
        moves, to_scores = self._coordinates(posterior.root), self.functions.T @ self._coordinates(posterior.mean)
        pulled = np.einsum("kad,al->kld", moves, (self.moments.spread + self.moments.uncertainty) @ to_scores.T)
        if posterior.is_calibrated and (gradient := self.prior.spread_gradient(posterior.mean)).any():
            half = np.einsum("la,mb,abd->lmd", to_scores, to_scores, gradient @ posterior.root, optimize=True)
            pulled += np.tensordot(functions, half, 1)
        overlaps = np.tensordot(functions.T, pulled, 1)
        eigenvalues = 2 * np.einsum("lld->ld", overlaps)
        if not posterior.is_calibrated:
            return Roots(np.einsum("kad,al->kld", moves, self.to_functions), eigenvalues, 0 * overlaps)
        live = np.where(self.collapsed, 0, self.eigenvalues)
        gaps = live - live[:, None]
        turns = (overlaps + overlaps.swapaxes(0, 1)) / np.where(gaps == 0, np.inf, gaps)[..., None]
        outward = (pulled - np.tensordot(functions, overlaps, 1)) / np.where(self.collapsed, np.inf, live)[:, None]
        turning = np.tensordot(functions.T, moves, 1) + np.einsum("mld,ma->lad", turns, to_scores)
        return Roots(outward + np.tensordot(functions, turns, 1), eigenvalues, turning)

    @property
    def turning(self) -> Floats:
        """How `to_scores` moves along the posterior's root: (L, L, directions)."""
        return self.roots.turning

    def _host(self, channel: Channel) -> Term | None:
        rows, needed = self._posterior.graph.rows, set(channel.plates(self._posterior))
        for term in self._posterior.unscored[channel.factor]:
            assert term.coefficient is not None
            own = term.coefficient.argument
            fits = channel.argument is None or (own is not None and channel.argument in (own, *own.axes))
            if fits and term.multiplier == channel.outer and needed <= set(rows.plates(term.coefficient.name)):
                return term
        return None

    def shifted(self, weights: Floats) -> Curve:
        """`weights`, (points, L), times how far the centre is from where the posterior's mean puts it."""
        index = np.flatnonzero(self.drift.any(axis=0))
        curve = Curve(index, weights @ self.drift[:, index])
        return curve + Curve.known(-curve.at(self._posterior.mean))

    def taken_up(self, factor: int, term: Term, row: int, points: Floats) -> list[Curve]:
        """The curves that a term gains when the scores are centred."""
        gained = []
        for channel, host in zip(self.channels, self.hosts, strict=True):
            if channel.factor == factor and host == term:
                curves = channel.curves(self._posterior, self.length, row, along(channel, term, points))
                gained += [curve * shift for curve, shift in zip(curves, self.centre, strict=True)]
                gained.append(self.shifted(np.column_stack([curve.at(self._posterior.mean) for curve in curves])))
        return gained


def along(channel: Channel, host: Term, points: Floats) -> Floats:
    """A host's points as values of a channel's argument, which may be one of its two columns."""
    axes = host.coefficient.argument.axes if host.coefficient and host.coefficient.argument else ()
    return coordinates(points)[axes.index(channel.argument)] if channel.argument in axes else points


def _signs(values: Floats) -> Floats:
    """The sign of each column's value of largest magnitude."""
    largest = values[np.abs(values).argmax(axis=0), np.arange(values.shape[1])]
    return np.where(largest < 0, -1.0, 1.0)
