"""Which learned variance each Gaussian entry has as its prior, so that a step can let that variance follow."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from vmpdsl.arrays import Floats, Ints
from vmpdsl.binding.graph import FactorGraph
from vmpdsl.compiler.schedule import Node
from vmpdsl.families.base import State
from vmpdsl.fragments.base import Pairing, Shrinking

_MOST = 256  # a step's work grows with their number. Past this they are held still, which only shortens the step


class Variances:
    """`codes[element, item]` numbers an entry's variance. Number 0 is for the entries whose variance is held still."""

    def __init__(self, graph: FactorGraph, node: Node, entries: Ints, shape: tuple[int, int]) -> None:
        """`entries` are (elements, items) in (1, θ). For scores they are (elements, 1), and items are units."""
        self.learned: list[tuple[str, Ints, Pairing | None]] = []  # each node, with which of its numbers are used
        self.codes, self.count = np.zeros(shape, dtype=np.intp), 1
        priors = [f for n, f in graph.fragments.items() if n in node.factors and isinstance(f, Shrinking)]
        used: dict[str, Ints] = {}
        for own in (own for prior in priors for own in prior.shrinkages()):
            if own.gaussian != node.name:
                continue
            table = np.full((max(entries.max(), own.entries.max()) + 1, shape[1] if node.is_scores else 1), -1)
            table[own.entries[:, 0] if node.is_scores else (own.entries, 0)] = own.index
            index = used.setdefault(own.variance, np.full(shape, -1))
            np.maximum(index, table[entries].reshape(shape), out=index)
        for name, index in used.items():
            numbers, codes = np.unique(index[index >= 0], return_inverse=True)
            if 0 < len(numbers) <= _MOST - self.count:
                pairs = (f for f in graph.fragments.values() if isinstance(f, Pairing) and f.pair and f.pair[0] == name)
                self.learned.append((name, numbers, next(pairs, None)))
                self.codes[index >= 0] = self.count + codes
                self.count += len(numbers)

    @cached_property
    def members(self) -> Floats:
        """Indicators, (variances, elements, items)."""
        return (self.codes == np.arange(self.count)[:, None, None]).astype(float)

    def dof(self, q: State) -> Floats:
        """How firmly each variance resists its entries: its degrees of freedom, less what its auxiliary gives up."""
        own = [
            (2 * q[name].shape - (pair.absorbed(q) if pair else 0)).take(index) for name, index, pair in self.learned
        ]
        return np.concatenate([[np.inf], *own])
