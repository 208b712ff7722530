"""y ~ Ordinal(predictor, cuts): ordered categories, by cumulative logits.

The categories are the data's distinct values, in order, and P(y ≤ the k-th) = logistic(c_k − η). A value that lies
between the cut points a and b has

    log p = −softplus(a − η) − softplus(η − b) + log(1 − exp(a − b)).

Under q both η − a and η − b are Gaussian, so the first two terms are those of a binary response. The last has no η in
it, and is averaged over two points.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from vmpdsl.arrays import Floats, Ints, Mask
from vmpdsl.edges.statistics import Cuts
from vmpdsl.edges.weights import WEIGHTS
from vmpdsl.errors import Error, counted
from vmpdsl.families.base import Density, Message, State
from vmpdsl.families.scalar import Real
from vmpdsl.fragments.likelihood import OBSERVED, KnownPorts
from vmpdsl.fragments.ports import Kind, Port
from vmpdsl.fragments.quadrature import Expected, expected_softplus, gauss_hermite, softplus
from vmpdsl.fragments.registry import register
from vmpdsl.fragments.response import Response
from vmpdsl.predictor.predictor import Predictor

_FIRST_SD = 0.05  # of each cut point, in the smallest gap between two


@dataclass(frozen=True, eq=False)
class _Expected(Expected):
    """For the cut point below each row and the one above it: (2, rows)."""

    cut_slopes: Floats
    cut_precisions: Floats


@register
class Ordinal(Response):
    name = "Ordinal"
    ports = (Port("location", Kind.PREDICTOR), Port("cuts", Kind.CUTS, signed=True, is_shared=True))
    in_data_units, uses_samples = False, True
    support = "one of the categories that the fit has seen"
    described = (
        "log(logistic(above - location) - logistic(below - location))",
        "`below` and `above` are the cut points to either side of the row's category, and are infinite past the ends",
    )
    example = "y_i ~ Ordinal(mu(t) + zeta_i @ psi(t), cuts)"

    def __init__(self, target: Floats, location: Predictor, cuts: Cuts) -> None:
        super().__init__(location, cuts.nodes)
        self._y, self._cuts = target, cuts
        self._codes: Ints = np.zeros(0, dtype=np.intp)  # each row's category, once `calibrate` has said what they are

    @classmethod
    def samples(cls, y: Floats) -> Floats:
        return np.unique(y)

    def calibrate(self, training: Floats) -> None:
        if len(training) != self._cuts.length + 1:
            raise Error(
                f"Ordinal has {counted(self._cuts.length, 'cut point')}, and needs one fewer than the data have"
                f" distinct values, which is {len(training) - 1}. Leave their number unset, or correct it."
            )
        self._codes = np.searchsorted(training, self._y)

    def first_guesses(self) -> Mapping[str, Density]:
        cuts = _marginal_cuts(self._codes)[:, None]
        variance = np.full(cuts.shape, (_FIRST_SD * np.diff(cuts, axis=0).min(initial=1)) ** 2)
        return dict.fromkeys(self._cuts.nodes, Real((cuts - cuts[0]) / variance, -0.5 / variance))

    def expected(self, mean: Floats, variance: Floats, q: State) -> Expected:
        centres, variances = self._cuts.moments(q)
        gaps, gap_slopes, gap_precisions = (own[self._codes] for own in _gap_terms(centres, variances))
        value, slope, precision = gaps, *np.zeros((2, len(mean)))
        cut_slopes, cut_precisions = np.array([-gap_slopes, gap_slopes]), np.array([gap_precisions] * 2)
        for side, sign in enumerate((-1, 1)):
            cuts = self._codes + side - 1
            cuts = cuts[rows := np.flatnonzero((cuts >= 0) & (cuts < len(centres)))]
            part = expected_softplus(sign * (mean[rows] - centres[cuts]), variance[rows] + variances[cuts])
            value[rows] -= part.value
            slope[rows] -= sign * part.slope
            precision[rows] -= part.precision
            cut_slopes[side, rows] += sign * part.slope
            cut_precisions[side, rows] -= part.precision
        return _Expected(value, slope, precision, cut_slopes, cut_precisions)

    def other_messages(self, node: str, expected: Expected, q: State) -> Sequence[Message]:
        assert isinstance(expected, _Expected)
        cuts = np.clip([self._codes - 1, self._codes], 0, self._cuts.length - 1)  # past the ends, both are 0
        weights = self.predictor.row_weights(q[WEIGHTS]) if WEIGHTS in q else 1.0
        return [self._cuts.message(q, cuts, weights * expected.cut_slopes, weights * expected.cut_precisions)]

    @classmethod
    def supports(cls, y: Floats, known: KnownPorts) -> Mask:
        return np.isin(y, known.get(OBSERVED, y))

    @classmethod
    def working(cls, y: Floats, known: KnownPorts) -> Floats:
        """The middle of each category's share of a logistic distribution, measured from the first cut point."""
        _, codes, counts = np.unique(y, return_inverse=True, return_counts=True)
        middles = special.logit((np.cumsum(counts) - counts / 2) / len(y))
        return (middles - special.logit(counts[0] / len(y)))[codes]

    @classmethod
    def response(cls, eta: Floats, known: KnownPorts) -> Floats:
        return cls.distribution(eta, known).mean()

    @classmethod
    def mean_response(cls, mean: Floats, variance: Floats, known: KnownPorts) -> Floats:
        values = known[OBSERVED]
        above = (gauss_hermite(softplus, mean - cut, variance).slope for cut in known["cuts"][0])
        return values[0] + sum(step * own for step, own in zip(np.diff(values), above, strict=True))

    @classmethod
    def distribution(cls, eta: Floats, known: KnownPorts) -> _Categories:
        return _Categories(known[OBSERVED], np.concatenate([[-np.inf], known["cuts"][0], [np.inf]]), eta)


