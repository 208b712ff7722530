"""The covariance of the unscored coefficients β given the others, allowing for few curves.

With P their precision, C = P⁻¹ is a sum: C B C from each variable of scores, where B = Σ J_iᵀ F J_i (see `Stratum`),
and the rest from the noise and the prior. The scores' variance was estimated from the same units as β, so each part is
multiplied by κ (t / z)². Here κ is the step to its restricted-likelihood estimate (Fellner, 1986), and t is the 97.5%
point on its ν degrees of freedom:

    N = Σ r_i − tr(C B)        κ = Σ d_iᵀ F d_i / N        ν = N Σ r_i / Σ r_i²

For n dense curves and p regressors, ν = n − p, and along the eigenfunctions the band is that of least squares.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from vmpdsl.arrays import Floats, Ints
from vmpdsl.posterior.effects.sums import EffectSums

Z95 = float(special.ndtri(0.975))
_FEWEST = 1.0  # degrees of freedom. Fewer come only of scores that are all but absent, and t grows without bound
_ROUNDING = 1e-12  # of a variance, or of one unit's reliability


def stretch(dof: float, z: float = Z95) -> float:
    """Student's quantile over the normal one, z, at the same level."""
    return float(-special.stdtrit(dof, special.ndtr(-z)) / z)


class Part(NamedTuple):
    """A part of the covariance that was estimated on few degrees of freedom."""

    dof: float
    root: Floats  # as it is in the whole, so times `stretch`


@dataclass(frozen=True, eq=False)
class EffectCovariance:
    entries: Ints  # of β in (1, θ)
    root: Floats  # (β, β)
    parts: dict[str, Part]  # by the scores' name
    spent: dict[str, float]  # the units' worth of each variable of scores that β takes: p

    def in_place_of_own(self, root: Floats) -> Floats:
        """A root of (1, θ), with this as β's covariance given the rest. Its columns are turned to set that apart."""
        others = np.setdiff1d(np.arange(1, len(root)), self.entries)
        lengths = np.linalg.norm(root[others], axis=1, keepdims=True)
        turned = root @ np.linalg.qr((root[others] / lengths).T, mode="complete")[0]
        turned[:, len(others) :] = 0
        turned[self.entries, len(others) :] = self.root
        return turned


def inverse_root(precision: Floats) -> Floats:
    """R with RRᵀ = P⁻¹. A direction that rounding has left with no precision keeps a little."""
    sizes = np.sqrt(np.abs(precision.diagonal()))
    shares, directions = np.linalg.eigh(precision / sizes / sizes[:, None])
    return directions / np.sqrt(np.maximum(np.abs(shares), _ROUNDING * shares[-1])) / sizes[:, None]


def effect_covariance(entries: Ints, sums: EffectSums) -> EffectCovariance:
    """The d_i are taken at the β that these sums favour, which for a mean alone is not quite the fit's."""
    root = inverse_root(sums.precision)
    step, whitened = np.append(1, -root @ (root.T @ sums.gradient)), np.eye(len(root))
    parts, spent = {}, {}
    for name, own in sums.strata.items():
        if own.reliability > _ROUNDING:
            shares, directions = np.linalg.eigh(root.T @ own.squares[1:, 1:] @ root)
            shares, units = np.clip(shares, 0, 1), own.reliability**2 / own.reliability_squares
            dof = max(units * (1 - shares.sum() / own.reliability), _FEWEST)
            multiple = (step @ own.squares @ step) / (own.reliability * dof / units) * stretch(dof) ** 2
            whitened += (multiple - 1) * (directions * shares) @ directions.T
            parts[name] = Part(dof, root @ directions * np.sqrt(multiple * shares))
            spent[name] = units - dof
    values, directions = np.linalg.eigh(whitened)
    return EffectCovariance(entries, root @ directions * np.sqrt(np.maximum(values, _ROUNDING)), parts, spent)
