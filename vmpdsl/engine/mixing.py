"""The best invertible R for scores R⁻¹ζ and functions V R, a change that no likelihood sees.

Only the entropies and the priors depend on R. Each prior's variance is taken to follow, which
turns its quadratic term into a logarithm.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from vmpdsl.arrays import Floats

_NEWTON_STEPS = 4
_LONGEST_NEWTON = 24  # past this many scores, the L² × L² solve would outweigh a sweep


@dataclass(frozen=True, eq=False)
class Side:
    """What the priors charge for replacing the vector x with xᵀB, as a function of B.

    Pool p has the squares ρ = Σ_l b_lᵀ squares[p, l] b_l, b_l being column l, and costs
    log(1 + give × (ρ - rest)) / (2 give): ρ / 2 if its variance is fixed, and give is 0.
    """

    squares: Floats  # (pools, L, L, L)
    give: Floats
    rest: Floats
    linear: Floats  # (L, L), from prior means and correlations

    @staticmethod
    def of(squares: Floats, dof: Floats, gradient: Floats) -> Side:
        """`gradient` is the true one at B = I, and `dof` each pool's degrees of freedom."""
        columns = np.einsum("plml->pml", squares)
        rest = np.einsum("pll->p", columns)
        return Side(squares, 1 / np.maximum(dof, rest * (1 + 1e-12)), rest, gradient - columns.sum(axis=0))

    def after(self, change: Floats) -> Side:
        return replace(self, squares=change.T @ self.squares @ change, linear=change.T @ self.linear)

    @cached_property
    def _excess(self) -> Floats:
        excess: Floats = np.einsum("plll->p", self.squares) - self.rest
        return excess

    @cached_property
    def cost(self) -> float:
        follows = self.give > 0
        logs = np.log1p(self.give[follows] * self._excess[follows]) / self.give[follows]
        return float((logs.sum() + self._excess[~follows].sum()) / 2 + self.linear.trace())

    def derivatives(self) -> tuple[Floats, Floats]:
        """The gradient and Hessian in E, for B = exp(E), at zero."""
        weight, columns = 1 / (1 + self.give * self._excess), np.einsum("plml->pml", self.squares)
        identity, flat = np.eye(len(self.linear)), columns.reshape(len(weight), -1)
        gradient = (weight @ flat).reshape(identity.shape) + self.linear
        blocks = (weight @ self.squares.reshape(len(weight), -1)).reshape(self.squares.shape[1:])
        hessian = blocks.transpose(1, 0, 2)[..., None] * identity[:, None]
        hessian -= ((flat.T * (2 * weight**2 * self.give)) @ flat).reshape(hessian.shape)
        bend = gradient[:, None, None] * identity[:, :, None] / 2
        return gradient, hessian + bend + bend.transpose(2, 3, 0, 1)


@dataclass(frozen=True, eq=False)
class Problem:
    scores: Side
    functions: Side
    surplus: int  # the number of units, less each function's number of coefficients
    change: Floats  # R so far

    @cached_property
    def cost(self) -> float:
        return self.scores.cost + self.functions.cost + self.surplus * float(np.linalg.slogdet(self.change)[1])

    def after(self, change: Floats) -> Problem:
        return Problem(
            self.scores.after(np.linalg.inv(change).T), self.functions.after(change), self.surplus, self.change @ change
        )

    def newton(self) -> tuple[Floats, float, bool]:
        """A step in E, the gain that it promises, and whether the cost is convex here."""
        (down, down_hessian), (up, up_hessian) = self.scores.derivatives(), self.functions.derivatives()
        gradient = (up - down.T + self.surplus * np.eye(len(up))).ravel()
        curvatures, directions = np.linalg.eigh((up_hessian + down_hessian.transpose(1, 0, 3, 2)).reshape(up.size, -1))
        slopes = gradient @ directions
        steps = -slopes / np.maximum(np.abs(curvatures), np.maximum(2 * np.abs(slopes), 1e-4))
        return (directions @ steps).reshape(up.shape), float(-slopes @ steps) / 2, bool(curvatures[0] > -1e-4)

    def closed_form(self) -> Floats:
        """Whiten the scores, then rotate to make the penalty diagonal: the optimum if each function
        has one vague variance of its own. The n - 3 of that case is the `dof` below."""
        functions, length = self.functions, len(self.change)
        dof = self.surplus + np.einsum("plll->", functions.squares) / length
        root = _square_root(self.scores.squares.sum(axis=0).mean(axis=0) / max(dof, 1e-2))
        penalties = functions.squares[functions.give > 0].sum(axis=0)
        penalties = root @ penalties @ root
        sizes = np.einsum("lmm->l", penalties) + np.finfo(float).tiny
        rotation = np.linalg.eigh((penalties / sizes[:, None, None]).sum(axis=0))[1]

        # Of the equivalent orders and signs, keep the one nearest to no change.
        nearness, nearest = np.abs(rotation), np.empty_like(rotation)
        for _ in range(length):
            row, column = np.unravel_index(nearness.argmax(), nearness.shape)
            nearest[:, row] = rotation[:, column] * (1 if rotation[row, column] >= 0 else -1)
            nearness[row] = nearness[:, column] = -1
        change: Floats = root @ nearest
        return change


def _square_root(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    root: Floats = (vectors * np.sqrt(np.maximum(values, 1e-12 * values[-1]))) @ vectors.T
    return root


def best_mix(scores: Side, functions: Side, surplus: int) -> Floats:
    problem = Problem(scores, functions, surplus, np.eye(len(scores.linear)))
    if len(problem.change) > _LONGEST_NEWTON:
        return min(problem, problem.after(problem.closed_form()), key=lambda p: p.cost).change
    for iteration in range(_NEWTON_STEPS):
        step, gain, convex = problem.newton()
        if convex and gain < 1e-2:
            change: Floats = problem.change @ linalg.expm(step)
            return change
        if iteration == 0 and (jumped := problem.after(problem.closed_form())).cost < problem.cost - gain / 2:
            problem = jumped
            continue
        trials = (problem.after(linalg.expm(step / 3**halving)) for halving in range(4))
        if (better := next((trial for trial in trials if trial.cost < problem.cost), None)) is None:
            break
        problem = better
    return problem.change
