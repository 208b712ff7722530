"""p[1:G] ~ Dirichlet(a): the prior of the classes' shares."""

from collections.abc import Sequence

from vmpdsl.arrays import Floats
from vmpdsl.edges.statistics import Statistics
from vmpdsl.families.base import DIRICHLET, Message, State
from vmpdsl.families.classes import log_normalizer
from vmpdsl.fragments.base import Itemized, Target
from vmpdsl.fragments.ports import Kind, Port
from vmpdsl.fragments.registry import register


@register
class DirichletPrior(Itemized):
    name = "Dirichlet"
    target = Target.NUMBERS
    family = DIRICHLET
    wants_statistics = True
    ports = (Port("a", Kind.KNOWN),)
    example = "y_i ~ Normal(m[c_i], 1); c_i ~ Categorical(p); p[1:3] ~ Dirichlet([3, 2, 1]); m ~ Normal(0, 4)"

    def __init__(self, target: Statistics, a: Floats) -> None:
        self._p, self._a = target, a

    def messages(self, node: str, q: State) -> Sequence[Message]:
        return [self._p.message(q, self._a - 1, 0.0)]

    def terms(self, q: State) -> Floats:
        return log_normalizer(self._a) + ((self._a - 1) * self._p.expected(q)[0]).sum(axis=0)
