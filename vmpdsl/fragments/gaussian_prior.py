"""x ~ Normal(mean, variance) for a latent x: the Gaussian prior fragment (Wand, 2017, §4.1.1)."""

from collections.abc import Sequence

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.edges.gaussian import Deviation
from vmpdsl.edges.positive import MatrixEdge
from vmpdsl.families.base import GAUSSIAN, Message, State
from vmpdsl.families.gaussian import LOG_2PI
from vmpdsl.families.nested import product
from vmpdsl.fragments.base import Fragment, Target
from vmpdsl.fragments.ports import Kind, Port
from vmpdsl.fragments.registry import register


@register
class GaussianPrior(Fragment):
    """The mean may be linear in other Gaussian variables, and the covariance may be learned."""

    name = "Normal"
    target = Target.NUMBERS
    family = GAUSSIAN
    ports = (Port("mean", Kind.MEAN), Port("variance", Kind.COVARIANCE))
    example = "y_i ~ Normal(u_i @ [1, t], sigsq); u_i ~ Normal([m, 0.5], [s, 2]); m ~ Normal(1, 3)"

    def __init__(self, target: Deviation, variance: MatrixEdge) -> None:
        self.deviation, self.precision = target, variance

    def _spread(self, q: State) -> Floats:
        """E (x - mean)(x - mean)ᵀ."""
        weights = self.deviation.weights
        return product(product(weights, self.deviation.joint.second(q)), weights.swapaxes(0, 1))

    def _form(self, q: State) -> Floats:
        weights = self.deviation.weights
        return product(weights.swapaxes(0, 1), product(self.precision.mean(q), weights))

    def messages(self, node: str, q: State) -> Sequence[Message]:
        if node in self.precision.nodes:
            return self.precision.message(node, q, 0.5, -self._spread(q) / 2)
        return [self.deviation.joint.message(node, self._form(q), q)]

    def bound(self, q: State) -> float:
        log_det = self.precision.log(q) - self.precision.dimension * LOG_2PI
        squares = np.einsum("ab...,ab...->...", self._form(q), self.deviation.joint.second(q))
        return float(self.deviation.count * (log_det - squares).mean()) / 2