def _marginal_cuts(codes: Ints) -> Floats:
    return special.logit(np.cumsum(np.bincount(codes))[:-1] / len(codes))


def _gap_terms(centres: Floats, variances: Floats) -> Floats:
    """E log(1 − exp(−gap)) for each category, with its slope and precision in the gap: (3, categories).

    It is NaN where the cut points may be out of order, so that an update which puts them so is shortened.
    """
    sd = np.sqrt(variances[1:] + variances[:-1] + 1e-20)
    gaps = np.diff(centres) + np.array([[-1], [1]]) * sd
    slopes = 1 / np.expm1(gaps)
    terms = [np.log(-np.expm1(-gaps)).mean(axis=0), slopes.mean(axis=0), (slopes[0] - slopes[1]) / (2 * sd)]
    return np.pad(terms, ((0, 0), (1, 1)))


@dataclass(frozen=True, eq=False)
class _Categories:
    """The part of a scipy.stats distribution that results use."""

    values: Floats
    cuts: Floats  # with an infinite one at each end
    eta: Floats

    def mean(self) -> Floats:
        return self.values[0] + np.diff(self.values) @ special.expit(self.eta - self.cuts[1:-1, None])

    def cdf(self, y: Floats) -> Floats:
        return special.expit(self.cuts[self.values.searchsorted(y, side="right")] - self.eta)

    def ppf(self, level: float) -> Floats:
        return self.values[self.cuts[1:-1].searchsorted(self.eta + special.logit(level))]

    def logpmf(self, y: Floats) -> Floats:
        """NaN for a value that the fit has not seen, of which it knows nothing."""
        codes = self.values.searchsorted(y).clip(max=len(self.values) - 1)
        below, above = self.cuts[codes], self.cuts[codes + 1]
        logs = special.log_expit(self.eta - below) + special.log_expit(above - self.eta)
        return np.where(self.values[codes] == y, logs + np.log(-np.expm1(below - above)), np.nan)

    def support(self) -> tuple[float, float]:
        return self.values[0], self.values[-1]
