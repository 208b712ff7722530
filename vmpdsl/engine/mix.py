"""Parameter expansion along mixtures: rescale and rotate scores, and their functions inversely."""

from __future__ import annotations

from collections import Counter

import numpy as np

from vmpdsl.arrays import Floats, Ints
from vmpdsl.compiler.products import Product
from vmpdsl.compiler.schedule import COEFFICIENTS, Node
from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.engine.mixing import Side, best_mix
from vmpdsl.families.base import State
from vmpdsl.fragments.base import Pairing, Pooling
from vmpdsl.grouping import Grouping

_MOST_POOLS = 256  # past this many variances, they are held fixed during a mix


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


class _Pools:
    """Which variance each of some Gaussian entries follows. Pool 0 is for those that follow none."""

    def __init__(self, graph: BoundGraph, node: Node, entries: Ints, shape: tuple[int, int]) -> None:
        """`entries` are (elements, items), or (elements, 1) for scores, whose items are their units."""
        self._variances: list[tuple[str, Ints, Pairing | None]] = []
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
                self._variances.append((name, places, next(pairs, None)))
                self.codes[index >= 0] = self.count + codes
                self.count += len(places)

    def side(self, precision: Floats, second: Floats, gradient: Floats, q: State) -> Side:
        """From each entry's prior precision (elements, items), and E x xᵀ (elements, elements, items)."""
        length, flat = len(precision), second.reshape(-1, second.shape[-1])
        if self.count == 1:
            squares = precision @ flat.T
        else:
            squares = (precision * (self.codes == np.arange(self.count)[:, None, None])) @ flat.T
        dof = [np.array([np.inf])]
        for name, places, pair in self._variances:
            dof.append((2 * q[name].shape - (pair.absorbed(q) if pair else 0)).take(places))
        return Side.of(squares.reshape(self.count, length, length, length), np.concatenate(dof), gradient)


class Mix:
    def __init__(self, graph: BoundGraph, scores: str, elements: list[int], index: Ints) -> None:
        self._graph, self._index = graph, index
        self._node, self._depth = graph.schedule.node_of[scores], graph.layout.depth[scores]
        self._positions, self._count = graph.layout.positions[scores][elements], graph.rows.copies(scores).count
        self._score_pools = _Pools(graph, self._node, self._positions[:, None], (len(elements), self._count))
        self._function_pools = _Pools(graph, graph.nodes[COEFFICIENTS], index, (len(index), index.shape[1]))

    def __call__(self, q: State) -> State:
        graph, node, index, positions = self._graph, self._node, self._index, self._positions
        coefficients, scores, shared = q[COEFFICIENTS], q[node.name], graph.nodes[COEFFICIENTS]

        precision, second = coefficients.total(graph.messages(shared, q, graph.priors(shared))), coefficients.second
        flat = (len(index), -1)
        gradient = second[index].reshape(flat) @ precision[index].reshape(flat).T
        function_side = self._function_pools.side(
            precision.diagonal()[index], second[index[:, None], index], gradient, q
        )

        stiffness, force = scores.pull(graph.messages(node, q, graph.priors(node)), self._depth, positions)
        moments = scores.second[self._depth][positions[:, None], positions]
        score_side = self._score_pools.side(
            np.einsum("llu->lu", stiffness), moments, force[:, positions].sum(axis=-1).T, q
        )

        mix = best_mix(score_side, function_side, self._count - index.shape[1])
        inverse, log_det = np.linalg.inv(mix), float(np.linalg.slogdet(mix)[1])
        change = np.eye(len(second))
        change[index[:, None], index] = mix.T[..., None]

        def move(paths: Floats, units: Grouping) -> Floats:
            moved = paths.copy()
            moved[positions] = np.tensordot(inverse, paths[positions], 1)
            return moved

        return {
            **q,
            COEFFICIENTS: coefficients.mapped(change[1:], index.shape[1] * log_det),
            node.name: scores.mapped(self._depth, move, -log_det),
        }
