"""Covariance matrices: the inverse G-Wishart family with a full graph."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from vmpdsl.arrays import Floats, Ints
from vmpdsl.families.base import INVERSE_G_WISHART, Improper, Movable
from vmpdsl.families.scalar import Graph, Natural, add

_LONGEST_STEP = 1.5  # in the log of an sd: the 20-fold change of a variance that scalar.py allows


def log_normalizer(df: Floats, log_det_scale: Floats, dimension: int) -> Floats:
    """The log of the constant that makes InvWishart(df, scale) integrate to one."""
    log_gamma = sum(special.gammaln((df - k) / 2) for k in range(dimension))
    log_gamma += dimension * (dimension - 1) / 4 * math.log(math.pi)
    constant: Floats = df / 2 * (log_det_scale - dimension * math.log(2)) - log_gamma
    return constant


def entry_moments(df: Floats, scale: Floats) -> tuple[Floats, Floats]:
    """The mean and standard deviation of each entry, infinite where they do not exist. `scale` is (d, d, copies)."""
    free, diagonal = df - len(scale), np.einsum("aam->am", scale)
    spread = (free + 1) * scale**2 + (free - 1) * diagonal[:, None] * diagonal
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = np.where(free > 1, scale / (free - 1), np.inf)
        return mean, np.where(free > 3, np.sqrt(spread / (free * (free - 1) ** 2 * (free - 3))), np.inf)


class InverseWishart(Movable):
    """Densities ∝ exp(first × log |X| + tr(second X⁻¹)); `second` is (d, d, copies)."""

    family, is_matrix, graph = INVERSE_G_WISHART, True, Graph.FULL
    saved_as = ("first", "second")

    def __init__(self, first: Floats, second: Floats) -> None:
        self.first, self.second = first, second
        self.dimension = d = len(second)
        self.df = -2 * first - d - 1
        self.scale = -2 * np.moveaxis(second, -1, 0)
        try:
            self._root = np.linalg.cholesky(self.scale / self.df[:, None, None])
        except np.linalg.LinAlgError:
            raise Improper from None
        if not self.df.min() > d - 1:
            raise Improper
        self._diagonal = np.diagonal(self._root, axis1=1, axis2=2)
        log_det_scale = 2 * np.log(self._diagonal).sum(axis=1) + d * np.log(self.df)
        digammas = sum(special.digamma((self.df - k) / 2) for k in range(d))
        inverse_root = np.linalg.inv(self._root / self._diagonal[:, :, None]) / self._diagonal[:, None]
        self.expected = (  # E log |X| and E X⁻¹
            log_det_scale - d * math.log(2) - digammas,
            np.einsum("mka,mkb->abm", inverse_root, inverse_root),
        )
        normalizer = log_normalizer(self.df, log_det_scale, d)
        self._entropies = self.df * d / 2 - first * self.expected[0] - normalizer
        self.entropy = float(self._entropies.sum())

    def entropies(self) -> list[Floats]:
        return [self._entropies]

    @staticmethod
    def of(df: Floats, scale: Floats) -> InverseWishart:
        return InverseWishart(-(df + len(scale) + 1) / 2, -scale / 2)

    @staticmethod
    def first_guess(variance: Floats) -> InverseWishart:
        """E X⁻¹ is diagonal, with 1 / variance, (d, copies), and the mean just exists."""
        df = np.full(variance.shape[1], len(variance) + 2.0)
        return InverseWishart.of(df, np.eye(len(variance))[..., None] * variance * df)

    def draws(self, count: int, random: np.random.Generator) -> Floats:
        """(count, copies, d²)."""
        from scipy.stats import invwishart

        copies = [invwishart.rvs(df, scale, count, random) for df, scale in zip(self.df, self.scale, strict=True)]
        return np.stack([np.reshape(copy, (count, -1)) for copy in copies], axis=1)

    def select(self, copies: Ints) -> InverseWishart:
        return InverseWishart(self.first[..., copies], self.second[..., copies])

    def updated(self, messages: Sequence[Natural]) -> InverseWishart:
        total = add(messages, self.graph)
        return InverseWishart(total.first, total.second)

    def natural(self) -> list[Natural]:
        return [Natural(self.first, self.second, self.graph)]

    def expect(self, message: Natural) -> float:
        return float((message.first * self.expected[0]).sum() + (message.second * self.expected[1]).sum())

    def moments(self) -> tuple[Floats, Floats]:
        return entry_moments(self.df, -2 * self.second)

    # The coordinates are those of the Cholesky factor: log diagonal, and the rest over its column's.

    def coordinates(self) -> Floats:
        unit = np.tril(self._root / self._diagonal[:, None], -1)
        coordinates: Floats = unit + np.log(self._diagonal)[:, None] * np.eye(self.dimension)
        return coordinates.ravel()

    def whiten(self, step: Floats) -> Floats:
        ratio = self._diagonal[:, None] / self._diagonal[:, :, None]
        whitened: Floats = step * (ratio * np.sqrt(self.df)[:, None, None]).ravel()
        return whitened

    def moved(self, step: Floats) -> InverseWishart:
        step = step.reshape(self._root.shape)
        unit = self._root / self._diagonal[:, None] + np.tril(step, -1)
        growth = np.exp(np.clip(np.diagonal(step, axis1=1, axis2=2), -_LONGEST_STEP, _LONGEST_STEP))
        root = unit * (self._diagonal * growth)[:, None]
        return InverseWishart.of(self.df, np.einsum("mak,mbk,m->abm", root, root, self.df))
