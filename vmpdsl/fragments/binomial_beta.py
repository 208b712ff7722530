"""y ~ Binomial(n, p) and y ~ Bernoulli(p), for a p with a Beta prior."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from vmpdsl.arrays import Floats, Mask
from vmpdsl.edges.statistics import Statistics
from vmpdsl.families.base import Message, State
from vmpdsl.fragments.base import Itemized
from vmpdsl.fragments.binomial import Bernoulli, Binomial, log_choose
from vmpdsl.fragments.likelihood import KnownPorts, Observed, stats
from vmpdsl.fragments.ports import Kind, Port
from vmpdsl.fragments.registry import register


@register
class BinomialBeta(Observed, Itemized):
    name = "Binomial"
    ports: ClassVar[tuple[Port, ...]] = (Port("n", Kind.KNOWN), Port("p", Kind.PROBABILITY))
    support = Binomial.support
    exposure = "n"
    log_density = Binomial.log_density
    example = "y ~ Binomial(3, p); p ~ Beta(2, 3)"

    def __init__(self, target: Floats, p: Statistics, n: Floats | None = None) -> None:
        self._p, self._y, self._n = p, target, np.ones(1) if n is None else n[0]
        self._constant = log_choose(self._n, target)

    def messages(self, node: str, q: State) -> Sequence[Message]:
        return [self._p.message(q, self._y, self._n - self._y)]

    def terms(self, q: State) -> Floats:
        log, log_complement = self._p.expected(q)
        return self._constant + self._y * log[0] + (self._n - self._y) * log_complement[0]

    @classmethod
    def supports(cls, y: Floats, known: KnownPorts) -> Mask:
        return Binomial.supports(y, known)

    @classmethod
    def distribution(cls, eta: Floats, known: KnownPorts) -> Any:
        return stats().binom(known.get("n", 1), known["p"])

    @classmethod
    def response(cls, eta: Floats, known: KnownPorts) -> Floats:
        return known.get("n", 1) * known["p"]


@register
class BernoulliBeta(BinomialBeta):
    name = "Bernoulli"
    ports = (Port("p", Kind.PROBABILITY),)
    support = Bernoulli.support
    log_density = Bernoulli.log_density
    example = "y_i ~ Bernoulli(p_i); p_i ~ Beta(2, 3)"
