"""x ~ Normal(mean, variance) for a latent x: the Gaussian prior fragment (Wand, 2017, §4.1.1)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vmpdsl.arrays import Floats, Latest, by_item
from vmpdsl.edges.gaussian import Joint, Linear
from vmpdsl.edges.positive import DiagonalEdge, MatrixEdge
from vmpdsl.families.base import GAUSSIAN, Density, Message, State
from vmpdsl.families.gaussian import LOG_2PI
from vmpdsl.families.nested import product
from vmpdsl.fragments.base import Coupling, Itemized, Shrinkage, Shrinking, Target
from vmpdsl.fragments.gaussian_likelihood import GaussianLikelihood
from vmpdsl.fragments.ports import Kind, Port
from vmpdsl.fragments.registry import register


@register
class GaussianPrior(Itemized, Coupling, Shrinking):
    """The mean may be linear in other Gaussian variables, and the covariance may be learned."""

    name = "Normal"
    target = Target.NUMBERS
    family = GAUSSIAN
    ports = (Port("mean", Kind.MEAN), Port("variance", Kind.COVARIANCE))
    log_density = GaussianLikelihood.log_density
    example = "y_i ~ Normal(u_i @ [1, t], sigsq); u_i ~ Normal([m, 0.5], [s, 2]); m ~ Normal(1, 3)"

    def __init__(self, target: Linear, mean: Linear, variance: MatrixEdge) -> None:
        self.deviation, self.precision = replace(target, weights=target.weights - mean.weights), variance
        self._form_given = Latest(self._make_form)

    def _spread(self, q: State) -> Floats:
        """E (x - mean)(x - mean)ᵀ."""
        weights = self.deviation.weights
        return product(product(weights, self.deviation.joint.second_moment(q)), weights.swapaxes(0, 1))

    def _form(self, q: State) -> Floats:
        return self._form_given(*(q[node] for node in self.precision.nodes))

    def _make_form(self, *variances: Density) -> Floats:
        weights, q = self.deviation.weights, dict(zip(self.precision.nodes, variances, strict=True))
        return product(weights.swapaxes(0, 1), product(self.precision.mean(q), weights))

    def messages(self, node: str, q: State) -> Sequence[Message]:
        if node in self.precision.nodes:
            return self.precision.message(node, q, 0.5, -self._spread(q) / 2)
        return [self.deviation.joint.message(node, self._form(q), q)]

    def terms(self, q: State) -> Floats:
        squares = by_item(self._form(q) * self.deviation.joint.second_moment(q))
        return (self.precision.log(q) - self.precision.dimension * LOG_2PI - squares) / 2

    def bound(self, q: State) -> float:
        log_det = self.precision.log(q) - self.precision.dimension * LOG_2PI
        form, joint, count = self._form(q), self.deviation.joint, self.deviation.count
        squares = (
            count * np.vdot(form, joint.average(q)) if form.shape[-1] == 1 else (form * joint.second_moment(q)).sum()
        )
        return float(count * log_det.sum() / log_det.size - squares) / 2

    def coupling(self, q: State) -> tuple[Joint, Floats]:
        return self.deviation.joint, self._form(q)

    def shrinkages(self) -> list[Shrinkage]:
        joint, weights = self.deviation.joint, self.deviation.weights
        if not isinstance(self.precision, DiagonalEdge) or joint.size != len(weights) + 1:
            return []
        (edge,) = joint.edges.values()
        entries = edge.index[1:].reshape(len(weights), -1)
        return [Shrinkage(edge.node, entries[s.elements], s.node, s.index) for s in self.precision.diagonal.sources]
