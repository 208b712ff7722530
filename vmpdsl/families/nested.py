"""One Gaussian q for all the scores within each outermost unit.

Units form a tree (subjects, their visits, ...). A unit's *path* is the vector of a 1, its
ancestors' scores and its own. No factor joins two branches, so levels are eliminated from the
leaves up, in time linear in the number of units.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vmpdsl.arrays import Floats, Ints
from vmpdsl.families.base import Improper, Movable
from vmpdsl.families.gaussian import LOG_2PI, Form
from vmpdsl.grouping import Grouping


@dataclass(frozen=True, eq=False)
class Level:
    """The units at one depth. Their own scores are `start:stop` of the path."""

    start: int
    stop: int
    parents: Grouping

    @property
    def count(self) -> int:
        return len(self.parents.codes)


def eliminate(matrix: Floats, positions: range) -> float:
    """Sweep `positions` out of a stack of symmetric matrices, in place; returns Σ log det.

    With B the swept block and A the rest, B becomes -B⁻¹, the cross terms become the
    regression coefficients B⁻¹ C, and A becomes the Schur complement.
    """
    log_det = 0.0
    for position in positions:
        pivot = matrix[position, position].copy()
        if not pivot.min() > 0:
            raise Improper
        log_det += float(np.log(pivot).sum())
        column = matrix[position].copy()
        row = column / pivot
        for n in range(len(matrix)):
            if n != position:
                matrix[n] -= column[n] * row
        matrix[position] = matrix[:, position] = row
        matrix[position, position] = -1 / pivot
    return log_det


def product(left: Floats, right: Floats) -> Floats:
    """The matrix product of two stacks."""
    result: Floats = np.einsum("ab...,bc...->ac...", left, right)
    return result


@dataclass(frozen=True, eq=False)
class NestedGaussian(Movable):
    levels: tuple[Level, ...]
    second: tuple[Floats, ...]  # for each level, E path pathᵀ of each unit
    entropy: float

    def total(self, messages: Sequence[Form]) -> list[Floats]:
        """The sum of the messages, as one form in each unit's path, level by level."""
        forms = [np.zeros((level.stop, level.stop, level.count)) for level in self.levels]
        for form in messages:
            if form.index is None:
                forms[form.level] += form.matrix
            else:
                np.add.at(forms[form.level], np.ix_(form.index, form.index), form.matrix)
        return forms

    def updated(self, messages: Sequence[Form]) -> NestedGaussian:
        forms, entropy = self.total(messages), 0.0
        for depth, level in reversed(list(enumerate(self.levels))):
            log_det = eliminate(forms[depth], range(level.start, level.stop))
            entropy += (level.count * (level.stop - level.start) * (LOG_2PI + 1) - log_det) / 2
            if depth:
                forms[depth - 1] += level.parents.sum(forms[depth][: level.start, : level.start])

        above = np.ones((1, 1, 1))
        for level, swept in zip(self.levels, forms, strict=True):
            split = level.start
            above = level.parents.spread(above)
            slope = -swept[:split, split:]
            cross = product(above, slope)
            swept[split:, split:] = product(cross.swapaxes(0, 1), slope) - swept[split:, split:]
            swept[:split, :split] = above
            swept[:split, split:] = cross
            swept[split:, :split] = cross.swapaxes(0, 1)
            above = swept
        return NestedGaussian(self.levels, tuple(forms), entropy)

    def natural(self) -> list[Form]:
        forms = []
        for depth, (level, second) in enumerate(zip(self.levels, self.second, strict=True)):
            # The inverse of E path pathᵀ, less its ancestors' own, is the form of own | ancestors.
            inverse = second.copy()
            eliminate(inverse, range(level.start))
            ancestors = inverse[: level.start, : level.start].copy()
            eliminate(inverse, range(level.start, level.stop))
            inverse[: level.start, : level.start] -= ancestors
            forms.append(Form(-inverse, None, depth))
        return forms

    def expect(self, message: Form) -> float:
        second = self.second[message.level]
        if message.index is not None:
            second = second[np.ix_(message.index, message.index)]
        return -float((message.matrix * second).sum()) / 2

    def pull(self, messages: Sequence[Form], depth: int, positions: Ints) -> tuple[Floats, Floats]:
        """How messages resist a change of some scores, in each unit at their depth.

        With the messages as exp(-vᵀ M v / 2): M between those scores, and their rows of E M v vᵀ.
        """
        forms, stop = self.total(messages), self.levels[depth].stop
        stiffness: Floats = np.zeros(1)
        force: Floats = np.zeros(1)
        for below in range(len(self.levels) - 1, depth - 1, -1):
            rows = forms[below][positions]
            stiffness, force = stiffness + rows[:, positions], force + product(rows, self.second[below][:, :stop])
            if below > depth:
                stiffness, force = (self.levels[below].parents.sum(part) for part in (stiffness, force))
        return stiffness, force

    def centred_near(self, other: NestedGaussian, step: float) -> NestedGaussian:
        """This q with its means moved part of the way to another's."""
        moved = []
        for own, others in zip(self.second, other.second, strict=True):
            shift = step * (others[0] - own[0])
            moved.append(own + shift[:, None] * (own[0] + shift) + own[0, :, None] * shift)
        return NestedGaussian(self.levels, tuple(moved), self.entropy)

    def mapped(self, depth: int, change: Callable[[Floats, Grouping], Floats], log_jacobian: float) -> NestedGaussian:
        """The q after an affine change of the scores at one depth.

        `change` maps the rows of a stack of paths, given each path's unit at that depth.
        """
        second = list(self.second)
        count = self.levels[depth].count
        units = Grouping(np.arange(count), count)
        for below in range(depth, len(self.levels)):
            if below > depth:
                units = units.at(self.levels[below].parents.codes)
            second[below] = change(change(second[below], units).swapaxes(0, 1), units)
        return NestedGaussian(self.levels, tuple(second), self.entropy + count * log_jacobian)

    # The coordinates are each level's own rows of the Cholesky factor of `second`.

    @cached_property
    def roots(self) -> list[Floats]:
        """Each path as a lower triangular matrix times (1, independent standard normal innovations)."""
        roots = []
        for level, second in zip(self.levels, self.second, strict=True):
            root = np.zeros_like(second)
            root[:, 0] = second[0]
            for n in range(1, level.stop):
                column = second[n:, n] - np.einsum("ak...,k...->a...", root[n:, :n], root[n, :n])
                root[n:, n] = column / np.sqrt(np.maximum(column[0], 1e-16 * second[n, n]))
            roots.append(root)
        return roots

    @property
    def _roots(self) -> list[Floats]:
        return [root[level.start :] for level, root in zip(self.levels, self.roots, strict=True)]

    def _split(self, step: Floats) -> list[Floats]:
        parts = np.split(step, np.cumsum([root.size for root in self._roots])[:-1])
        return [part.reshape(root.shape) for part, root in zip(parts, self._roots, strict=True)]

    def coordinates(self) -> Floats:
        return np.concatenate([root.ravel() for root in self._roots])

    def whiten(self, step: Floats) -> Floats:
        whitened = step.copy()
        for level, root, part in zip(self.levels, self._roots, self._split(whitened), strict=True):
            own = root[:, level.start :]
            for n in range(len(own)):
                part[n] = (part[n] - np.einsum("k...,ka...->a...", own[n, :n], part[:n])) / own[n, n]
        return whitened

    def moved(self, step: Floats) -> NestedGaussian:
        above, second, entropy = np.ones((1, 1, 1)), [], 0.0
        for level, own, part in zip(self.levels, self._roots, self._split(step), strict=True):
            root = np.zeros((level.stop, level.stop, level.count))
            root[: level.start, : level.start], root[level.start :] = level.parents.spread(above), own + part
            diagonal = np.einsum("aau->au", root)[level.start :]
            entropy += diagonal.size * (LOG_2PI + 1) / 2 + float(np.log(np.abs(diagonal)).sum())
            second.append(product(above := root, root.swapaxes(0, 1)))
        return NestedGaussian(self.levels, tuple(second), entropy)
