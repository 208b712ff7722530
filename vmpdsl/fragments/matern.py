"""e ~ Matern(variance, range=ρ, smoothness=ν): a stationary Gaussian process, as a prior for a function.

The function is a cubic spline with many knots. Its coefficients e have the variance σ², and at a distance d the
correlation

    2^(1 − ν) / Γ(ν) × x^ν K_ν(x),        x = √(2ν) d / ρ.

With Q the banded inverse of that (markov.py) and P coefficients, log p = (log |Q| − P log 2πσ² − eᵀQe / σ²) / 2. The
messages are

    to e     0         and    −½ E(1/σ²) E Q
    to σ²    −P / 2    and    −½ tr(E Q E eeᵀ)

and to ρ and ν, which no prior is conjugate to, the slopes of E log p at two points each.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import ClassVar

import numpy as np
from scipy import special

from vmpdsl.arrays import Floats, Latest
from vmpdsl.edges.positive import PositiveEdge, Shape
from vmpdsl.edges.weights import weighted
from vmpdsl.families.banded import inner
from vmpdsl.families.base import PROCESS, Density, Message, State
from vmpdsl.families.gaussian import LOG_2PI
from vmpdsl.fragments.base import Itemized, ProcessPrior, Target
from vmpdsl.fragments.markov import Markov, Precisions
from vmpdsl.fragments.ports import Choose, Kind, Port
from vmpdsl.fragments.registry import register
from vmpdsl.predictor.process_edges import GlobalProcess, LocalProcess

_STEP = 1e-3  # in log ρ or log ν, for a central difference, which then errs by about a part in a million
_SMOOTHEST = 100.0  # ν, past which K_ν overflows, and the correlation is Gaussian but for rounding


def correlation(distances: Floats, ranges: Floats, smoothness: Floats) -> Floats:
    """For each range and smoothness, at each distance."""
    order = np.minimum(smoothness, _SMOOTHEST)[:, None]
    x = np.sqrt(2 * order) * distances / ranges[:, None]
    with np.errstate(all="ignore"):
        values = 2 * (x / 2) ** order * special.kv(order, x) / special.gamma(order)
    return np.where(np.isfinite(values), values, x < 1)


@register
class Matern(Itemized, ProcessPrior):
    name = "Matern"
    target = Target.FUNCTION
    family = PROCESS
    ports: ClassVar[tuple[Port, ...]] = (
        Port("variance", Kind.VARIANCE),
        Port("range", Kind.SHAPE, optional=True, is_learned=True, is_shared=True, choose=Choose.WIDTH),
        Port("smoothness", Kind.SHAPE, optional=True, is_learned=True, is_shared=True),
        Port("K", Kind.SETTING, optional=True),
        Port("period", Kind.SETTING, optional=True, choose=Choose.PERIOD),
    )
    example = "y_ij ~ Normal(f_j(t), sigsq); f_j ~ Matern(s, K=5)"

    def __init__(
        self,
        target: LocalProcess | GlobalProcess,
        variance: PositiveEdge,
        range: Shape,
        smoothness: Shape,
        **basis: float | None,
    ) -> None:
        first = np.zeros(1, dtype=np.intp)  # every copy has the same range and smoothness
        self.process, self._precision, self._shapes = target, variance, (range.pooled(first), smoothness.pooled(first))
        self._markov, self._shape_nodes = Markov(target.basis), (*range.nodes, *smoothness.nodes)
        self._is_shared = variance.factor.size == 1 and all(source.index.size == 1 for source in variance.sources)
        self._is_shared &= target.units is None
        self._squares, self._expected = Latest(self._find_squares), Latest(self._find_expected)

    def _find_squares(self, *densities: Density) -> Floats:
        return self.process.squares(dict(zip(self.process.reads, densities, strict=True)), self._is_shared)

    def squares(self, q: State) -> Floats:
        """The band of E eeᵀ in each unit, or its average if they share a variance."""
        return self._squares(*map(q.__getitem__, self.process.reads))

    def _points(self, q: State) -> Floats:
        """(log ρ, log ν) at each combination of their points."""
        return np.array(list(product(*(np.ravel(shape.points(q)) for shape in self._shapes))))

    def _at(self, points: Floats) -> Precisions:
        return self._markov.precisions(lambda distances: correlation(distances, *np.exp(points.T)))

    def _find_expected(self, *densities: Density) -> Precisions:
        bands, log_dets = self._at(self._points(dict(zip(self._shape_nodes, densities, strict=True))))
        return Precisions(bands.mean(axis=0), log_dets.mean())

    def expected(self, q: State) -> Precisions:
        """E Q and E log |Q|."""
        return self._expected(*map(q.__getitem__, self._shape_nodes))

    def precision(self, q: State) -> Floats:
        return self._precision.mean(q)[0][:, None, None] * self.expected(q).bands

    def _twice_bound(self, q: State, precisions: Precisions) -> Floats:
        """Without the terms that do not depend on ρ and ν."""
        squares = self.squares(q)
        counts = weighted(np.full(len(squares), self._precision.count / len(squares)), self.process.units, q)
        total = np.tensordot(counts * self._precision.mean(q)[0], squares, 1)
        return counts.sum() * precisions.log_dets - inner(precisions.bands, total)

    def messages(self, node: str, q: State) -> Sequence[Message]:
        if node == self.process.node:
            return [self.process.message(self.precision(q))]
        messages = []
        if node in self._precision.nodes:
            roughness = inner(self.squares(q), self.expected(q).bands)
            messages += self._precision.message(node, q, self.process.basis.size / 2, -roughness / 2)
        for axis, shape in enumerate(self._shapes):
            if node in shape.nodes:
                points, step = self._points(q), _STEP * np.eye(2)[axis]
                ahead, behind = self._twice_bound(q, self._at(np.vstack([points + step, points - step]))).reshape(2, -1)
                slopes = ((ahead - behind) / (4 * _STEP)).reshape([1 + bool(own.nodes) for own in self._shapes])
                messages += shape.message(node, q, list(slopes.mean(axis=1 - axis)))
        return messages

    def terms(self, q: State) -> Floats:
        (bands, log_det), precision = self.expected(q), self._precision
        logs = self.process.basis.size * (precision.log(q)[0] - LOG_2PI) + log_det
        return (logs - precision.mean(q)[0] * inner(self.squares(q), bands)) / 2

    def bound(self, q: State) -> float:
        logs = self._precision.count * self.process.basis.size * (self._precision.log(q).mean() - LOG_2PI)
        return float(logs + self._twice_bound(q, self.expected(q))) / 2

    def rounding(self, q: State) -> float:
        """The terms of eᵀQe cancel, and the more so the smoother the process."""
        sizes = inner(np.abs(self.precision(q)), np.abs(self.squares(q))).mean() * self._precision.count
        return super().rounding(q) + 1e-15 * float(sizes)
