"""Parameter expansion by an invertible L × L matrix R: the scores become R⁻¹ζ and their functions ΨR.

No likelihood sees that change. With n units and P coefficients in each function, the ELBO falls by

    cost(R) = (n − P) log |R| + the scores' prior cost(R⁻ᵀ) + the functions' prior cost(R),

of which the first term is the change in the entropies. The move takes the R that makes this least. As is usual in
factor analysis it is called a rotation, though it rescales too.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import NamedTuple

import numpy as np

from vmpdsl.acceleration.small import eigh, exponential, identity, inverse
from vmpdsl.acceleration.variances import Variances
from vmpdsl.arrays import Floats, Ints
from vmpdsl.binding.graph import DataGraph, FactorGraph
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.compiler.terms import Product
from vmpdsl.families.base import State

_NEWTON_STEPS = 4  # the next sweep's rotation goes on from here, so more would be wasted
_LONGEST_NEWTON = 24  # past this L, the L² × L² solve would outweigh a sweep, and the closed form serves alone
_NEAR = 1e-2  # a gain in the ELBO below which one Newton step is as good as exact
_FLATTEST = 1e-4  # the least curvature that a step divides by
_TINY = float(np.finfo(float).tiny)


@dataclass(frozen=True, eq=False)
class PriorCost:
    """What the priors charge for replacing each vector x, of L entries, with Bᵀx.

    The entries that have variance v have the weighted squares ρ_v(B) = Σ_l b_lᵀ squares[v, l] b_l, where b_l is column
    l of B. If that variance is held still they cost ρ / 2. If it has ν degrees of freedom and follows them, they cost
    (ν / 2) log(1 + (ρ − ρ(I)) / ν). Prior means and correlations add tr(Bᵀ linear).
    """

    squares: Floats  # (variances, L, L, L); variance 0 is the one that is held still
    give: Floats  # 1 / ν
    rest: Floats  # ρ(I)
    linear: Floats

    @staticmethod
    def of(squares: Floats, dof: Floats, gradient: Floats) -> PriorCost:
        """`gradient` is the whole cost's at B = I, from which the linear part follows."""
        columns = squares.diagonal(0, 1, 3)
        rest = columns.trace(0, 1, 2)
        return PriorCost(squares, 1 / np.maximum(dof, rest * (1 + 1e-12)), rest, gradient - columns.sum(axis=0))

    @staticmethod
    def of_entries(variances: Variances, q: State, precision: Floats, moments: Floats, gradient: Floats) -> PriorCost:
        """From each entry's prior precision, (L, items), and each item's E x xᵀ, (L, L, items)."""
        squares = (precision * variances.members) @ moments.reshape(-1, moments.shape[-1]).T
        return PriorCost.of(squares.reshape(variances.count, *[len(precision)] * 3), variances.dof(q), gradient)

    def after(self, change: Floats) -> PriorCost:
        """The cost of any further change, once this one is made."""
        return PriorCost(change.T @ self.squares @ change, self.give, self.rest, change.T @ self.linear)

    def value(self) -> float:
        excess = self.squares.diagonal(0, 1, 3).trace(0, 1, 2) - self.rest
        logs = (np.log1p(self.give[1:] * excess[1:]) / self.give[1:]).sum() if len(excess) > 1 else 0.0
        return float((logs + excess[0]) / 2 + self.linear.trace())

    def derivatives(self) -> tuple[Floats, Floats]:
        """The gradient, (L, L), and the Hessian, (L, L, L, L), at B = I.

        With w = 1 / (1 + (ρ − rest) / ν) and g = ∇ρ / 2, they are Σ w g + linear, and Σ w ∇g − (2 w² / ν) g ⊗ g.
        """
        halves, unit = self.squares.diagonal(0, 1, 3), identity(len(self.linear))
        if len(halves) == 1:
            return halves[0] + self.linear, self.squares[0].transpose(1, 0, 2)[..., None] * unit[:, None]
        weights, flat = 1 / (1 + self.give * (halves.trace(0, 1, 2) - self.rest)), halves.reshape(len(halves), -1)
        blocks = (weights @ self.squares.reshape(len(weights), -1)).reshape(self.squares.shape[1:])
        hessian = blocks.transpose(1, 0, 2)[..., None] * unit[:, None]
        hessian -= ((flat.T * (2 * weights**2 * self.give)) @ flat).reshape(hessian.shape)
        return (weights @ flat).reshape(unit.shape) + self.linear, hessian


