"""Families of independent scalars with two sufficient statistics."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy import special

from vmpdsl.arrays import Floats, Ints
from vmpdsl.families.base import BETA, GAMMA, INVERSE_G_WISHART, Improper, Movable


class Graph(Enum):
    """Which entries of an inverse G-Wishart matrix's inverse are free. For 1×1 the two agree."""

    FULL = "full"
    DIAGONAL = "diag"


@dataclass(frozen=True, eq=False)
class Natural:
    """The coefficients of two statistics, and for an inverse G-Wishart node its graph message."""

    first: Floats
    second: Floats
    graph: Graph | None = None

    def __mul__(self, weight: float) -> Natural:
        return replace(self, first=self.first * weight, second=self.second * weight)


def add(messages: Sequence[Natural], graph: Graph | None) -> Natural:
    """The sum of messages to a node, all of which must respect its graph."""
    for message in messages:
        if message.graph is not graph:
            raise TypeError(f"a message's graph is not its node's, {graph}")
    if len(messages) == 1:
        return messages[0]
    first, second = messages[0].first, messages[0].second
    for message in messages[1:]:
        first, second = first + message.first, second + message.second
    return Natural(first, second, graph)


_LONGEST_STEP = 3  # in logs. A proposal to change a variance more than 20-fold has outrun its approximation


def _limited(step: Floats) -> Floats:
    return np.minimum(np.maximum(step, -_LONGEST_STEP), _LONGEST_STEP)


class Scalars(Movable):
    """Densities ∝ exp(first × T₁(x) + second × T₂(x)), in an array of (elements, copies)."""

    expected: tuple[Floats, Floats]  # E T₁ and E T₂
    saved_as = ("first", "second")

    def __init__(self, first: Floats, second: Floats) -> None:
        self.first, self.second = first, second

    @property
    def graph(self) -> Graph | None:
        return None

    @abstractmethod
    def moments(self) -> tuple[Floats, Floats]:
        """The mean and standard deviation, infinite where they do not exist."""

    @abstractmethod
    def quantile(self, level: Floats | float) -> Floats: ...

    def draws(self, count: int, random: np.random.Generator) -> Floats:
        """(count, copies, elements)."""
        return self.quantile(random.random((count, *self.first.shape))).swapaxes(1, 2)

    def select(self, copies: Ints) -> Self:
        return type(self)(self.first[..., copies], self.second[..., copies])

    def updated(self, messages: Sequence[Natural]) -> Self:
        total = add(messages, self.graph)
        return type(self)(total.first, total.second)

    def natural(self) -> list[Natural]:
        return [Natural(self.first, self.second, self.graph)]

    def expect(self, message: Natural) -> float:
        return float((message.first * self.expected[0] + message.second * self.expected[1]).sum())


class Positive(Scalars):
    """x such that x^power is Gamma(shape, rate). The statistics are log x and x^power."""

    power: ClassVar[int]

    def __init__(self, first: Floats, second: Floats) -> None:
        self.first, self.second = first, second
        self.shape, self.rate = first + 1 if self.power > 0 else -1 - first, -second
        if not np.minimum.reduce(np.minimum(self.shape, self.rate), None) > 0:
            raise Improper
        self.mean_power = self.shape / self.rate  # E x^power

    @classmethod
    def of(cls, shape: Floats, rate: Floats) -> Self:
        return cls(shape - 1 if cls.power > 0 else -1 - shape, -rate)

    @classmethod
    def first_guess(cls, variance: Floats) -> Self:
        """E x^power is 1 / variance. The shape matters little, since the first update replaces it."""
        return cls.of(np.full(variance.shape, 10.0), 10 * variance)

    @cached_property
    def log_power(self) -> Floats:
        """E log x^power."""
        return special.digamma(self.shape) - np.log(self.rate)

    @property
    def expected(self) -> tuple[Floats, Floats]:  # type: ignore[override]
        return self.power * self.log_power, self.mean_power

    @cached_property
    def entropy(self) -> float:  # type: ignore[override]
        own = special.gammaln(self.shape) + self.shape * (1 - np.log(self.rate))
        return float(own.sum() - self.power * np.vdot(self.first, self.log_power))

    def quantile(self, level: Floats | float) -> Floats:
        return (special.gammaincinv(self.shape, level if self.power > 0 else 1 - level) / self.rate) ** self.power

    def coordinates(self) -> Floats:
        return -np.log(self.mean_power).ravel()

    def whiten(self, step: Floats) -> Floats:
        whitened: Floats = step * np.sqrt(self.shape).ravel()
        return whitened

    def moved(self, step: Floats) -> Self:
        return type(self)(self.first, self.second * np.exp(_limited(step)).reshape(self.rate.shape))


class Gamma(Positive):
    family = GAMMA
    power = 1

    def moments(self) -> tuple[Floats, Floats]:
        return self.shape / self.rate, np.sqrt(self.shape) / self.rate


class InverseChiSquared(Positive):
    """Variances: the diagonal of an inverse G-Wishart matrix whose graph has no edges."""

    family = INVERSE_G_WISHART
    power = -1

    @property
    def graph(self) -> Graph:
        return Graph.FULL if len(self.first) == 1 else Graph.DIAGONAL

    def moments(self) -> tuple[Floats, Floats]:
        with np.errstate(divide="ignore"):
            mean = self.rate / np.maximum(self.shape - 1, 0)
            return mean, mean / np.sqrt(np.maximum(self.shape - 2, 0))


class Beta(Scalars):
    """Probabilities. The statistics are log x and log(1 - x)."""

    family = BETA

    @classmethod
    def first_guess(cls, variance: Floats) -> Beta:
        """Uniform."""
        return Beta(np.zeros(variance.shape), np.zeros(variance.shape))

    def __init__(self, first: Floats, second: Floats) -> None:
        super().__init__(first, second)
        self._a, self._b = a, b = first + 1, second + 1
        if not (a.min() > 0 and b.min() > 0):
            raise Improper
        self.expected = (special.digamma(a) - special.digamma(a + b), special.digamma(b) - special.digamma(a + b))
        self.entropy = float(special.betaln(a, b).sum()) - self.expect(self.natural()[0])

    def moments(self) -> tuple[Floats, Floats]:
        mean = self._a / (self._a + self._b)
        return mean, np.sqrt(mean * (1 - mean) / (self._a + self._b + 1))

    def quantile(self, level: Floats | float) -> Floats:
        return special.betaincinv(self._a, self._b, level)

    def coordinates(self) -> Floats:
        return np.log(self._a / self._b).ravel()

    def whiten(self, step: Floats) -> Floats:
        return step / np.sqrt(1 / self._a + 1 / self._b).ravel()

    def moved(self, step: Floats) -> Beta:
        growth = np.exp(_limited(step) / 2).reshape(self._a.shape)
        return Beta(self._a * growth - 1, self._b / growth - 1)
