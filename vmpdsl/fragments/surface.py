"""f ~ Surface(variance, variance2): a spline of two columns, with a smoothing variance for each.

A penalized coefficient whose roughness lies along the two columns in the shares s₁ and s₂ has the prior precision
s₁ / σ₁² + s₂ / σ₂². The log of that sum has no exact expectation, but by Jensen's inequality

    E log Σ s_k / σ_k²  ≥  log Σ s_k exp(E log 1/σ_k²).

The slopes w_k of that bound share each coefficient out between the variances, whose messages are then

    to σ_k²    −½ Σ w_k    and    −½ Σ s_k E u².
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from vmpdsl.arrays import Floats
from vmpdsl.bases.tensor import TensorBasis
from vmpdsl.edges.gaussian import Functions
from vmpdsl.edges.positive import PositiveEdge
from vmpdsl.families.base import Message, State
from vmpdsl.fragments.base import Shrinkage
from vmpdsl.fragments.ports import Kind, Port
from vmpdsl.fragments.registry import register
from vmpdsl.fragments.spline import BASIS_PORTS, Spline


@register
class Surface(Spline):
    name = "Surface"
    ports = (Port("variance", Kind.VARIANCE), Port("variance2", Kind.VARIANCE), *BASIS_PORTS)
    arities = (2,)
    example = "data x; y ~ Normal(f(t, x), sigsq); f ~ Surface(s1, s2, K=3)"

    def __init__(
        self, target: Functions, variance: PositiveEdge, variance2: PositiveEdge, **basis: float | None
    ) -> None:
        super().__init__(target, variance)
        assert isinstance(target.basis, TensorBasis)
        self._edges, self._shares = (variance, variance2), target.basis.shares[:, None, :, None]
        self._nodes = variance.nodes | variance2.nodes
        with np.errstate(divide="ignore"):
            self._log_shares = np.log(self._shares)

    def _penalties(self, q: State) -> Floats:
        first, second = (share * edge.mean(q)[:, None] for share, edge in zip(self._shares, self._edges, strict=True))
        return first + second

    def _logs(self, q: State) -> Floats:
        """log s_k + E log 1/σ_k²: (2, elements, penalized columns, copies)."""
        zeros = np.zeros(self._functions.vague_variance.shape)
        return self._log_shares + np.array([edge.log(q) + zeros for edge in self._edges])[:, :, None]

    def _log_determinant(self, q: State) -> float:
        return float(np.logaddexp(*self._logs(q)).sum())

    def to_variance(self, node: str, q: State, squares: Floats) -> Sequence[Message]:
        counts = special.softmax(self._logs(q), axis=0).sum(axis=2)
        parts = zip(self._edges, counts, (self._shares * squares[:, self._free :]).sum(axis=2), strict=True)
        return [
            own for edge, n, rough in parts if node in edge.nodes for own in edge.message(node, q, n / 2, -rough / 2)
        ]

    def shrinkages(self) -> list[Shrinkage]:
        """Each coefficient is taken to follow the variance of the column along which it is rougher."""
        axes = self._shares[:, 0, :, 0].argmax(axis=0)
        return [own for n, edge in enumerate(self._edges) for own in self._following(edge, np.flatnonzero(axes == n))]
