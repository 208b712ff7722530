"""A second predictor h, as in Normal(eta, exp(h(t))): it stands for a positive argument v = exp(h) in each row.

No spec names this fragment. The compiler makes v a variable with no q of its own, since that of h makes it log-normal.
The response reads v through an edge, as it would any variance. What it sends to v goes on, as a Gaussian message, to
the variables of h.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from vmpdsl.arrays import Floats, Latest
from vmpdsl.edges.statistics import Statistics
from vmpdsl.families.base import Density, State
from vmpdsl.families.scalar import Natural
from vmpdsl.fragments.ports import Kind, Port
from vmpdsl.fragments.quadrature import Expected
from vmpdsl.fragments.response import Response
from vmpdsl.predictor.predictor import Predictor


class LogMoments:
    """The mean and variance of h in each row: (2, 1, rows)."""

    def __init__(self, predictor: Predictor) -> None:
        self.predictor, self._latest = predictor, Latest(self._find)

    def _find(self, *densities: Density) -> Floats:
        mean, variance = self.predictor.moments(dict(zip(self.predictor.reads, densities, strict=True)))
        return np.array([mean + self.predictor.offset, variance + 1e-12])[:, None]

    def __call__(self, q: State) -> Floats:
        return self._latest(*map(q.__getitem__, self.predictor.reads))


@dataclass(frozen=True, eq=False)
class ByRow(Statistics):
    """The edge to v, whose statistics are log v and 1 / v. Its messages are the coefficients of h and h²."""

    logs: LogMoments = field(kw_only=True)

    @property
    def reads(self) -> tuple[str, ...]:
        return self.logs.predictor.reads

    def expected(self, q: State) -> tuple[Floats, Floats]:
        mean, variance = self.logs(q)
        return mean, np.exp(variance / 2 - mean)

    def message(self, q: State, first: Floats | float, second: Floats | float) -> Natural:
        scaled = second * self.expected(q)[1]
        return self._gaussian(q, first - scaled, scaled / 2)

    def points(self, q: State) -> Floats:
        mean, variance = self.logs(q)
        return np.exp([mean - np.sqrt(variance), mean + np.sqrt(variance)])

    def pulled(self, q: State, slopes: Floats) -> Natural:
        low, high = slopes.reshape(2, *self.shape) * self.points(q)
        return self._gaussian(q, (low + high) / 2, (high - low) / (4 * np.sqrt(self.logs(q)[1])))

    def _gaussian(self, q: State, in_mean: Floats, in_variance: Floats) -> Natural:
        return Natural(in_mean - 2 * self.logs(q)[0] * in_variance, in_variance)


class LogLinear(Response):
    """Its term of the ELBO is 0, as the response that it serves has the whole density."""

    name = "exp"
    ports = (Port("value", Kind.PREDICTOR, link="exp"),)
    in_data_units = False

    def __init__(self, edge: ByRow, served: Response) -> None:
        super().__init__(edge.logs.predictor, served.reads)
        self._variable, self._served = edge.node, served

    def expected(self, mean: Floats, variance: Floats, q: State) -> Expected:
        messages = [own for own in self._served.messages(self._variable, q) if isinstance(own, Natural)]
        linear, square = sum(np.array([own.first[0], own.second[0]]) for own in messages) + np.zeros((2, 1))
        return Expected(np.zeros(1), linear + 2 * square * mean, -2 * square)
