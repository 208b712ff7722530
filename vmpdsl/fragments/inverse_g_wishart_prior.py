"""The inverse G-Wishart prior fragment (Maestrini and Wand, 2021, Algorithm 1).

With a diagonal graph it is `InvChiSq`, element by element; with a full one, `InvWishart`.
The edges attach the graph to each message.
"""

from collections.abc import Sequence

from vmpdsl.arrays import Floats, by_item
from vmpdsl.edges.positive import MatrixEdge, PositiveEdge
from vmpdsl.families.base import INVERSE_G_WISHART, Message, State
from vmpdsl.families.wishart import log_normalizer
from vmpdsl.fragments.base import Itemized, Target
from vmpdsl.fragments.ports import Kind, Port
from vmpdsl.fragments.registry import register

INVERSE_CHI_SQUARED = "kappa / 2 * log(lambda / 2) - lgamma(kappa / 2) - (kappa / 2 + 1) * log(x) - lambda / (2 * x)"


class InverseGWishart(Itemized):
    """The density ∝ |X|^(-(df + d + 1) / 2) exp(-tr(scale X⁻¹) / 2). The target's edge is to X⁻¹."""

    family = INVERSE_G_WISHART

    def __init__(self, target: PositiveEdge | MatrixEdge, **ports: Floats | PositiveEdge | MatrixEdge) -> None:
        df, scale = (ports[port.name] for port in self.ports)
        self._inverse, self._dimension = target, target.dimension
        self._scale: PositiveEdge | MatrixEdge = scale  # type: ignore[assignment]
        self._df: Floats = df if isinstance(target, PositiveEdge) else df[0]  # type: ignore[assignment, index]
        self._exponent = (self._df + self._dimension + 1) / 2
        self._constant = log_normalizer(self._df, 0 * self._df, self._dimension)

    def messages(self, node: str, q: State) -> Sequence[Message]:
        return self._inverse.message(node, q, self._exponent, -self._scale.mean(q) / 2)

    def terms(self, q: State) -> Floats:
        logs = self._constant + self._df / 2 * self._scale.log(q) + self._exponent * self._inverse.log(q)
        return by_item(logs) - by_item(self._scale.mean(q) * self._inverse.mean(q)) / 2


@register
class InverseChiSquaredPrior(InverseGWishart):
    name = "InvChiSq"
    target = Target.NUMBERS
    ports = (Port("kappa", Kind.KNOWN), Port("lambda", Kind.SCALE, latent=False))
    log_density = INVERSE_CHI_SQUARED
    example = "y_i ~ Normal(mu(t), sigsq_i); sigsq_i ~ InvChiSq(3, 2)"


@register
class InverseWishartPrior(InverseGWishart):
    name = "InvWishart"
    target = Target.MATRIX
    ports = (Port("df", Kind.KNOWN, single=True, above_dimension=True), Port("S", Kind.SCALE_MATRIX, latent=False))
    example = "y_i ~ Normal(u_i @ [1, t], sigsq); u_i ~ Normal(0, Sigma); Sigma ~ InvWishart(3, [[2, 1], [1, 2]])"
