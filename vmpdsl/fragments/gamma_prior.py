"""x ~ Gamma(a, b), by shape and rate: a prior for a precision, a rate or a shape."""

from collections.abc import Sequence

from scipy import special

from vmpdsl.arrays import Floats
from vmpdsl.edges.positive import PositiveEdge
from vmpdsl.families.base import GAMMA, Message, State
from vmpdsl.fragments.base import Itemized, Target
from vmpdsl.fragments.ports import Kind, Port
from vmpdsl.fragments.registry import register


@register
class GammaPrior(Itemized):
    name = "Gamma"
    target = Target.NUMBERS
    family = GAMMA
    ports = (Port("a", Kind.KNOWN), Port("b", Kind.SCALE))
    log_density = "a * log(b) - lgamma(a) + (a - 1) * log(x) - b * x"
    example = "y_i ~ Normal(m, 1 / tau_i); tau_i ~ Gamma(3, b); b ~ Gamma(2, 1); m ~ Normal(0, 4)"

    def __init__(self, target: PositiveEdge, a: Floats, b: PositiveEdge) -> None:
        self._x, self._shape, self._rate = target, a, b

    def messages(self, node: str, q: State) -> Sequence[Message]:
        if node in self._rate.nodes:
            return self._rate.message(node, q, self._shape, -self._x.mean(q))
        return self._x.message(node, q, self._shape - 1, -self._rate.mean(q))

    def terms(self, q: State) -> Floats:
        x, shape, rate = self._x, self._shape, self._rate
        logs = shape * rate.log(q) - special.gammaln(shape) + (shape - 1) * x.log(q)
        return (logs - rate.mean(q) * x.mean(q)).sum(axis=0)
