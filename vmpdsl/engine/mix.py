"""Parameter expansion along mixtures: rescale and rotate scores, and their functions inversely."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add

import numpy as np

from vmpdsl.arrays import Floats, Ints
from vmpdsl.compiler.products import Product
from vmpdsl.compiler.schedule import COEFFICIENTS, Node
from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.engine.mixing import Side, best_mix
from vmpdsl.engine.small import identity, inverse
from vmpdsl.families.base import State
from vmpdsl.fragments.base import Pairing, Pooling

_MOST_POOLS = 256  # past this many variances, they are held fixed during a mix
_FIXED = np.array([np.inf])  # the degrees of freedom of a variance that does not follow


def mixable(graph: BoundGraph, product: Product) -> list[tuple[list[int], Ints]]:
    """Sets of elements that can be mixed, each with its coefficients: (elements, entries) into (1, θ).

    Elements mix if they multiply the same factors and bases, and nothing else uses their coefficients.
    """
    layout, schedule = graph.layout, graph.schedule
    terms = [term for binding in graph.rows.bindings for term in schedule.terms(binding) if term.coefficient]
    uses = {
        ((t.coefficient.name, t.coefficient.element), t.score and (t.score.name, t.score.element))
        for t in terms
        if t.coefficient
    }
    weights = Counter(coefficient for coefficient, _ in uses)
    alike: dict[object, dict[int, Ints]] = {}
    for element in range(len(layout.positions[product.scores])):
        own = {n: x.coefficients[element] for n, x in enumerate(product.loadings) if element in x.coefficients}
        named = [(latent.name, latent.element) for latent in own.values() if latent]
        if named and len(named) == len(own) and all(weights[key] == 1 for key in named):
            shape = tuple(
                (n, layout.bases.get(key[0]), graph.rows.plates(key[0]), named.index(key))
                for n, key in zip(own, named, strict=True)
            )
            alike.setdefault(shape, {})[element] = np.concatenate(
                [layout.index[name][e].ravel() for name, e in dict.fromkeys(named)]
            )
    return [(list(found), np.array(list(found.values()))) for found in alike.values()]


class Pools:
    """Which variance each of some Gaussian entries follows. Pool 0 is for those that follow none."""

    def __init__(self, graph: BoundGraph, node: Node, entries: Ints, shape: tuple[int, int]) -> None:
        """`entries` are (elements, items), or (elements, 1) for scores, whose items are their units."""
        self.variances: list[tuple[str, Ints, Pairing | None]] = []
        self.codes, self.count = np.zeros(shape, dtype=np.intp), 1
        followed: dict[str, Ints] = {}
        for place in graph.priors(node):
            if isinstance(prior := graph.fragments[place], Pooling):
                for pool in prior.pools():
                    index = followed.setdefault(pool.node, np.full(shape, -1))
                    if pool.gaussian != node.name:
                        continue
                    if node.is_scores:
                        for position, copies in zip(pool.entries[:, 0], pool.index, strict=True):
                            if position in entries:
                                index[entries[:, 0] == position] = copies
                    else:
                        table = np.full(graph.layout.size + 1, -1)
                        table[pool.entries] = pool.index
                        np.maximum(index, table[entries], out=index)
        for name, index in followed.items():
            places, codes = np.unique(index[index >= 0], return_inverse=True)
            if 0 < len(places) <= _MOST_POOLS - self.count:
                pairs = (f for f in graph.fragments if isinstance(f, Pairing) and f.pair and f.pair[0] == name)
                self.variances.append((name, places, next(pairs, None)))
                self.codes[index >= 0] = self.count + codes
                self.count += len(places)

    @cached_property
    def members(self) -> Floats:
        """Indicators of (pools, elements, items)."""
        return (self.codes == np.arange(self.count)[:, None, None]).astype(float)

    def side(self, precision: Floats, second: Floats, gradient: Floats, q: State) -> Side:
        """From each entry's prior precision (elements, items), and E x xᵀ (elements, elements, items)."""
        length, flat = len(precision), second.reshape(-1, second.shape[-1])
        squares = (precision * self.members) @ flat.T
        return Side.of(squares.reshape(self.count, length, length, length), self.dof(q), gradient)

    def dof(self, q: State) -> Floats:
        """How firmly each variance resists following its entries."""
        own = [
            (2 * q[name].shape - (pair.absorbed(q) if pair else 0)).take(places)
            for name, places, pair in self.variances
        ]
        return np.concatenate([_FIXED, *own])


