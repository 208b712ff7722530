"""y ~ SkewT(df, predictor, squared scale, slant): the skew t of Azzalini and Capitanio (2003).

With z = (y − η) / scale, t_ν Student's density and T_ν his distribution function,

    p(y) = (2 / scale) t_ν(z) T_(ν+1)(slant × z √((ν + 1) / (ν + z²))).

Each learned parameter is averaged over two points. T is dear, so that average is tabulated.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy import special

from vmpdsl.arrays import Floats, Latest
from vmpdsl.edges.positive import PositiveEdge, Shape
from vmpdsl.edges.statistics import Signed
from vmpdsl.edges.weights import WEIGHTS
from vmpdsl.families.base import Density, Message, State
from vmpdsl.fragments.likelihood import KnownPorts, winsorized
from vmpdsl.fragments.ports import Kind, Port
from vmpdsl.fragments.quadrature import Expected
from vmpdsl.fragments.registry import register
from vmpdsl.fragments.response import Response
from vmpdsl.fragments.tabulated import Residuals
from vmpdsl.grouping import Grouping
from vmpdsl.predictor.predictor import Predictor

_UNIT, _DRIFT = 1 / 8, 3.0  # of a table, in scales; and the factor by which the scale may move before that is reset
_STEP = 1e-4  # in a parameter or its log, for a central difference
_GRID = np.sinh(np.linspace(-16, 16, 3201)) / 50  # of z, on which the distribution function is integrated


def log_density(z: Floats, df: Floats, slant: Floats) -> Floats:
    """Of the standardized value."""
    student = -special.betaln(df / 2, 0.5) - np.log(df) / 2 - (df + 1) / 2 * np.log1p(z**2 / df)
    tilt = special.stdtr(df + 1, slant * z * np.sqrt((df + 1) / (df + z**2)))
    return student + np.log(2 * np.maximum(tilt, 1e-300))


@register
class SkewT(Response):
    name = "SkewT"
    ports = (
        Port("df", Kind.SHAPE),
        Port("location", Kind.PREDICTOR),
        Port("variance", Kind.VARIANCE),
        Port("slant", Kind.SIGNED, signed=True),
    )
    described = (
        "log(2) - log(variance) / 2 + log(pdf(z)) + log(cdf(slant * z * sqrt((df + 1) / (df + z^2))))",
        "`z` is the value less the location, over the square root of the variance; `pdf` is Student's density on `df`"
        " degrees of freedom, and `cdf` his distribution function on one more",
    )
    example = "y_i ~ SkewT(df, mu(t) + zeta_i @ psi(t), sigsq, slant); df ~ Gamma(2, 0.1); slant ~ Normal(1, 4)"

    def __init__(self, target: Floats, df: Shape, location: Predictor, variance: PositiveEdge, slant: Signed) -> None:
        super().__init__(location, df.nodes | variance.nodes | slant.nodes)
        self._y, self._stretch = target, np.sqrt(variance.factor[0])  # a known part of the scale is taken out
        marks = [own.index[0] for own in (*df.edge.sources, *variance.sources)] + [df.edge.factor[0], *slant.marks]
        self._groups = Grouping.by_values(marks, len(target))
        members = self._groups.member
        self._precision = Shape(replace(variance, factor=np.ones((1, 1))), 1).pooled(members)
        self._edges: list[Shape | Signed] = [df.pooled(members), self._precision, slant.pooled(members)]
        self._units = np.zeros(self._groups.count)
        self._residuals, self._histogram = Latest(self._find_residuals), Latest(self._find_histogram)

    def _table(self, knots: Floats, point: Floats) -> Floats:
        """The log density, given each group's log df, log precision and slant."""
        log_df, log_precision, slant = point[:, :, None]
        return log_density(knots * np.exp(log_precision / 2), np.exp(log_df), slant) + log_precision / 2

    def _points(self, q: State) -> Floats:
        """Every combination of the parameters' points: (combinations, 3, groups)."""
        zeros = np.zeros(self._groups.count)
        return np.array([[own + zeros for own in point] for point in product(*(x.points(q) for x in self._edges))])

    def _average(self, knots: Floats, q: State) -> Floats:
        return np.mean([self._table(knots, point) for point in self._points(q)], axis=0)

    def _units_at(self, q: State) -> Floats:
        """The same array for as long as it serves, so that the ELBO is one smooth function near its optimum."""
        wanted = _UNIT * np.exp(-self._precision.edge.log(q)[0] / 2) + np.zeros(self._groups.count)
        if not ((wanted < _DRIFT * self._units) & (self._units < _DRIFT * wanted)).all():
            self._units = wanted
        return self._units

    def _find_residuals(self, units: Floats, *densities: Density) -> Residuals:
        mean, variance = self._moments(*densities)
        residuals = (self._y - self.predictor.offset - mean) * self._stretch
        return Residuals.of(residuals, variance * self._stretch**2, self._groups, units)

    def _residuals_at(self, q: State) -> Residuals:
        return self._residuals(self._units_at(q), *map(q.__getitem__, self._gaussian))

    def _find_histogram(self, residuals: Residuals, weights: Floats | None) -> Floats:
        return residuals.histogram(np.ones(1) if weights is None else self.predictor.row_weights(weights))

    def forget_rows(self) -> None:
        super().forget_rows()
        self._residuals.forget()
        self._histogram.forget()

    def expected(self, mean: Floats, variance: Floats, q: State) -> Expected:
        stretch = self._stretch
        residuals = Residuals.of((self._y - mean) * stretch, variance * stretch**2, self._groups, self._units_at(q))
        own = residuals.expected(self._average(residuals.knots(), q))
        return Expected(own.value + np.log(stretch), -own.slope * stretch, own.precision * stretch**2)

    def bound(self, q: State) -> float:
        residuals = self._residuals_at(q)
        total = np.vdot(self._histogram(residuals, None), self._average(residuals.knots(), q))
        return float(total + len(self._y) * np.log(self._stretch).mean())

    def messages(self, node: str, q: State) -> Sequence[Message]:
        if node in self._gaussian:
            return super().messages(node, q)
        residuals, points, messages = self._residuals_at(q), self._points(q), list[Message]()
        knots, histogram = residuals.knots(), self._histogram(residuals, q.get(WEIGHTS))
        for axis, edge in enumerate(self._edges):
            if node in edge.nodes:
                step = _STEP * np.eye(3)[axis, :, None]
                changes = [self._table(knots, own + step) - self._table(knots, own - step) for own in points]
                slopes = np.vecdot(changes, histogram).reshape(*(1 + bool(x.nodes) for x in self._edges), -1)
                slopes = np.moveaxis(slopes, axis, 0).reshape(2, -1, len(knots)).mean(axis=1) / (2 * _STEP)
                messages += edge.message(node, q, list(slopes))
        return messages

    @classmethod
    def working(cls, y: Floats, known: KnownPorts) -> Floats:
        return winsorized(y)

    @classmethod
    def response(cls, eta: Floats, known: KnownPorts) -> Floats:
        return cls.distribution(eta, known).mean()

    @classmethod
    def distribution(cls, eta: Floats, known: KnownPorts) -> _Distribution:
        return _Distribution(known["df"], eta, np.sqrt(known["variance"]), known["slant"])


