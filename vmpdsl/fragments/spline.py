"""f ~ Spline(sigsq): the penalty of an O'Sullivan spline. For μ and ψ it is the paper's Algorithm 2.

Each function's coefficients are ν = (β, u), with β ~ N(0, Σ_β) vague and the K entries of u ~ N(0, σ²). The
algorithm's messages are

    to ν     0        and    −½ blockdiag(Σ_β⁻¹, E(1/σ²) I)
    to σ²    −K / 2   and    −½ E(uᵀu)
"""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from vmpdsl.arrays import Floats, Ints, Latest
from vmpdsl.edges.gaussian import Functions
from vmpdsl.edges.positive import PositiveEdge
from vmpdsl.families.base import GAUSSIAN, Density, Message, State
from vmpdsl.families.gaussian import LOG_2PI
from vmpdsl.fragments.base import Fragment, Shrinkage, Shrinking, Target
from vmpdsl.fragments.ports import Choose, Kind, Port
from vmpdsl.fragments.registry import register

# The ports from which a function's basis is made.
BASIS_PORTS = (
    Port("K", Kind.SETTING, default="K"),
    Port("period", Kind.SETTING, optional=True, choose=Choose.PERIOD),
)


@register
class Spline(Fragment, Shrinking):
    """The unpenalized coefficients (β) are vague; the K others (u) are N(0, variance)."""

    name = "Spline"
    target = Target.FUNCTION
    family = GAUSSIAN
    ports: ClassVar[tuple[Port, ...]] = (Port("variance", Kind.VARIANCE), *BASIS_PORTS)
    arities: ClassVar[tuple[int, ...]] = (1, 2)
    example = "y_ij ~ Normal(f_j(t), sigsq); f_j ~ Spline(s, K=4, period=2)"

    def __init__(self, target: Functions, variance: PositiveEdge, **basis: float | None) -> None:
        self._functions, self._precision = target, variance
        self._nodes, self._free = variance.nodes, target.basis.free
        self._penalized = target.basis.size - self._free
        self._constant = -float(self._free * np.log(target.vague_variance).sum() + target.index.size * LOG_2PI) / 2
        self._precisions_given = Latest(self._make_precisions)

    def _penalties(self, q: State) -> Floats:
        """The expected prior precision of each entry of u: (elements, K or 1, copies)."""
        return self._precision.mean(q)[:, None]

    def _log_determinant(self, q: State) -> float:
        """The sum of their expected logs."""
        logs = self._precision.log(q)  # of each function, or of one for all
        return float(self._penalized * self._functions.vague_variance.size * logs.sum() / logs.size)

    def _precisions(self, q: State) -> Floats:
        return self._precisions_given(*map(q.__getitem__, self._nodes))

    def _make_precisions(self, *variances: Density) -> Floats:
        precisions = np.empty(self._functions.index.shape)
        precisions[:, : self._free] = 1 / self._functions.vague_variance[:, None]
        precisions[:, self._free :] = self._penalties(dict(zip(self._nodes, variances, strict=True)))
        return precisions

    def messages(self, node: str, q: State) -> Sequence[Message]:
        """Algorithm 2: to ν, or else to each function's σ²."""
        if node == self._functions.node:
            return [self._functions.message(self._precisions(q))]
        return self.to_variance(node, q, self._functions.squares(q))

    def to_variance(self, node: str, q: State, squares: Floats) -> Sequence[Message]:
        return self._precision.message(node, q, self._penalized / 2, -squares[:, self._free :].sum(axis=1) / 2)

    def bound(self, q: State) -> float:
        squares = float(np.vdot(self._precisions(q), self._functions.squares(q)))
        return self._constant + (self._log_determinant(q) - squares) / 2

    def shrinkages(self) -> list[Shrinkage]:
        return self._following(self._precision, np.arange(self._penalized))

    def _following(self, precision: PositiveEdge, columns: Ints) -> list[Shrinkage]:
        """For some of the penalized columns."""
        found = []
        for source in precision.sources:
            entries = self._functions.index[source.elements][:, self._free + columns]
            index = np.broadcast_to(source.index[:, None], entries.shape)
            found.append(Shrinkage(self._functions.node, entries, source.node, index))
        return found