@dataclass(frozen=True, eq=False)
class Scores:
    """Some elements of a score variable, in any graph of the same model."""

    node: str
    depth: int
    positions: Ints

    def prior_terms(self, graph: BoundGraph, q: State) -> tuple[Floats, Floats, Floats]:
        """In each unit their prior precisions and E ζζᵀ, and over all units the priors' gradient in a mix."""
        node, scores, positions = graph.nodes[self.node], q[self.node], self.positions
        stiffness, force = scores.pull(graph.messages(node, q, graph.priors(node)), self.depth, positions)
        return (
            np.einsum("llu->lu", stiffness),
            scores.second[self.depth][positions[:, None], positions],
            force[:, positions].sum(axis=-1).T,
        )

    def sums(self, graph: BoundGraph, q: State) -> tuple[Floats, Floats, int]:
        """The same summed over the units, with the priors' variances held fixed; and the number of units."""
        node, scores = graph.nodes[self.node], q[self.node]
        messages = graph.messages(node, q, graph.priors(node))
        is_shared = all(m.index is None and m.matrix.shape[-1] == 1 for m in messages)
        if len(scores.levels) == 1 and is_shared:
            own, total = (self.positions[:, None], self.positions), scores.summed[0]
            form = reduce(add, (m.matrix[..., 0] for m in messages))
            return form[own].diagonal()[:, None, None] * total[own], (total @ form)[own], scores.levels[0].count
        precision, moments, gradient = self.prior_terms(graph, q)
        squares = precision @ moments.reshape(-1, moments.shape[-1]).T
        return squares.reshape((len(precision),) * 3), gradient, moments.shape[-1]

    def unmixed(self, q: State, mix: Floats) -> State:
        back, log_det = inverse(mix)
        return {**q, self.node: q[self.node].mixed(self.depth, self.positions, back, -log_det)}


class Mix:
    def __init__(self, graph: BoundGraph, scores: str, elements: list[int], index: Ints) -> None:
        self._graph, self._index, self._count = graph, index, graph.rows.copies(scores).count
        node, positions = graph.schedule.node_of[scores], graph.layout.positions[scores][elements]
        self.scores = Scores(node.name, graph.layout.depth[scores], positions)
        self._score_pools = Pools(graph, node, positions[:, None], (len(elements), self._count))
        self._function_pools = Pools(graph, graph.nodes[COEFFICIENTS], index, (len(index), index.shape[1]))
        self._is_far = True

    def __call__(self, q: State) -> State:
        if self._score_pools.count == 1:
            q, mix = self.given_sums(q, *self.scores.sums(self._graph, q))
        else:
            side = self._score_pools.side(*self.scores.prior_terms(self._graph, q), q)
            q, mix = self._of_functions(q, side, self._count)
        return self.scores.unmixed(q, mix)

    def given_sums(self, q: State, squares: Floats, gradient: Floats, units: int) -> tuple[State, Floats]:
        """From `Scores.sums`: the q in which the functions alone have undergone the best mix, and that mix."""
        return self._of_functions(q, Side.of(squares[None], _FIXED, gradient), units)

    def _of_functions(self, q: State, score_side: Side, units: int) -> tuple[State, Floats]:
        graph, index, coefficients, shared = self._graph, self._index, q[COEFFICIENTS], self._graph.nodes[COEFFICIENTS]
        precision, second = coefficients.total(graph.messages(shared, q, graph.priors(shared))), coefficients.second
        gradient = second[index].reshape(len(index), -1) @ precision[index].reshape(len(index), -1).T
        function_side = self._function_pools.side(
            precision.diagonal()[index], second[index[:, None], index], gradient, q
        )
        mix, self._is_far = best_mix(score_side, function_side, units - index.shape[1], self._is_far)
        change = identity(len(second)).copy()
        change[index[:, None], index] = mix.T[..., None]
        return {**q, COEFFICIENTS: coefficients.mapped(change[1:], index.shape[1] * inverse(mix)[1])}, mix
