"""One Gaussian q for all the scores within each outermost unit.

Units form a tree (subjects, their visits, ...). A unit's *path* is the vector of a 1, its
ancestors' scores and its own. No factor joins two branches, so levels are eliminated from the
leaves up, in time linear in the number of units.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vmpdsl.arrays import Floats, Ints
from vmpdsl.families.base import GAUSSIAN, Improper, Movable
from vmpdsl.families.gaussian import LOG_2PI, Form
from vmpdsl.families.packed import congruent, pack, pairs, triangle, unpack
from vmpdsl.grouping import Grouping

_MANY, _FACTORS, _SAFE = 10_000, 12, 1e-25  # for `_sum_of_logs`: twelve such numbers multiply within a float


@dataclass(frozen=True, eq=False)
class Level:
    """The units at one depth. Their own scores are `start:stop` of the path."""

    start: int
    stop: int
    parents: Grouping

    @property
    def count(self) -> int:
        return len(self.parents.codes)


@dataclass(frozen=True, eq=False)
class PathForm:
    """A Form in the whole of each unit's path, packed."""

    packed: Floats
    level: int
    index = None

    @property
    def matrix(self) -> Floats:
        return unpack(self.packed)

    def __mul__(self, weight: float) -> PathForm:
        return PathForm(self.packed * weight, self.level)


Forms = Sequence[Form | PathForm]


def _condition(form: Floats, level: Level) -> Floats:
    """Integrates a level's own scores out of packed forms, last first and in position; returns their variances.

    Each score's row becomes its regression on what comes before it in the path, and then its variance
    about that. The rows above are left as the form in the ancestors.
    """
    rows = triangle(level.stop).rows
    variances = np.empty((level.stop - level.start, level.count))
    for position in range(level.stop - 1, level.start - 1, -1):
        row, variance = form[rows[position]], variances[position - level.start]
        np.divide(-1, row[-1], out=variance)
        slopes = row[:-1] * variance
        for above in range(1, position):  # the constant, in row 0, matters to no q
            form[rows[above]] += slopes[above] * row[: above + 1]
        row[:-1] = slopes
        np.negative(variance, out=row[-1])
    return np.negative(variances, out=variances)


def _sum_of_logs(values: Floats) -> float:
    """A log costs many products, so a long array is multiplied down first, where that cannot overflow."""
    flat = values.ravel()
    if len(flat) < _MANY or not _SAFE < flat.min() <= flat.max() < 1 / _SAFE:
        return float(np.log(flat).sum())
    cut = len(flat) - len(flat) % _FACTORS
    return float(np.log(flat[:cut].reshape(_FACTORS, -1).prod(axis=0)).sum() + np.log(flat[cut:]).sum())


def _accumulate(regressions: Floats, level: Level) -> None:
    """Turns the rows that `_condition` left into second moments, given those of the ancestors above them."""
    own = triangle(level.stop)
    for position in range(level.start, level.stop):
        row = regressions[own.rows[position]]
        if position == 1:
            row[1] += row[0] * row[0]
            continue
        cross = np.einsum("abu,bu->au", regressions.take(own.position[:position, :position], axis=0), row[:-1])
        row[-1] += np.einsum("au,au->u", cross, row[:-1])
        row[:-1] = cross


def product(left: Floats, right: Floats) -> Floats:
    """The matrix product of two stacks."""
    result: Floats = np.einsum("ab...,bc...->ac...", left, right)
    return result


def _solve_lower(lower: Floats, right: Floats) -> Floats:
    """Forward substitution in two stacks, over the second."""
    for n in range(len(lower)):
        right[n] = (right[n] - np.einsum("k...,ka...->a...", lower[n, :n], right[:n])) / lower[n, n]
    return right