@dataclass(frozen=True, eq=False)
class _Candidate:
    """One R, with the costs of going on from it."""

    scores: PriorCost
    functions: PriorCost
    surplus: int  # n − P
    matrix: Floats
    log_det: float = 0.0

    @cached_property
    def cost(self) -> float:
        return self.scores.value() + self.functions.value() + self.surplus * self.log_det

    def times(self, change: Floats) -> _Candidate:
        back, log_det = inverse(change)
        costs = self.scores.after(back.T), self.functions.after(change)
        return _Candidate(*costs, self.surplus, self.matrix @ change, self.log_det + log_det)

    def newton(self) -> tuple[Floats, float, bool]:
        """A step E for the further change exp(E), the gain that it promises, and whether the cost is convex here.

        The functions see I + E + E² / 2 and the scores its inverse transpose, and log |exp E| = tr E. No direction
        moves by more than ½, and each goes downhill whatever the sign of its curvature.
        """
        (down, down_hessian), (up, up_hessian) = self.scores.derivatives(), self.functions.derivatives()
        unit = identity(len(up))
        bend = ((up + down.T)[:, None, None] * (unit[:, :, None] / 2)).reshape(up.size, -1)  # from E² / 2
        hessian = (up_hessian + down_hessian.transpose(1, 0, 3, 2)).reshape(up.size, -1) + bend + bend.T
        curvatures, directions = eigh(hessian)
        slopes = (up - down.T + self.surplus * unit).ravel() @ directions
        steps = slopes / np.maximum(np.abs(curvatures), np.maximum(2 * np.abs(slopes), _FLATTEST))
        return -(directions @ steps).reshape(up.shape), float(slopes @ steps) / 2, bool(curvatures[0] > -_FLATTEST)

    def closed_form(self) -> Floats:
        """The best further change if the scores are N(0, I) and each function has one vague variance of its own.

        It is S^½ Q, where S is the scores' sum of squares over n − 3, and Q makes the functions' penalty diagonal.
        """
        length = len(self.matrix)
        dof = self.surplus + float(self.functions.rest.sum()) / length  # n − 3, for that model
        values, vectors = eigh(self.scores.squares.sum(axis=(0, 1)) / (length * max(dof, 1e-2)))
        root = (vectors * np.sqrt(np.maximum(values, 1e-12 * values[-1]))) @ vectors.T
        penalties = root @ self.functions.squares[1:].sum(axis=0) @ root
        return root @ _nearest_identity(eigh(penalties.T @ (1 / (penalties.trace(0, 1, 2) + _TINY)))[1])


def _nearest_identity(orthogonal: Floats) -> Floats:
    """The same columns, in the order and with the signs that change least."""
    length, taken = len(orthogonal), set()
    order = [-1] * length
    for entry in np.abs(orthogonal).argsort(axis=None)[::-1].tolist():
        row, column = divmod(entry, length)
        if order[row] < 0 and column not in taken:
            order[row] = column
            taken.add(column)
    nearest = orthogonal.take(order, axis=1)
    return nearest * np.copysign(1, nearest.diagonal())


def best_rotation(scores: PriorCost, functions: PriorCost, surplus: int, is_far: bool) -> tuple[Floats, bool]:
    """R, and whether the closed form gained much. While it does, it is tried first, and is enough."""
    best = _Candidate(scores, functions, surplus, identity(len(scores.linear)))
    is_long = len(best.matrix) > _LONGEST_NEWTON
    if (is_far or is_long) and (jumped := best.times(best.closed_form())).cost < best.cost - _NEAR * (not is_long):
        return jumped.matrix, True
    has_jumped = False
    for iteration in range(0 if is_long else _NEWTON_STEPS):
        step, gain, is_convex = best.newton()
        if is_convex and gain < _NEAR:
            return best.matrix @ exponential(step), has_jumped
        if iteration == 0 and (jumped := best.times(best.closed_form())).cost < best.cost - gain / 2:
            best, has_jumped = jumped, True
            continue
        shorter = (best.times(exponential(step / 3**n)) for n in range(4))
        if (better := next((trial for trial in shorter if trial.cost < best.cost), None)) is None:
            break
        best = better
    return best.matrix, has_jumped


class ScoreSums(NamedTuple):
    """The scores' `PriorCost` with their variances held still, which partitions can add up."""

    squares: Floats
    gradient: Floats
    units: float

    @staticmethod
    def total(parts: Iterable[ScoreSums], weight: float = 1.0) -> ScoreSums:
        squares, gradient, units = (weight * reduce(add, own) for own in zip(*parts, strict=True))
        return ScoreSums(squares, gradient, units)


