"""The first L eigenpairs of an FPC term and its remainder together.

In orthonormal coordinates a curve is u = Ψζ + B e. As in the paper, the eigenfunctions U are those of the sample
covariance of its posterior means. The scores are Uᵀu, and their posterior variances are added to the eigenvalues.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.compiler.terms import Product, Term
from vmpdsl.execution.totals import ScoreMoments
from vmpdsl.posterior.coefficients import Curve, Posterior
from vmpdsl.posterior.effects.estimates import restored, spent_share
from vmpdsl.posterior.orthogonal.channels import Piece, pieces_of
from vmpdsl.posterior.orthogonal.decomposition import Decomposition, Roots, along
from vmpdsl.posterior.projection import Projection, Spread

_LATER = 40  # eigenfunctions, past which the others add next to nothing to a band
_RANK = 80  # directions of the root, which hold nearly all that moves one eigenfunction


class Projector(Protocol):
    """Sums over all the curves, of T ζ plus some projections of their processes."""

    def projected(self, name: str, matrix: Floats, projections: Sequence[Projection]) -> ScoreMoments: ...

    def spread(self, name: str, matrix: Floats, projections: Sequence[Projection]) -> Spread: ...


class Expansion(Decomposition):
    """`to_scores` is the part of the scores that comes from ζ, and `projections` give the rest."""

    def __init__(self, posterior: Posterior, product: Product, moments: ScoreMoments, curves: Projector) -> None:
        self._remainders = posterior.graph.schedule.remainders(product)
        super().__init__(posterior, product, moments)
        self._loadings, self._second = self._coordinates(posterior.mean), moments.spread + moments.uncertainty
        length, identity = self.length, np.eye(len(self._loadings))
        whole = curves.spread(self.scores, self._loadings, self._projections(identity))
        values, vectors = (own[..., ::-1] for own in np.linalg.eigh(whole.covariance))
        span, self._others = vectors[:, :length], (np.maximum(values[length:], 0), vectors[:, length:])

        # The scores in that span, and beneath them the remainder's part alone.
        matrix = np.vstack([span.T @ self._loadings, np.zeros((length, length))])
        both = curves.projected(self.scores, matrix, self._projections(np.hstack([span, span])))
        outside = whole.uncertainty / whole.count - both.uncertainty[length:, length:].trace()
        share = spent_share(posterior, self.scores)
        self.left_over = float((1 + share) * self._others[0].sum() + max(outside, 0))

        own = restored(both.first(length), share)
        rotation = self._rotation(span, np.eye(length), own)
        self.functions = span @ rotation
        self.to_scores, self.projections = self.functions.T @ self._loadings, self._projections(self.functions)
        self.offset = (rotation.T @ own.mean - self.to_scores @ moments.mean) * self.is_centred  # the mean of Uᵀ B e
        self._set_variances(rotation.T, own)

    def _pieces(self, product: Product) -> list[Piece]:
        return [
            piece
            for channel in self.channels
            if channel.argument
            for piece in pieces_of(self._posterior, channel, self.length, self._remainders)
        ]

    def _projections(self, functions: Floats) -> list[Projection]:
        rows, found = self._posterior.graph.rows, dict[str, Projection]()
        for piece, part in zip(self.pieces, np.split(functions, self.stops), strict=True):
            like = max(piece.channel.variables, key=lambda name: len(rows.plates(name)))
            for name, columns in piece.processes.items():
                shape = rows.copies(like).count, functions.shape[1], columns.shape[1]
                own = found.setdefault(name, Projection(name, like, np.zeros(shape)))
                own.matrices[rows.copies(like).codes[piece.row]] = part.T @ columns
        return list(found.values())

    @cached_property
    def roots(self) -> Roots:
        """As for the functions alone, with δC = δΨ S Ψᵀ + Ψ S δΨᵀ. The later eigenvalues λ_m are now not 0:

            δu_l = Σ_m u_m (u_mᵀ δC u_l) / (λ_l − λ_m)

        The remainder's own sampling error is not in Ψ, and is added by `_sampled`.
        """
        posterior, functions, (later, others) = self._posterior, self.functions, self._others
        moves = self._coordinates(posterior.root)
        within = np.tensordot(functions.T, moves, 1)
        pulled = np.einsum("kad,al->kld", moves, self._second @ self.to_scores.T, optimize=True)
        pulled += np.tensordot(self._loadings @ self._second, within, (1, 1))
        every = np.hstack([functions, others])
        overlaps = np.tensordot(every.T, pulled, 1)
        gaps = self.eigenvalues - np.append(self.eigenvalues, later)[:, None]
        weights = 1 / np.where(gaps == 0, np.inf, gaps)[..., None]
        weights[: self.length] *= posterior.is_calibrated
        turning = within + np.einsum("mld,ma->lad", overlaps * weights, every.T @ self._loadings, optimize=True)
        overlaps = self._sampled(overlaps) if posterior.is_calibrated else overlaps
        changes = np.tensordot(every, overlaps * weights, 1)
        return Roots(changes, np.einsum("lld->ld", overlaps[: self.length]), turning * posterior.is_calibrated)

    def _sampled(self, overlaps: Floats) -> Floats:
        """Raises the variance of each u_mᵀ δC u_l to that in a sample of n curves: λ_l λ_m / n, doubled if l = m.

        What is added lies along directions of the root that hardly move that eigenfunction, and so is independent.
        """
        random, directions = np.random.default_rng(0), overlaps.shape[2]
        count, variances = min(len(overlaps), _LATER, directions // 2), np.append(self.score_variances, self._others[0])
        raised = overlaps.copy()
        for n, own in enumerate(overlaps.swapaxes(0, 1)):
            used = own.T @ random.standard_normal((len(own), min(_RANK, directions - count)))
            spare = np.linalg.qr(np.hstack([used, random.standard_normal((directions, count))]))[0][:, -count:]
            wanted = variances[n] * variances[:count] * (1 + (np.arange(count) == n)) / self.moments.count
            raised[:count, n] += np.sqrt(np.maximum(wanted - (own[:count] ** 2).sum(axis=1), 0))[:, None] * spare.T
        return raised

    def taken_up(self, factor: int, term: Term, row: int, points: Floats) -> list[Curve]:
        gained, rows = super().taken_up(factor, term, row, points), self._posterior.graph.rows
        for piece, part in zip(self.pieces, np.split(self.functions, self.stops), strict=True):
            copies = rows.crossing(piece.channel.plates(self._posterior)).codes
            is_host = self.hosts[self.channels.index(piece.channel)] == term and piece.channel.factor == factor
            if is_host and copies[row] == copies[piece.row] and len(points) > 1:
                inside = along(piece.channel, term, points).clip(piece.grid[0], piece.grid[-1])
                gained.append(Curve.known(piece.basis_at(inside) @ (part @ self.offset)))
        return gained
