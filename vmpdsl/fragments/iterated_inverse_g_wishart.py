"""The iterated inverse G-Wishart fragment (Maestrini and Wand, 2021, Algorithm 2).

The scale is the inverse of another inverse G-Wishart variable, as in `s ~ InvChiSq(1, 1 / a)`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.edges.positive import PositiveEdge
from vmpdsl.families.base import Density, Message, State
from vmpdsl.families.scalar import Natural, add
from vmpdsl.fragments.base import Pairing, Target
from vmpdsl.fragments.inverse_g_wishart_prior import INVERSE_CHI_SQUARED, InverseGWishart
from vmpdsl.fragments.ports import Kind, Port
from vmpdsl.fragments.registry import register


class IteratedInverseGWishart(InverseGWishart):
    def messages(self, node: str, q: State) -> Sequence[Message]:
        if node in self._scale.nodes:
            return self._scale.message(node, q, self._df / 2, -self._inverse.mean(q) / 2)
        return super().messages(node, q)


@register
class IteratedInverseChiSquared(IteratedInverseGWishart, Pairing):
    name = "InvChiSq"
    target = Target.NUMBERS
    ports = (Port("kappa", Kind.KNOWN), Port("lambda", Kind.SCALE))
    log_density = INVERSE_CHI_SQUARED
    example = "y_i ~ Normal(mu(t), sigsq_i); sigsq_i ~ InvChiSq(3, 2 / a); a ~ InvChiSq(2, 1)"

    def __init__(self, target: PositiveEdge, **ports: Any) -> None:
        super().__init__(target, **ports)
        scale: PositiveEdge = ports["lambda"]
        self._half_factor = scale.factor / 2
        one_to_one = len(scale.sources) == 1 and scale.sources[0].whole
        self.pair = (target.sources[0].node, scale.sources[0].node) if one_to_one else None

    def solve(self, q: State, to_target: Sequence[Natural], to_auxiliary: Sequence[Natural]) -> dict[str, Density]:
        """With g = E(1/x) and h = E(1/a): g = α / (β + c h) and h = γ / (δ + c g), a quadratic in g."""
        assert self.pair is not None
        target, auxiliary = (q[node] for node in self.pair)
        rest, prior = add(to_target, target.graph), add(to_auxiliary, auxiliary.graph)
        alpha, beta = self._exponent - rest.first - 1, -rest.second
        gamma, delta = self._df / 2 + auxiliary.power * (prior.first + 1), -prior.second
        c = self._half_factor
        linear = beta * delta + c * (gamma - alpha)
        above, below = 2 * alpha * delta, 2 * beta * c
        total = np.sqrt(linear * linear + above * below) + np.abs(linear)  # so that neither branch cancels
        g = np.divide(above, total)
        np.divide(total, below, out=g, where=linear <= 0)
        return {self.pair[0]: target.of(alpha, alpha / g), self.pair[1]: auxiliary.of(gamma, delta + c * g)}

    def absorbed(self, q: State) -> Floats:
        return self._scale.mean(q) * self._inverse.mean(q)


@register
class IteratedInverseWishart(IteratedInverseGWishart):
    name = "InvWishart"
    target = Target.MATRIX
    ports = (Port("df", Kind.KNOWN, single=True, above_dimension=True), Port("S", Kind.SCALE_MATRIX))
    example = "y_i ~ Normal(u_i @ [1, t], sigsq); u_i ~ Normal(0, Sigma); Sigma ~ HuangWand(2)"