@dataclass(frozen=True)
class Scores:
    """Some elements of a score variable, in any graph of the same model."""

    node: str
    depth: int
    positions: tuple[int, ...]

    def prior_terms(self, graph: FactorGraph, q: State, weights: Floats | float = 1.0) -> tuple[Floats, Floats, Floats]:
        """Each unit's prior precisions and E ζζᵀ, and the gradient of all their prior costs."""
        scores, own = q[self.node], np.array(self.positions)
        stiffness, force = scores.pull(graph.prior_messages(graph.schedule.named[self.node], q), self.depth, own)
        moments = scores.second_moment[self.depth][own[:, None], own]
        return np.einsum("llu->lu", stiffness) * weights, moments, (force[:, own] * weights).sum(axis=-1).T

    def weighted_sums(self, graph: FactorGraph, q: State, weights: Floats) -> ScoreSums:
        precision, moments, gradient = self.prior_terms(graph, q, weights)
        squares = precision @ moments.reshape(-1, moments.shape[-1]).T
        return ScoreSums(squares.reshape((len(precision),) * 3), gradient, weights.sum())

    def sums(self, graph: FactorGraph, q: State) -> ScoreSums:
        scores, messages = q[self.node], graph.prior_messages(graph.schedule.named[self.node], q)
        if len(scores.levels) == 1 and all(m.index is None and m.matrix.shape[-1] == 1 for m in messages):
            # Every unit has the same prior, so the sum of E ζζᵀ is all that is needed.
            own, total = np.ix_(self.positions, self.positions), scores.summed[0]
            form = reduce(add, (message.matrix[..., 0] for message in messages))
            squares = form[own].diagonal()[:, None, None] * total[own]
            return ScoreSums(squares, (total @ form)[own], scores.levels[0].count)
        return self.weighted_sums(graph, q, np.ones(scores.levels[self.depth].count))

    def rotated(self, q: State, matrix: Floats) -> State:
        """With R⁻¹ζ in the place of ζ."""
        back, log_det = inverse(matrix)
        return {**q, self.node: q[self.node].transformed(self.depth, np.array(self.positions), back, -log_det)}


class Rotation:
    """The move, for one set of scores. `index` has their functions' coefficients: (L, P) in (1, θ)."""

    def __init__(self, graph: FactorGraph, scores: Scores, index: Ints) -> None:
        self._graph, self.scores, self._index, self._is_far = graph, scores, index, True
        self._of_functions = Variances(graph, graph.schedule.named[COEFFICIENTS], index, index.shape)
        self._units = graph.layout.levels[scores.node][scores.depth].count
        entries = np.array(scores.positions)[:, None]
        self._of_scores = Variances(graph, graph.schedule.named[scores.node], entries, (len(index), self._units))

    def __call__(self, q: State) -> State:
        if self._of_scores.count == 1:
            q, matrix = self.given_sums(q, self.scores.sums(self._graph, q))
        else:
            cost = PriorCost.of_entries(self._of_scores, q, *self.scores.prior_terms(self._graph, q))
            q, matrix = self._rotate_functions(q, cost, self._units)
        return self.scores.rotated(q, matrix)

    def given_sums(self, q: State, sums: ScoreSums) -> tuple[State, Floats]:
        """The q in which the functions alone have had the best rotation, and that R."""
        cost = PriorCost.of(sums.squares[None], np.array([np.inf]), sums.gradient)
        return self._rotate_functions(q, cost, round(sums.units))

    def _rotate_functions(self, q: State, scores: PriorCost, units: int) -> tuple[State, Floats]:
        index, coefficients = self._index, q[COEFFICIENTS]
        precision = coefficients.total(self._graph.prior_messages(self._graph.schedule.named[COEFFICIENTS], q))
        moments = coefficients.second_moment
        gradient = moments[index].reshape(len(index), -1) @ precision[index].reshape(len(index), -1).T
        own = precision.diagonal()[index], moments[index[:, None], index], gradient
        functions = PriorCost.of_entries(self._of_functions, q, *own)
        matrix, self._is_far = best_rotation(scores, functions, units - index.shape[1], self._is_far)
        return {**q, COEFFICIENTS: coefficients.rotated(index, matrix)}, matrix


def rotations(graph: FactorGraph, sample: DataGraph, product: Product) -> Iterator[Rotation]:
    """One for each set of a product's scores that can be rotated together. `sample` has rows of the same model.

    They can if they have the same multipliers, bases and plates, and nothing else uses their coefficients.
    """
    layout, schedule = sample.layout, sample.schedule
    terms = (term for binding in schedule.bindings for term in schedule.terms(binding))
    uses = {((t.coefficient.name, t.coefficient.element), t.score) for t in terms if t.coefficient}
    weights = Counter(coefficient for coefficient, _ in uses)
    alike: dict[object, dict[int, Ints]] = {}
    for element, position in enumerate(layout.positions[product.scores].tolist()):
        own = {n: x.coefficients[element] for n, x in enumerate(product.loadings) if element in x.coefficients}
        named = [(latent.name, latent.element) for latent in own.values() if latent]
        if named and len(named) == len(own) and all(weights[key] == 1 for key in named):
            shape = tuple(
                (n, layout.bases.get(key[0]), sample.rows.plates(key[0]), named.index(key))
                for n, key in zip(own, named, strict=True)
            )
            entries = [layout.index[name][n].ravel() for name, n in dict.fromkeys(named)]
            alike.setdefault(shape, {})[position] = np.concatenate(entries)
    for found in alike.values():
        scores = Scores(schedule.node_of[product.scores].name, layout.depth[product.scores], tuple(found))
        yield Rotation(graph, scores, np.array(list(found.values())))
