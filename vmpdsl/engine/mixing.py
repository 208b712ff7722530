"""The best invertible R for scores R⁻¹ζ and functions V R, a change that no likelihood sees.

Only the entropies and the priors depend on R. Each prior's variance is taken to follow, which
turns its quadratic term into a logarithm.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.engine.small import eigh, exponential, identity, inverse

_NEWTON_STEPS = 4
_LONGEST_NEWTON = 24  # past this many scores, the L² × L² solve would outweigh a sweep
_NEAR = 1e-2  # a gain in the bound below which one Newton step is as good as exact
_TINY = float(np.finfo(float).tiny)


@dataclass(frozen=True, eq=False)
class Side:
    """What the priors charge for replacing the vector x with xᵀB, as a function of B.

    Pool p has the squares ρ = Σ_l b_lᵀ squares[p, l] b_l, b_l being column l, and costs
    log(1 + give × (ρ - rest)) / (2 give). Pool 0 has a fixed variance: its give is 0, and it costs ρ / 2.
    """

    squares: Floats  # (pools, L, L, L)
    give: Floats
    rest: Floats
    linear: Floats  # (L, L), from prior means and correlations

    @staticmethod
    def of(squares: Floats, dof: Floats, gradient: Floats) -> Side:
        """`gradient` is the true one at B = I, and `dof` each pool's degrees of freedom."""
        columns = squares.diagonal(0, 1, 3)
        rest = columns.trace(0, 1, 2)
        return Side(squares, 1 / np.maximum(dof, rest * (1 + 1e-12)), rest, gradient - columns.sum(axis=0))

    def after(self, change: Floats) -> Side:
        return Side(change.T @ self.squares @ change, self.give, self.rest, change.T @ self.linear)

    def cost(self) -> float:
        excess = self.squares.diagonal(0, 1, 3).trace(0, 1, 2) - self.rest
        logs = (np.log1p(self.give[1:] * excess[1:]) / self.give[1:]).sum() if len(excess) > 1 else 0.0
        return float((logs + excess[0]) / 2 + self.linear.trace())

    def derivatives(self) -> tuple[Floats, Floats]:
        """The gradient and Hessian in B at I, the Hessian being (L, L, L, L)."""
        columns, unit = self.squares.diagonal(0, 1, 3), identity(len(self.linear))
        if len(columns) == 1:
            return columns[0] + self.linear, self.squares[0].transpose(1, 0, 2)[..., None] * unit[:, None]
        weight, flat = 1 / (1 + self.give * (columns.trace(0, 1, 2) - self.rest)), columns.reshape(len(columns), -1)
        blocks = (weight @ self.squares.reshape(len(weight), -1)).reshape(self.squares.shape[1:])
        hessian = blocks.transpose(1, 0, 2)[..., None] * unit[:, None]
        hessian -= ((flat.T * (2 * weight**2 * self.give)) @ flat).reshape(hessian.shape)
        return (weight @ flat).reshape(unit.shape) + self.linear, hessian


@dataclass(frozen=True, eq=False)
class Problem:
    scores: Side
    functions: Side
    surplus: int  # the number of units, less each function's number of coefficients
    change: Floats  # R so far
    log_det: float = 0.0

    @cached_property
    def cost(self) -> float:
        return self.scores.cost() + self.functions.cost() + self.surplus * self.log_det

    def after(self, change: Floats) -> Problem:
        back, log_det = inverse(change)
        sides = self.scores.after(back.T), self.functions.after(change)
        return Problem(*sides, self.surplus, self.change @ change, self.log_det + log_det)

    def newton(self) -> tuple[Floats, float, bool]:
        """A step in E for R = exp(E), the gain that it promises, and whether the cost is convex here."""
        (down, down_hessian), (up, up_hessian) = self.scores.derivatives(), self.functions.derivatives()
        unit = identity(len(up))
        bend = ((up + down.T)[:, None, None] * (unit[:, :, None] / 2)).reshape(up.size, -1)  # from exp's second order
        hessian = (up_hessian + down_hessian.transpose(1, 0, 3, 2)).reshape(up.size, -1) + bend + bend.T
        curvatures, directions = eigh(hessian)
        slopes = (up - down.T + self.surplus * unit).ravel() @ directions
        steps = slopes / np.maximum(np.abs(curvatures), np.maximum(2 * np.abs(slopes), 1e-4))
        return -(directions @ steps).reshape(up.shape), float(slopes @ steps) / 2, bool(curvatures[0] > -1e-4)

    def closed_form(self) -> Floats:
        """Whiten the scores, then rotate to make the penalty diagonal: the optimum if each function
        has one vague variance of its own. The n - 3 of that case is the `dof` below."""
        squares, length = self.functions.squares, len(self.change)
        dof = self.surplus + float(self.functions.rest.sum()) / length
        values, vectors = eigh(self.scores.squares.sum(axis=(0, 1)) / (length * max(dof, 1e-2)))
        root = (vectors * np.sqrt(np.maximum(values, 1e-12 * values[-1]))) @ vectors.T
        penalties = root @ squares[1:].sum(axis=0) @ root
        rotation = eigh(penalties.T @ (1 / (penalties.trace(0, 1, 2) + _TINY)))[1]

        # Of the equivalent orders and signs, keep the one nearest to no change.
        order, taken = [-1] * length, set()
        for entry in np.abs(rotation).argsort(axis=None)[::-1].tolist():
            row, column = divmod(entry, length)
            if order[row] < 0 and column not in taken:
                order[row] = column
                taken.add(column)
        nearest = rotation.take(order, axis=1)
        change: Floats = root @ (nearest * np.copysign(1, nearest.diagonal()))
        return change


def best_mix(scores: Side, functions: Side, surplus: int, is_far: bool) -> tuple[Floats, bool]:
    """R, and whether the closed form gained much. While it does, it is tried first, and is enough."""
    problem = Problem(scores, functions, surplus, identity(len(scores.linear)))
    is_long = len(problem.change) > _LONGEST_NEWTON
    if is_far or is_long:
        jumped = problem.after(problem.closed_form())
        if jumped.cost < problem.cost - (0 if is_long else _NEAR):
            return jumped.change, True
    has_jumped = False
    for iteration in range(0 if is_long else _NEWTON_STEPS):
        step, gain, convex = problem.newton()
        if convex and gain < _NEAR:
            return problem.change @ exponential(step), has_jumped
        if iteration == 0 and (jumped := problem.after(problem.closed_form())).cost < problem.cost - gain / 2:
            problem, has_jumped = jumped, True
            continue
        trials = (problem.after(exponential(step / 3**halving)) for halving in range(4))
        if (better := next((trial for trial in trials if trial.cost < problem.cost), None)) is None:
            break
        problem = better
    return problem.change, has_jumped
