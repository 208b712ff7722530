"""The q of each unit's class, and that of the classes' shares."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from vmpdsl.arrays import Floats
from vmpdsl.families.base import CATEGORICAL, DIRICHLET, Density, Improper
from vmpdsl.families.scalar import Natural, Scalars, add

_LONGEST_STEP = 3  # in a log share, as for a variance


class Classes(Density):
    """Probabilities ∝ exp(first), in an array of (classes, units). There is no second statistic."""

    family = CATEGORICAL
    saved_as = ("first",)

    def __init__(self, first: Floats) -> None:
        self.first, self.probabilities = first, special.softmax(first, axis=0)
        self.entropy = float(special.entr(self.probabilities).sum())

    def updated(self, messages: Sequence[Natural]) -> Classes:
        return Classes(add(messages, None).first)

    def natural(self) -> list[Natural]:
        return [Natural(self.first, np.zeros(1))]

    def expect(self, message: Natural) -> float:
        return float((self.probabilities * message.first)[self.probabilities > 0].sum())


class Dirichlet(Scalars):
    """Shares that add up to 1 along the first axis. The one statistic is log x, so `second` is 0."""

    family = DIRICHLET

    @classmethod
    def first_guess(cls, variance: Floats) -> Dirichlet:
        return Dirichlet(np.zeros(variance.shape), np.zeros(variance.shape))

    def __init__(self, first: Floats, second: Floats) -> None:
        super().__init__(first, np.zeros(first.shape))
        self.counts = first + 1
        if not self.counts.min() > 0:
            raise Improper
        self._total = self.counts.sum(axis=0)
        self.expected = special.digamma(self.counts) - special.digamma(self._total), self.second
        self.entropy = -float((first * self.expected[0]).sum() + log_normalizer(self.counts).sum())

    def moments(self) -> tuple[Floats, Floats]:
        mean = self.counts / self._total
        return mean, np.sqrt(mean * (1 - mean) / (self._total + 1))

    def quantile(self, level: Floats | float) -> Floats:
        return np.nan_to_num(special.betaincinv(self.counts, self._total - self.counts, level), nan=1.0)

    def draws(self, count: int, random: np.random.Generator) -> Floats:
        return np.stack([random.dirichlet(own, count) for own in self.counts.T], axis=1)

    def coordinates(self) -> Floats:
        return np.log(self.counts / self._total).ravel()

    def whiten(self, step: Floats) -> Floats:
        return step * np.sqrt(self.counts).ravel()

    def moved(self, step: Floats) -> Dirichlet:
        counts = self.counts * np.exp(step.clip(-_LONGEST_STEP, _LONGEST_STEP)).reshape(self.counts.shape)
        return Dirichlet(counts * self._total / counts.sum(axis=0) - 1, self.second)


def log_normalizer(counts: Floats) -> Floats:
    return special.gammaln(counts.sum(axis=0)) - special.gammaln(counts).sum(axis=0)
