"""Any response through one interface: from the predictor's mean and variance in each row, a
precision w = -E ℓ″ and a slope E ℓ′, which make a Gaussian message."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from vmpdsl.arrays import Floats, Latest, Mask
from vmpdsl.families.base import Density, Message, State
from vmpdsl.fragments.base import Itemized, Method
from vmpdsl.fragments.likelihood import Likelihood
from vmpdsl.fragments.quadrature import Expected
from vmpdsl.predictor.predictor import Predictor, Quadratic


def is_count(y: Floats) -> Mask:
    return (y >= 0) & (y == np.floor(y))


class Response(Likelihood, Itemized):
    """A distribution for data, given a predictor. A subclass need only supply `expected`.

    Args:
        predictor: The edge that its port of the kind `PREDICTOR` was given.
        other_nodes: The nodes of any other latent arguments, to which `other_messages` then sends.

    Examples:
        >>> from vmpdsl.extend import Expected, Kind, Port, Response, check_fragment, register
        >>> @register
        ... class UnitNormal(Response):
        ...     name, ports = "UnitNormal", (Port("mean", Kind.PREDICTOR),)
        ...     example = "y ~ UnitNormal(f(t))"
        ...
        ...     def __init__(self, target, mean):
        ...         super().__init__(mean)
        ...         self.y = target
        ...
        ...     def expected(self, mean, variance, q):
        ...         value = -(np.log(2 * np.pi) + (self.y - mean) ** 2 + variance) / 2
        ...         return Expected(value, self.y - mean, np.ones(len(mean)))
        >>> check_fragment(UnitNormal) < 1e-5
        True
    """

    method = Method.QUADRATURE

    def __init__(self, predictor: Predictor, other_nodes: frozenset[str] = frozenset()) -> None:
        self.predictor = predictor
        predictor.whole.keep_products()
        self._gaussian = predictor.reads
        self._nodes, self.reads = (*self._gaussian, *other_nodes), other_nodes.union(self._gaussian)
        self._moments = Latest(self._find_moments)
        self._expected = Latest(self._find_expected)
        self._quadratic = Latest(self._find_quadratic)
        self._bound = Latest(lambda *densities: float(self._expected(*densities).value.sum()))

    @abstractmethod
    def expected(self, mean: Floats, variance: Floats, q: State) -> Expected:
        """Gives the expected log density in each row, constants included, if the predictor is normal.

        Args:
            mean: The predictor's mean in each row.
            variance: Its variance in each row.
            q: The densities of any other nodes that the fragment reads.

        Returns:
            That expectation, with its derivatives.
        """

    def other_messages(self, node: str, expected: Expected, q: State) -> Sequence[Message]:
        raise KeyError(node)

    def _find_moments(self, *densities: Density) -> tuple[Floats, Floats]:
        return self.predictor.moments(dict(zip(self._gaussian, densities, strict=True)))

    def _find_expected(self, *densities: Density) -> Expected:
        mean, variance = self._moments(*densities[: len(self._gaussian)])
        return self.expected(mean + self.predictor.offset, variance, dict(zip(self._nodes, densities, strict=True)))

    def _find_quadratic(self, *densities: Density) -> Quadratic:
        expected, mean = self._expected(*densities), self._moments(*densities[: len(self._gaussian)])[0]
        return Quadratic.of_rows(self.predictor, expected.precision, expected.slope + expected.precision * mean)

    def forget_rows(self) -> None:
        for cache in (self._moments, self._expected):
            cache.forget()

    def curvature(self, expected: Expected, mean: Floats, variance: Floats) -> Floats:
        """Each row's information about its predictor."""
        return expected.precision

    def expected_at(self, q: State) -> Expected:
        return self._expected(*(q[name] for name in self._nodes))

    def quadratic_at(self, q: State) -> Quadratic:
        return self._quadratic(*(q[name] for name in self._nodes))

    def quadratics(self, q: State, calibrated: bool = False) -> list[tuple[Quadratic, Floats]]:
        if not calibrated:
            return [self.quadratic_at(q).reduced(q, np.ones(1))]
        expected, (mean, variance) = self.expected_at(q), self._moments(*(q[name] for name in self._gaussian))
        curvature = self.curvature(expected, mean + self.predictor.offset, variance)
        return [Quadratic.of_rows(self.predictor, curvature, expected.slope + curvature * mean).reduced(q, np.ones(1))]

    def messages(self, node: str, q: State) -> Sequence[Message]:
        densities = [q[name] for name in self._nodes]
        if node in self._gaussian:
            return [self._quadratic(*densities).message(node, q)]
        return self.other_messages(node, self._expected(*densities), q)

    def terms(self, q: State) -> Floats:
        return self.predictor.design.cells.sum(self.expected_at(q).value)

    def bound(self, q: State) -> float:
        return self._bound(*(q[name] for name in self._nodes))


class Held(Likelihood):
    """A response that sends its Gaussian nodes the messages of the quadratic that it has at one q."""

    def __init__(self, response: Response, q: State, /) -> None:
        self._response, self.predictor, self._quadratic = response, response.predictor, response.quadratic_at(q)

    def quadratics(self, q: State, calibrated: bool = False) -> list[tuple[Quadratic, Floats]]:
        return [self._quadratic.reduced(q, np.ones(1))]

    def messages(self, node: str, q: State) -> Sequence[Message]:
        if node in self.predictor.reads:
            return [self._quadratic.message(node, q)]
        return self._response.messages(node, q)

    def bound(self, q: State) -> float:
        return self._response.bound(q)
