"""A function's uncertainty at some points: its bands, and the test that it is zero everywhere."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import special

from vmpdsl.arrays import Floats
from vmpdsl.posterior.coefficients import Z95
from vmpdsl.posterior.effects.covariance import Part
from vmpdsl.posterior.effects.quantiles import simultaneous_stretch, stretch, tail_beyond

_DRAWS = 4_000  # for a simultaneous band, whose width is then right to about 1%
_SURE = 37.0  # sds, past which a normal tail underflows


class Uncertainty:
    """Of `basis` @ c, where c has the covariance `root` `root`ᵀ. Some `parts` of that rest on few units."""

    def __init__(self, basis: Floats, root: Floats, parts: Sequence[Part] = ()) -> None:
        self._basis, self._parts = basis, parts
        self._coefficients = np.transpose(np.linalg.qr(root.T, mode="r"))
        self._root = basis @ self._coefficients
        self.sd: Floats = np.linalg.norm(self._root, axis=1)

    @cached_property
    def _largest(self) -> Floats:
        """Draws of the largest standardized deviation over the points."""
        draws = self._root @ np.random.default_rng(0).standard_normal((self._root.shape[1], _DRAWS))
        return (np.abs(draws) / np.where(self.sd > 0, self.sd, 1)[:, None]).max(axis=0)

    @cached_property
    def multiple(self) -> float:
        """c, the 95% point of that."""
        return max(Z95, float(np.quantile(self._largest, 0.95)))

    @cached_property
    def _part_variances(self) -> list[Floats]:
        return [((self._basis @ part.root) ** 2).sum(axis=1) for part in self._parts]

    def simultaneous(self, multiple: float, level: float | None = None) -> Floats:
        """The half-width of a band that would be `level` sds if those were known; by default the 95% one, `multiple`.

        The root is stretched for Student's quantile at `Z95`. Further out, each of its parts needs more.
        """
        level, variance = multiple if level is None else level, self.sd**2
        for part, own in zip(self._parts, self._part_variances, strict=True):
            variance = variance + ((simultaneous_stretch(part.dof, multiple, level) / stretch(part.dof)) ** 2 - 1) * own
        return level * np.sqrt(np.maximum(variance, 0))

    def p_value(self, value: Floats) -> float:
        """The α at which the 1 − α simultaneous band around `value` just leaves zero.

        It is the chance that the largest standardized deviation passes that band's level: by the draws down to 5%, and
        below that by the Kac–Rice formula, which is made to agree with them there.
        """
        sizes, low, high = np.abs(value), 0.0, _SURE
        for _ in range(20):
            level = (low + high) / 2
            low, high = (level, high) if (sizes > self.simultaneous(self.multiple, level)).any() else (low, level)
        if level >= self.multiple:
            return 2 * tail_beyond(level, self.multiple)
        return float(max(np.mean(self._largest >= level), 2 * special.ndtr(-level)))
