"""y ~ StudentT(df, predictor, squared scale), as a normal with a Gamma weight in each row."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from vmpdsl.arrays import Floats
from vmpdsl.edges.positive import PositiveEdge
from vmpdsl.families.base import Message, State
from vmpdsl.fragments.base import Method
from vmpdsl.fragments.likelihood import KnownPorts, Noise, stats, winsorized
from vmpdsl.fragments.ports import Kind, Port
from vmpdsl.fragments.quadrature import Expected
from vmpdsl.fragments.registry import register
from vmpdsl.fragments.response import Response
from vmpdsl.predictor.predictor import Predictor


@dataclass(frozen=True, eq=False)
class _Expected(Expected):
    weighted_squares: Floats


@register
class StudentT(Response):
    """Each weight's q is kept at its optimum, so it needs no node."""

    name = "StudentT"
    ports = (Port("df", Kind.KNOWN), Port("location", Kind.PREDICTOR), Port("variance", Kind.VARIANCE))
    method = Method.AUGMENTED
    log_density = (
        "lgamma((df + 1) / 2) - lgamma(df / 2) - log(pi * df) / 2 - log(variance) / 2 - (df + 1) / 2 * log(1 + ((x -"
        " eta_mean)^2 + eta_variance) / (df * variance))"
    )
    exact_density = log_density.replace("(x - eta_mean)^2 + eta_variance", "(x - location)^2")
    example = "y_i ~ StudentT(4, mu(t) + zeta_i @ psi(t), sigsq)"

    def __init__(self, target: Floats, df: Floats, location: Predictor, variance: PositiveEdge) -> None:
        super().__init__(location, variance.nodes)
        self._y, self._df, self._precision = target, df[0], variance
        self._constant = -special.betaln(self._df / 2, 0.5) - np.log(self._df) / 2

    def expected(self, mean: Floats, variance: Floats, q: State) -> Expected:
        df, precision, residual = self._df, self._precision.mean(q)[0], self._y - mean
        squares = residual**2 + variance
        weight = (df + 1) / (df + precision * squares)
        value = self._constant + (self._precision.log(q)[0] - (df + 1) * np.log1p(precision * squares / df)) / 2
        return _Expected(value, weight * precision * residual, weight * precision, weight * squares)

    def curvature(self, expected: Expected, mean: Floats, variance: Floats) -> Floats:
        return expected.precision * (self._df + 1) / (self._df + 3)  # on average, Fisher's information

    def noise(self, q: State) -> Noise:
        design, weight, y = self.predictor.whole, self.expected_at(q).precision, self._y - self.predictor.offset
        statistics = design.statistics(weight, weight * y, design.cells.dot(weight * y, y))
        return Noise(statistics, np.ones(1), self._precision.latent_at(design.cells.member))

    def other_messages(self, node: str, expected: Expected, q: State) -> Sequence[Message]:
        assert isinstance(expected, _Expected)
        return self._precision.message(node, q, 0.5, -expected.weighted_squares / 2)

    @classmethod
    def working(cls, y: Floats, known: KnownPorts) -> Floats:
        return winsorized(y)

    @classmethod
    def distribution(cls, eta: Floats, known: KnownPorts) -> Any:
        return stats().t(known["df"], eta, np.sqrt(known["variance"]))
