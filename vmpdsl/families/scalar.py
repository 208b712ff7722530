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
from vmpdsl.families.base import BETA, GAMMA, INVERSE_G_WISHART, REAL, Improper, Movable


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

    def __mul__(self, weight: Floats | float) -> Natural:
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


_SIDES = np.array([-1.0, 1.0])[:, None, None]
_LEAST_SQUARE = 2e-14  # of s. A smaller one is rounding error


def _pulls(slopes: Floats, square: Floats) -> tuple[Floats, Floats]:
    """The derivatives of a function's average over c ± s, in c and in s², from its own in u."""
    return slopes.mean(axis=0), (slopes[1] - slopes[0]) / (4 * np.sqrt(square))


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

    def points(self) -> Floats:
        """Two values of x, of equal weight, that stand for it where there is no exact expectation: (2, ...).

        They are c ± s on a scale u on which x is about normal, and c and s follow from the expected statistics.
        """
        raise NotImplementedError

    def pulled(self, slopes: Floats) -> Natural:
        """The message of a function's average over the points, from its derivative in x at each."""
        raise NotImplementedError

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
        return float(self.entropies()[0].sum())

    def entropies(self) -> list[Floats]:
        own = special.gammaln(self.shape) + self.shape * (1 - np.log(self.rate))
        return [(own - self.power * self.first * self.log_power).sum(axis=0)]

    def quantile(self, level: Floats | float) -> Floats:
        return (special.gammaincinv(self.shape, level if self.power > 0 else 1 - level) / self.rate) ** self.power

    @cached_property
    def _square(self) -> Floats:
        """With u = log x^power, a normal u has log E x^power = c + s² / 2."""
        return np.maximum(2 * (np.log(self.mean_power) - self.log_power), _LEAST_SQUARE)

    def points(self) -> Floats:
        return np.exp(self.power * (self.log_power + _SIDES * np.sqrt(self._square)))

    def pulled(self, slopes: Floats) -> Natural:
        along, wider = _pulls(self.power * slopes * self.points(), self._square)
        return Natural(self.power * (along - 2 * wider), 2 * wider / self.mean_power, self.graph)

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
        """Near a half."""
        return Beta(np.full(variance.shape, 20.0), np.full(variance.shape, 20.0))

    def __init__(self, first: Floats, second: Floats) -> None:
        super().__init__(first, second)
        self._a, self._b = a, b = first + 1, second + 1
        if not (a.min() > 0 and b.min() > 0):
            raise Improper
        self.expected = (special.digamma(a) - special.digamma(a + b), special.digamma(b) - special.digamma(a + b))
        self.entropy = float(self.entropies()[0].sum())

    def entropies(self) -> list[Floats]:
        own = special.betaln(self._a, self._b) - self.first * self.expected[0] - self.second * self.expected[1]
        return [own.sum(axis=0)]

    def moments(self) -> tuple[Floats, Floats]:
        mean = self._a / (self._a + self._b)
        return mean, np.sqrt(mean * (1 - mean) / (self._a + self._b + 1))

    def quantile(self, level: Floats | float) -> Floats:
        return special.betaincinv(self._a, self._b, level)

    @cached_property
    def _logit(self) -> tuple[Floats, Floats]:
        """With u = logit x: −E log(1 − x) is about softplus(c) + s² softplus″(c) / 2."""
        centre = self.expected[0] - self.expected[1]
        gap = -np.logaddexp(0, -np.abs(centre)) - np.maximum(*self.expected)
        return centre, np.maximum(2 * gap / (special.expit(centre) * special.expit(-centre)), _LEAST_SQUARE)

    def points(self) -> Floats:
        return special.expit(self._logit[0] + _SIDES * np.sqrt(self._logit[1]))

    def pulled(self, slopes: Floats) -> Natural:
        (centre, square), points = self._logit, self.points()
        along, wider = _pulls(slopes * points * (1 - points), square)
        up, down = special.expit(centre), special.expit(-centre)
        first = along - wider * (2 / down + square * (down - up))
        return Natural(first, -first - 2 * wider / (up * down))

    def coordinates(self) -> Floats:
        return np.log(self._a / self._b).ravel()

    def whiten(self, step: Floats) -> Floats:
        return step / np.sqrt(1 / self._a + 1 / self._b).ravel()

    def moved(self, step: Floats) -> Beta:
        growth = np.exp(_limited(step) / 2).reshape(self._a.shape)
        return Beta(self._a * growth - 1, self._b / growth - 1)


class Real(Scalars):
    """Normal numbers. The statistics are x and x²."""

    family = REAL

    @classmethod
    def first_guess(cls, variance: Floats) -> Real:
        """Near 0."""
        return Real(np.zeros(variance.shape), np.full(variance.shape, -5.0))

    def __init__(self, first: Floats, second: Floats) -> None:
        super().__init__(first, second)
        if not second.max() < 0:
            raise Improper
        self._variance = -0.5 / second
        self._mean = first * self._variance
        self.expected = self._mean, self._mean**2 + self._variance
        self.entropy = float(self.entropies()[0].sum())

    def entropies(self) -> list[Floats]:
        return [np.log(2 * np.pi * np.e * self._variance).sum(axis=0) / 2]

    def moments(self) -> tuple[Floats, Floats]:
        return self._mean, np.sqrt(self._variance)

    def quantile(self, level: Floats | float) -> Floats:
        return self._mean + special.ndtri(level) * np.sqrt(self._variance)

    def points(self) -> Floats:
        return self._mean + _SIDES * np.sqrt(self._variance)

    def pulled(self, slopes: Floats) -> Natural:
        along, wider = _pulls(slopes, self._variance)
        return Natural(along - 2 * self._mean * wider, wider)

    def coordinates(self) -> Floats:
        return self._mean.ravel()

    def whiten(self, step: Floats) -> Floats:
        return step / np.sqrt(self._variance).ravel()

    def moved(self, step: Floats) -> Real:
        return Real(self.first + step.reshape(self.first.shape) / self._variance, self.second)
