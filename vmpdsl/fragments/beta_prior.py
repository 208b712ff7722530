"""p ~ Beta(a, b): the prior of a probability."""

from collections.abc import Sequence

from scipy import special

from vmpdsl.arrays import Floats
from vmpdsl.edges.statistics import Statistics
from vmpdsl.families.base import BETA, Message, State
from vmpdsl.fragments.base import Itemized, Target
from vmpdsl.fragments.ports import Kind, Port
from vmpdsl.fragments.registry import register


@register
class BetaPrior(Itemized):
    name = "Beta"
    target = Target.NUMBERS
    family = BETA
    ports = (Port("a", Kind.KNOWN), Port("b", Kind.KNOWN))
    log_density = "(a - 1) * log(x) + (b - 1) * log(1 - x) + lgamma(a + b) - lgamma(a) - lgamma(b)"
    example = "y_i ~ Bernoulli(p_i); p_i ~ Beta(2, 3)"

    def __init__(self, target: Statistics, a: Floats, b: Floats) -> None:
        self._p, self._a, self._b = target, a, b

    def messages(self, node: str, q: State) -> Sequence[Message]:
        return [self._p.message(q, self._a - 1, self._b - 1)]

    def terms(self, q: State) -> Floats:
        log, log_complement = self._p.expected(q)
        return ((self._a - 1) * log + (self._b - 1) * log_complement - special.betaln(self._a, self._b)).sum(axis=0)
