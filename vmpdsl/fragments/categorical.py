"""c_i ~ Categorical(p): each unit's latent class.

Like every fragment, it is written for units whose classes are given. binding/mixture.py averages over those.
"""

from collections.abc import Sequence

import numpy as np

from vmpdsl.arrays import Floats, Ints
from vmpdsl.edges.statistics import Statistics
from vmpdsl.families.base import CATEGORICAL, Message, State
from vmpdsl.fragments.base import Itemized, Target
from vmpdsl.fragments.ports import Kind, Port
from vmpdsl.fragments.registry import register


@register
class Categorical(Itemized):
    name = "Categorical"
    target = Target.CLASS
    family = CATEGORICAL
    ports = (Port("p", Kind.SHARES),)
    example = "y_i ~ Normal(mu[c_i](t) + zeta_i @ psi(t), s[c_i]); c_i ~ Categorical(p); p[1:2] ~ Dirichlet(1)"

    def __init__(self, target: Ints, p: Statistics | Floats) -> None:
        self._p, count = p, p.shape[0]
        self._indicators = 1.0 * (target == np.arange(count)[:, None])

    def messages(self, node: str, q: State) -> Sequence[Message]:
        assert isinstance(self._p, Statistics)
        return [self._p.message(q, self._indicators, 0.0)]

    def terms(self, q: State) -> Floats:
        logs = self._p.expected(q)[0] if isinstance(self._p, Statistics) else np.log(self._p)
        return (self._indicators * logs).sum(axis=0)
