"""The covariance of the unscored coefficients β given the others, allowing for few curves.

With P their precision, C = P⁻¹ is a sum: C B C from each variable of scores, where B = Σ J_iᵀ F J_i (see `Stratum`),
and the rest from the noise and the prior. The scores' variance was estimated from the same units as β, so each part is
multiplied by κ (t / z)². Here κ is the step to its restricted-likelihood estimate (Fellner, 1986), and t is the 97.5%
point on its ν degrees of freedom:

    N = Σ r_i − tr(C B)        κ = Σ d_iᵀ F d_i / N        ν = N Σ r_i / Σ r_i²

For n dense curves and p regressors, ν = n − p, and along the eigenfunctions the band is that of least squares.

If the curves vary in more ways than the model has, the outermost units' gradients vary more than it expects. That
excess is added, as in a sandwich estimate.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vmpdsl.arrays import Floats, Ints
from vmpdsl.posterior.effects.quantiles import stretch
from vmpdsl.posterior.effects.sums import EffectSums

_FEWEST = 1.0  # degrees of freedom. Fewer come only of scores that are all but absent, and t grows without bound
_BEYOND_CHANCE = 2.0  # sds of that excess, within which a model that holds keeps its own covariance
_ROUNDING = 1e-12  # of a whitened variance, or of one unit's reliability


class Part(NamedTuple):
    """A part of the covariance that was estimated on few degrees of freedom."""

    dof: float
    root: Floats  # as it is in the whole, so times `stretch`


class Spent(NamedTuple):
    """How many units inform a variable of scores, n, and how many of those β leaves, n − p."""

    units: float
    dof: float


@dataclass(frozen=True, eq=False)
class EffectCovariance:
    entries: Ints  # of β in (1, θ)
    root: Floats  # (β, β)
    parts: list[Part]
    spent: dict[str, Spent]  # by the scores' name

    def in_place_of_own(self, root: Floats) -> Floats:
        """A root of (1, θ), with this as β's covariance given the rest. Its columns are turned to set that apart."""
        others = np.setdiff1d(np.arange(1, len(root)), self.entries)
        if (is_apart := ~root[others].any(axis=0)).sum() == len(self.entries):  # as in a triangular root
            turned = root[:, np.argsort(is_apart, kind="stable")]
        else:
            lengths = np.linalg.norm(root[others], axis=1, keepdims=True)
            turned = root @ np.linalg.qr((root[others] / lengths).T, mode="complete")[0]
        turned[:, len(others) :] = 0
        turned[self.entries, len(others) :] = self.root
        return turned


def effect_covariance(entries: Ints, sums: EffectSums, prior: Floats) -> EffectCovariance:
    """`prior` is the priors' part of the precision. All that follows is in coordinates in which C = I.

    The d_i are taken at the β that these sums favour, which for a mean alone is not quite the fit's.
    """
    root, step = sums.root, np.append(1, sums.step())
    total, expected = np.eye(len(root)), np.eye(len(root)) - root.T @ prior @ root
    parts, spent, outermost = [], {}, None
    for name, own in sums.strata.items():
        if own.reliability > _ROUNDING:
            share, units = root.T @ own.squares[1:, 1:] @ root, own.reliability**2 / own.reliability_squares
            dof = max(units * (1 - np.trace(share) / own.reliability), _FEWEST)
            multiple = (step @ own.squares @ step) / (own.reliability * dof / units)  # κ
            total += (multiple * stretch(dof) ** 2 - 1) * share
            expected += (multiple * (not own.is_outermost) - 1) * share
            parts.append(Part(dof, root @ _positive_root(multiple * share) * stretch(dof)))
            spent[name] = Spent(units, dof)
            outermost = outermost or (spent[name] if own.is_outermost else None)
    if outermost is not None:
        units, dof = outermost
        leftover = sums.leftover[1:, 1:] - sums.leftover[1:, :1] * sums.leftover[0, 1:] / sums.leftover[0, 0]
        excess = _excess_root(root.T @ leftover @ root * units / dof, expected, dof) * stretch(dof)
        total += excess @ excess.T
        parts.append(Part(dof, root @ excess))
    return EffectCovariance(entries, root @ _positive_root(total), parts, spent)


def _excess_root(observed: Floats, expected: Floats, dof: float) -> Floats:
    """A root of what a sum of squares and products has beyond its expectation R.

    It has the shape of the difference's positive part. Its trace is the difference's, e, shrunk to e (1 − c² s² / e²)
    and so to nothing within c sds; s² = 2 tr(R²) / ν is the variance of e if the model holds.
    """
    excess, chance = np.trace(observed - expected), _BEYOND_CHANCE * np.sqrt(2 * np.vdot(expected, expected) / dof)
    if excess <= max(chance, _ROUNDING):
        return np.zeros((len(observed), 0))
    root = _positive_root(observed - expected)
    return root * np.sqrt((excess - chance**2 / excess) / np.vdot(root, root))


def _positive_root(matrix: Floats) -> Floats:
    """A square root of a symmetric matrix's positive part."""
    values, directions = np.linalg.eigh(matrix)
    return directions * np.sqrt(np.maximum(values, 0))