@dataclass(frozen=True, eq=False)
class _Distribution:
    """The part of a scipy.stats distribution that results use."""

    df: Floats
    location: Floats
    scale: Floats
    slant: Floats

    def _shift(self) -> Floats:
        """The standardized mean, which needs more than one degree of freedom."""
        df = np.where(self.df > 1, self.df, np.nan)
        size = np.sqrt(df / np.pi) * np.exp(special.gammaln((df - 1) / 2) - special.gammaln(df / 2))
        return size * self.slant / np.hypot(1, self.slant)

    def mean(self) -> Floats:
        """The median, where there is no mean."""
        mean = self.location + self.scale * self._shift()
        return mean if (self.df > 1).all() else np.where(self.df > 1, mean, self.ppf(0.5))

    def var(self) -> Floats:
        return np.where(self.df > 2, self.scale**2 * (self.df / (self.df - 2) - self._shift() ** 2), np.inf)

    def logpdf(self, y: Floats) -> Floats:
        return log_density((y - self.location) / self.scale, self.df, self.slant) - np.log(self.scale)

    def _looked_up(self, values: Floats, is_inverse: bool) -> Floats:
        df, slant, values = np.broadcast_arrays(self.df, self.slant, values)
        kinds, found = Grouping.by_values([self.df, self.slant], len(values)), np.empty(len(values))
        for rows in kinds.items:
            masses = np.exp(log_density(_GRID, df[rows[0]], slant[rows[0]])) * np.gradient(_GRID)
            chances = (np.cumsum(masses) - masses / 2) / masses.sum()
            found[rows] = np.interp(values[rows], *((chances, _GRID) if is_inverse else (_GRID, chances)))
        return found

    def cdf(self, y: Floats) -> Floats:
        return self._looked_up((y - self.location) / self.scale, False)

    def ppf(self, level: float) -> Floats:
        return self.location + self.scale * self._looked_up(np.array([level]), True)

    def support(self) -> tuple[float, float]:
        return -np.inf, np.inf