@dataclass(frozen=True, eq=False)
class NestedGaussian(Movable):
    family = GAUSSIAN
    saved_as = ("packed", "entropy")  # the levels are those of whichever graph selects from it

    levels: tuple[Level, ...] = ()
    packed: tuple[Floats, ...] = ()  # for each level, E path pathᵀ of each unit
    entropy: float = 0.0

    @staticmethod
    def of(levels: tuple[Level, ...], second: Sequence[Floats], entropy: float) -> NestedGaussian:
        return NestedGaussian(levels, tuple(map(pack, second)), entropy)

    @cached_property
    def second_moment(self) -> tuple[Floats, ...]:
        """`packed` as whole matrices."""
        return tuple(map(unpack, self.packed))

    @cached_property
    def summed(self) -> tuple[Floats, ...]:
        """`second_moment`, summed over each level's units."""
        return tuple(unpack(packed.sum(axis=-1)) for packed in self.packed)

    def entropies(self) -> list[Floats]:
        sds = (np.einsum("aau->au", root)[level.start :] for level, root in zip(self.levels, self.roots, strict=True))
        return [((LOG_2PI + 1) / 2 + np.log(own)).sum(axis=0) for own in sds]

    def total(self, messages: Forms) -> list[Floats]:
        """The sum of the messages, as one form in each unit's path, level by level."""
        return [unpack(form) for form in self._packed_total(messages)]

    def _packed_total(self, messages: Forms) -> list[Floats]:
        forms = []
        for depth, level in enumerate(self.levels):
            own = [form for form in messages if form.level == depth]
            whole = [f.packed if isinstance(f, PathForm) else pack(f.matrix) for f in own if f.index is None]
            total = np.empty((pairs(level.stop), level.count))
            first, second, *_ = *whole, np.zeros(1), np.zeros(1)
            np.add(first, second, out=total)
            for packed in whole[2:]:
                total += packed
            for form in own:
                if form.index is not None:
                    total[pack(triangle(level.stop).position[form.index[:, None], form.index])] += pack(form.matrix)
            forms.append(total)
        return forms

    def updated(self, messages: Forms) -> NestedGaussian:
        forms, entropy = self._packed_total(messages), 0.0
        with np.errstate(all="ignore"):
            for depth, level in reversed(list(enumerate(self.levels))):
                variances = _condition(forms[depth], level)
                entropy += (variances.size * (LOG_2PI + 1) + _sum_of_logs(variances)) / 2
                if depth:
                    forms[depth - 1] += level.parents.sum(forms[depth][: pairs(level.start)])
        if not math.isfinite(entropy):  # a variance is not positive
            raise Improper
        for depth, (level, form) in enumerate(zip(self.levels, forms, strict=True)):
            form[: pairs(level.start)] = level.parents.spread(forms[depth - 1]) if depth else 1
            _accumulate(form, level)
        return NestedGaussian(self.levels, tuple(forms), entropy)

    def natural(self) -> list[Form]:
        """Each level's innovations, as functions of its path, are independent standard normals."""
        forms = []
        for depth, (level, root) in enumerate(zip(self.levels, self.roots, strict=True)):
            innovations = _solve_lower(root, np.eye(level.stop)[..., None] + np.zeros(level.count))[level.start :]
            forms.append(Form(product(innovations.swapaxes(0, 1), innovations), None, depth))
        return forms

    def expect(self, message: Form | PathForm) -> float:
        second = self.second_moment[message.level]
        if message.index is not None:
            second = second[np.ix_(message.index, message.index)]
        return -float((message.matrix * second).sum()) / 2

    def pull(self, messages: Forms, depth: int, positions: Ints) -> tuple[Floats, Floats]:
        """How messages resist a change of some scores, in each unit at their depth.

        With the messages as exp(-vᵀ M v / 2): M between those scores, and their rows of E M v vᵀ.
        """
        forms, stop = self.total(messages), self.levels[depth].stop
        stiffness: Floats = np.zeros(1)
        force: Floats = np.zeros(1)
        for below in range(len(self.levels) - 1, depth - 1, -1):
            rows = forms[below][positions]
            stiffness, force = (
                stiffness + rows[:, positions],
                force + product(rows, self.second_moment[below][:, :stop]),
            )
            if below > depth:
                stiffness, force = (self.levels[below].parents.sum(part) for part in (stiffness, force))
        return stiffness, force

    def select(self, units: Sequence[Ints], levels: tuple[Level, ...]) -> NestedGaussian:
        """Some units of each level. The entropy stays the whole's, as no part counts it."""
        return NestedGaussian(levels, tuple(own[:, n] for own, n in zip(self.packed, units, strict=True)), self.entropy)

    def centred_near(self, other: NestedGaussian, step: float) -> NestedGaussian:
        """This q with its means moved part of the way to another's."""
        moved = []
        for own, others in zip(self.second_moment, other.second_moment, strict=True):
            shift = step * (others[0] - own[0])
            moved.append(own + shift[:, None] * (own[0] + shift) + own[0, :, None] * shift)
        return NestedGaussian.of(self.levels, moved, self.entropy)

    def mapped(self, depth: int, change: Callable[[Floats, Grouping], Floats], log_jacobian: float) -> NestedGaussian:
        """The q after an affine change of the scores at one depth.

        `change` maps the rows of a stack of paths, given each path's unit at that depth.
        """
        second = list(self.second_moment)
        count = self.levels[depth].count
        units = Grouping.each(count)
        for below in range(depth, len(self.levels)):
            if below > depth:
                units = units.at(self.levels[below].parents.codes)
            second[below] = change(change(second[below], units).swapaxes(0, 1), units)
        return NestedGaussian.of(self.levels, second, self.entropy + count * log_jacobian)

    def transformed(self, depth: int, positions: Ints, matrix: Floats, log_jacobian: float) -> NestedGaussian:
        """The q after some scores at one depth are multiplied by a matrix."""
        packed = list(self.packed)
        for below in range(depth, len(self.levels)):
            change = np.eye(self.levels[below].stop)
            change[positions[:, None], positions] = matrix
            packed[below] = congruent(change, packed[below])
        return NestedGaussian(self.levels, tuple(packed), self.entropy + self.levels[depth].count * log_jacobian)

    # The coordinates are each level's own rows of the Cholesky factor of `second_moment`.

    @cached_property
    def roots(self) -> list[Floats]:
        """Each path as a lower triangular matrix times (1, independent standard normal innovations)."""
        roots = []
        for level, second in zip(self.levels, self.second_moment, strict=True):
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
            _solve_lower(root[:, level.start :], part)
        return whitened

    def moved(self, step: Floats) -> NestedGaussian:
        above, second, entropy = np.ones((1, 1, 1)), [], 0.0
        for level, own, part in zip(self.levels, self._roots, self._split(step), strict=True):
            root = np.zeros((level.stop, level.stop, level.count))
            root[: level.start, : level.start], root[level.start :] = level.parents.spread(above), own + part
            diagonal = np.einsum("aau->au", root)[level.start :]
            entropy += diagonal.size * (LOG_2PI + 1) / 2 + float(np.log(np.abs(diagonal)).sum())
            second.append(product(above := root, root.swapaxes(0, 1)))
        return NestedGaussian.of(self.levels, second, entropy)
