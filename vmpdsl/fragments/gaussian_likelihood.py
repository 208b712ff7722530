"""y ~ Normal(predictor, variance). With η = μ + ζᵀψ it is Algorithm 1 of Nolan, Goldsmith and Ruppert.

Write curve i's predictor as C_i V z_i, where z_i = (1, ζ_i) and the columns of V are the coefficients ν of μ and each
ψ_l. With τ = E(1/σ²) and R_i = ‖y_i − C_i V z_i‖², the algorithm's messages are

    to ν      τ Σ_i E z_i ⊗ C_iᵀy_i                   and    −(τ/2) Σ_i E(z_i z_iᵀ) ⊗ C_iᵀC_i
    to ζ_i    τ E[V_ψᵀ C_iᵀ(y_i − C_i ν_μ)]           and    −(τ/2) E(V_ψᵀ C_iᵀC_i V_ψ)
    to σ²     −(the number of values) / 2             and    −½ Σ_i E R_i

The first two are the expectation of −(τ/2) Σ R_i over all but the recipient. `Quadratic` works those out, for this or
any other predictor, from C_iᵀC_i, C_iᵀy_i and y_iᵀy_i.
"""

import copy
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np

from vmpdsl.arrays import Floats, is_one
from vmpdsl.edges.positive import PositiveEdge
from vmpdsl.families.base import Message, State
from vmpdsl.families.gaussian import LOG_2PI
from vmpdsl.fragments.base import Itemized
from vmpdsl.fragments.likelihood import KnownPorts, Likelihood, Noise, stats
from vmpdsl.fragments.ports import Kind, Port
from vmpdsl.fragments.registry import register
from vmpdsl.predictor.predictor import Predictor, Quadratic

# A residual sum of squares is a difference of sums as large as yᵀy. Adding this share of yᵀy
# keeps it positive on data with no noise, where the noise sd stops at 1e-6 of the data's.
_ROUNDING = 1e-12


@register
class GaussianLikelihood(Likelihood, Itemized):
    """The rows are read once, for their sufficient statistics."""

    name = "Normal"
    ports: ClassVar[tuple[Port, ...]] = (Port("mean", Kind.PREDICTOR), Port("variance", Kind.VARIANCE))
    log_density = "-log(2 * pi) / 2 - log(variance) / 2 - (x - mean)^2 / (2 * variance)"
    example = "y_i ~ Normal(mu(t) + zeta_i @ psi(t), sigsq_i)"

    def __init__(self, target: Floats, mean: Predictor, variance: PositiveEdge) -> None:
        self.predictor = mean
        y, weight = target - mean.offset, variance.factor[0]
        weighted = y if is_one(weight) else weight * y
        self._squares = Quadratic.of_rows(mean, weight, weighted, mean.design.cells.dot(weighted, y))
        self._squares.statistics[-1] *= 1 + _ROUNDING
        self._weighted, self._first_weight = bool((weight != 1).any()), float(weight[0])
        self._constant = len(y) * (float(np.log(weight).mean()) - LOG_2PI) / 2

        # One noise precision for each cell, or one for all.
        cells = mean.design.cells
        self._shared = mean.units is None and all(source.index.size == 1 for source in variance.sources)
        self.is_least_squares = self._shared and len(weight) == 1
        self._noise_precision = variance.latent_at(cells.member[:1] if self._shared else cells.member)
        self._counts = np.array([len(y)]) if self._shared else cells.sizes

    def rough(self, working: Floats) -> Quadratic:
        is_same = not self._weighted and self.predictor.whole is self.predictor.design
        return self._squares if is_same else super().rough(working)

    def quadratics(self, q: State, calibrated: bool = False) -> list[tuple[Quadratic, Floats]]:
        return [self._squares.reduced(q, self._noise_precision.mean(q)[0])]

    def noise(self, q: State) -> Noise:
        return Noise(self._squares.statistics, self._noise_precision.mean(q)[0], self._noise_precision)

    def without_rows(self) -> Self:
        lean = copy.copy(self)
        lean.predictor = self.predictor.without_rows()
        lean._squares = lean.predictor.quadratic(self._squares.statistics)
        return lean

    def with_statistics(self, statistics: Floats, count: int) -> Self:
        """Under least squares, for `count` other values in the same cells. The statistics are those of weights of 1."""
        other = self.without_rows()
        statistics[-1] *= 1 + _ROUNDING
        other._squares = other.predictor.quadratic(statistics * self._first_weight)
        other._constant, other._counts = self._constant * count / self._counts[0], np.array([count])
        return other

    def _residual_squares(self, q: State) -> Floats | float:
        return self._squares.total(q) if self._shared else self._squares.by_cell(q)

    def messages(self, node: str, q: State) -> Sequence[Message]:
        """Algorithm 1: to σ², or else to ν or the ζ_i."""
        if node in self._noise_precision.nodes:
            return self._noise_precision.message(node, q, self._counts / 2, -self._residual_squares(q) / 2)
        return [self._squares.message(node, q, self._noise_precision.mean(q)[0])]

    def terms(self, q: State) -> Floats:
        """The constant is the same in every class, so it may be shared out evenly."""
        precision, sizes = self._noise_precision, self.predictor.design.cells.sizes
        return (
            self._constant / len(sizes)
            + (sizes * precision.log(q) - precision.mean(q) * self._squares.by_cell(q))[0] / 2
        )

    def bound(self, q: State) -> float:
        precision = self._noise_precision
        terms = self._counts * precision.log(q) - precision.mean(q) * self._residual_squares(q)
        return self._constant + float(terms.sum()) / 2

    def rounding(self, q: State) -> float:
        """The data's squares cancel against the fit's, and so do those of terms that stand in for one another."""
        precision, coefficients = self._noise_precision.mean(q), q[self.predictor.node]
        form = coefficients.total([self._squares.message(self.predictor.node, q, precision[0])])
        cancelled = (
            precision * self._squares.statistics[-1]
        ).sum() + form.diagonal() @ coefficients.second_moment.diagonal()
        return super().rounding(q) + 1e-13 * float(cancelled)

    @classmethod
    def distribution(cls, eta: Floats, known: KnownPorts) -> Any:
        return stats().norm(eta, np.sqrt(known["variance"]))

    @classmethod
    def log_predictive(cls, y: Floats, mean: Floats, variance: Floats, known: KnownPorts) -> Floats:
        total = variance + known["variance"]
        return -(LOG_2PI + np.log(total) + (y - mean) ** 2 / total) / 2
