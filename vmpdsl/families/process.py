"""The q of the processes in one predictor: functions e_i(t), e_ij(t), ... of which each unit has its own.

A process is not made independent of the rest. Write x for a cell's other columns' coefficients (those of its mean
curve plus scores times functions, and then any outer process), and e for the process's own. Then

    q(e | x) = N(m − A x, H⁻¹).

If the likelihood's quadratic has the blocks G_ee, G_ex and l_e, and the prior's precision is Q, the best such q has

    H = G_ee + Q,        A = H⁻¹ G_ex,        m = −H⁻¹ l_e,

summed over a unit's cells. That is the exact conditional, so the other nodes see generalized least squares. Only
the columns that differ between one unit's cells, as a visit's scores do within a subject, are taken at their means.

Processes are eliminated from the innermost outward. The innermost one's H is banded, and the others' are dense.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
from scipy import sparse

from vmpdsl.arrays import Floats, Ints, Mask
from vmpdsl.families.banded import Banded, Dense, Inverses, Matrices, inverse_products, solved_by_kind
from vmpdsl.families.base import PROCESS, Density
from vmpdsl.families.gaussian import LOG_2PI
from vmpdsl.grouping import Grouping


@dataclass(frozen=True, eq=False)
class Nesting:
    """How the processes lie in a predictor. A cell's vector is (c, the outermost process, ..., the innermost)."""

    entry: Ints  # as in `Design`
    starts: Ints  # of each process in that vector, and then its length
    units: tuple[Grouping, ...]  # for each process, each cell's copy
    lagging: tuple[Mask, ...]  # for each process, the columns of c that differ between one copy's cells
    widths: tuple[int, ...]  # of each process's band

    def own(self, depth: int) -> slice:
        return slice(*self.starts[depth : depth + 2])

    def band_entries(self, depth: int) -> Ints:
        """The statistics that make a process's G_ee, in the layout of `Banded`."""
        own = self.own(depth)
        columns = np.arange(own.start, own.stop)[:, None]
        rows = columns + np.arange(self.widths[depth])
        return np.where(rows < own.stop, self.entry[rows.clip(max=own.stop), columns], self.entry[-1, -1] + 1)


@dataclass(frozen=True, eq=False)
class DataForm:
    """From the likelihood: its statistics, (entries, cells), each cell's times its scale."""

    nesting: Nesting
    statistics: Floats
    scale: Floats
    means: Floats | None  # of c: (cells, columns)
    alike: Grouping | None = None  # cells whose G is the same

    def __mul__(self, weight: float) -> DataForm:
        return replace(self, scale=self.scale * weight)


@dataclass(frozen=True, eq=False)
class PriorForm:
    """From a prior: the band of Q, for each of `count` units or one for all."""

    depth: int
    count: int
    precision: Floats

    def __mul__(self, weight: float) -> PriorForm:
        return replace(self, precision=self.precision * weight)


class Reduced(NamedTuple):
    """xᵀ matrix x + 2 linearᵀx + constant in each cell. Cells of one kind have one matrix."""

    kinds: Grouping
    matrix: Floats
    linear: Floats
    constant: Floats


class _Split(NamedTuple):
    """A quadratic in (x, e)."""

    rest: Reduced
    own: Matrices  # G_ee
    cross: Floats  # G_ex
    linear: Floats  # l_e


@dataclass(frozen=True, eq=False)
class Conditional:
    """q(e | x) for one process. Units of one kind share A and H."""

    kinds: Grouping
    offsets: Floats  # m: (units, size)
    slopes: Floats | None  # A: (kinds, size, the length of x). None where there are no data
    covariance: Inverses  # H⁻¹
    prior: Floats  # as in `PriorForm`

    def slopes_at(self, kinds: Ints, columns: int) -> Floats:
        if self.slopes is None or len(self.slopes) == 1:
            shape = len(kinds), self.offsets.shape[1], columns if self.slopes is None else self.slopes.shape[2]
            return np.broadcast_to(np.zeros(shape[1:]) if self.slopes is None else self.slopes, shape)
        return self.slopes if np.array_equal(kinds, np.arange(len(self.slopes))) else self.slopes[kinds]


@dataclass(frozen=True, eq=False)
class Processes(Density):
    family = PROCESS

    levels: tuple[Conditional, ...] = ()
    data: DataForm | None = None  # the message that it is the optimum for
    reduced: Reduced | None = None  # and what `reduce` makes of that message
    entropy: float = 0.0

    def updated(self, messages: Sequence[DataForm | PriorForm]) -> Processes:
        priors, data = _priors(messages), _total([form for form in messages if isinstance(form, DataForm)])
        if data is None:
            return _with_entropy([_from_prior(prior) for prior in priors], None, None)
        is_shared = len(data.scale) == 1 and all(len(prior.precision) == 1 for prior in priors)
        cells, units = _kinds(data.nesting, data.alike if is_shared else None)
        levels: dict[int, Conditional] = {}

        def best(depth: int, split: _Split) -> Conditional:
            return levels.setdefault(depth, _optimum(split, data, priors[depth], units[depth]))

        reduced = _eliminate(data, cells, best, is_optimal=True)
        return _with_entropy([levels[depth] for depth in range(len(priors))], data, reduced)

    def entropies(self) -> list[Floats]:
        return [
            (own.offsets.shape[1] * (LOG_2PI + 1) + own.covariance.log_det[own.kinds.codes]) / 2 for own in self.levels
        ]

    def natural(self) -> list[DataForm | PriorForm]:
        priors = [PriorForm(depth, len(own.offsets), own.prior) for depth, own in enumerate(self.levels)]
        return [*priors, *([self.data] if self.data else [])]

    def expect(self, message: DataForm | PriorForm) -> float:
        raise TypeError("a process's expectations depend on the other nodes, and come from its predictor")

    def means(self, nesting: Nesting, curves: Floats) -> Floats:
        """Of each cell's whole vector, from those of c. E e = m − A E x."""
        for level, units in zip(self.levels, nesting.units, strict=True):
            own = level.offsets[units.codes]
            if level.slopes is not None:
                own -= by_kind(level.slopes, level.kinds.at(units.codes), curves)
            curves = np.hstack([curves, own])
        return curves

    def centred_near(self, other: Processes, step: float) -> Processes:
        """This q with its means moved part of the way to another's, where c is as its own message had it."""
        if self.data is None or self.data.means is None:
            return self
        nesting, levels = self.data.nesting, []
        moves = step * (other.means(nesting, self.data.means) - self.means(nesting, self.data.means))
        for depth, (level, units) in enumerate(zip(self.levels, nesting.units, strict=True)):
            assert level.slopes is not None
            offsets, outer = level.offsets.copy(), moves[:, : nesting.starts[depth]]
            offsets[units.codes] += moves[:, nesting.own(depth)] + by_kind(
                level.slopes, level.kinds.at(units.codes), outer
            )
            levels.append(replace(level, offsets=offsets))
        return replace(self, levels=tuple(levels), reduced=None)

    def reduce(self, form: DataForm) -> Reduced:
        """The likelihood's quadratic plus the priors', as one in c, with m − A x in the place of each process."""
        cells = Grouping.each(form.statistics.shape[1])
        if self.data is not None and self.reduced is not None and form.statistics is self.data.statistics:
            if np.array_equal(form.scale, self.data.scale):
                return self.reduced
            cells = self.reduced.kinds if len(form.scale) == 1 else cells
        return _eliminate(form, cells, lambda depth, _: self.levels[depth], is_optimal=False)

    def inverse_products(self, nesting: Nesting, vectors: list[Floats]) -> Floats:
        """Σ over units of uᵀ Cov(e | c) v, for each pair of k vectors. Each process has (units, size, k) of them."""
        total, vectors = np.zeros((vectors[0].shape[2],) * 2), [own.copy("K") for own in vectors[:-1]] + vectors[-1:]
        for depth, level in reversed(list(enumerate(self.levels))):
            own, units = vectors[depth], nesting.units[depth]
            total += inverse_products(level.covariance, level.kinds, own)
            seen = np.flatnonzero(units.sizes)
            for above in range(depth if level.slopes is not None else 0):
                slopes = level.slopes_at(np.arange(level.kinds.count), 0)[:, :, nesting.own(above)].mT
                parents = nesting.units[above].at(units.member[seen])
                for n in np.flatnonzero(own.any(axis=(0, 1))):
                    vectors[above][:, :, n] -= parents.sum(by_kind(slopes, level.kinds, own[:, :, n])[seen].T).T
        return total


def by_kind(matrices: Floats, kinds: Grouping, vectors: Floats) -> Floats:
    """Each item's vector, (items, columns), times the matrix of its kind."""
    if kinds.is_identity:
        return (matrices @ vectors[:, :, None])[:, :, 0]
    if kinds.count == 1:
        return vectors @ matrices[0].T
    product = np.zeros((len(vectors), matrices.shape[1]))
    for matrix, items in zip(matrices, kinds.items, strict=True):
        product[items] = vectors[items] @ matrix.T
    return product


def _priors(messages: Sequence[DataForm | PriorForm]) -> list[PriorForm]:
    found: dict[int, PriorForm] = {}
    for form in (form for form in messages if isinstance(form, PriorForm)):
        earlier = found.get(form.depth)
        found[form.depth] = replace(form, precision=form.precision + earlier.precision) if earlier else form
    return [found[depth] for depth in sorted(found)]


def _total(forms: Sequence[DataForm]) -> DataForm | None:
    if len(forms) < 2:
        return forms[0] if forms else None
    statistics = reduce(add, (form.statistics * form.scale for form in forms))
    return replace(forms[-1], statistics=statistics, scale=np.ones(1), alike=None)


def _kinds(nesting: Nesting, alike: Grouping | None) -> tuple[Grouping, list[Grouping]]:
    """Units are of one kind if their cells are, and cells if their units are too. A sum of random tags tells."""
    if alike is None:
        return Grouping.each(len(nesting.units[0].codes)), [Grouping.each(units.count) for units in nesting.units]
    cells, kinds = alike, []
    for units in reversed(nesting.units):
        tags, sums = np.random.default_rng(0).integers(2**63, size=cells.count), np.zeros(units.count, dtype=np.int64)
        np.add.at(sums, units.codes, tags[cells.codes])
        distinct, codes = np.unique(sums, return_inverse=True)
        kinds.append(Grouping(codes, len(distinct)))
        cells = Grouping.crossing([cells, kinds[-1].at(units.codes)], len(cells.codes))
    return cells, kinds[::-1]


def _with_entropy(levels: Sequence[Conditional], data: DataForm | None, reduced: Reduced | None) -> Processes:
    twice = sum(own.offsets.size * (LOG_2PI + 1) + own.kinds.sizes @ own.covariance.log_det for own in levels)
    return Processes(tuple(levels), data, reduced, float(twice) / 2)


def _from_prior(prior: PriorForm) -> Conditional:
    count, size, _ = prior.precision.shape
    kinds = Grouping.each(count) if count > 1 else Grouping(np.zeros(prior.count, dtype=np.intp), 1)
    return Conditional(kinds, np.zeros((prior.count, size)), None, Banded(prior.precision).inverse(), prior.precision)


def _optimum(split: _Split, data: DataForm, prior: PriorForm, kinds: Grouping) -> Conditional:
    """H, A and m, as above."""
    cells, units, lagging = split.rest.kinds, data.nesting.units[prior.depth], data.nesting.lagging[prior.depth]
    own, cross, linear = split.own, split.cross, split.linear
    if lagging.any():
        assert data.means is not None
        linear = linear + by_kind(cross[:, :, : len(lagging)], cells, data.means * lagging)
        cross = cross * np.append(~lagging, np.ones(cross.shape[2] - len(lagging)))
    if not (cells.is_identity and units.is_identity):
        of_units = kinds.codes[units.codes]
        counts = sparse.csr_array((1 / kinds.sizes[of_units], (of_units, cells.codes)), (kinds.count, cells.count))
        summed, cross = (
            (counts @ x.reshape(len(x), -1)).reshape(kinds.count, *x.shape[1:]) for x in (own.values, cross)
        )
        own = replace(own, values=summed)
    covariance = own.plus(Banded(prior.precision)).inverse()
    offsets = -solved_by_kind(covariance, kinds, units.sum(linear.T).T[:, :, None])[:, :, 0]
    return Conditional(kinds, offsets, covariance.times(cross), covariance, prior.precision)


def _eliminate(
    form: DataForm, cells: Grouping, conditional: Callable[[int, _Split], Conditional], is_optimal: bool
) -> Reduced:
    nesting, depth = form.nesting, len(form.nesting.units) - 1
    split = _innermost(form, cells)
    while True:
        reduced = _substituted(split, conditional(depth, split), nesting.units[depth], is_optimal)
        if (depth := depth - 1) < 0:
            return reduced
        x, e, matrix = slice(nesting.starts[depth]), nesting.own(depth), reduced.matrix
        rest = Reduced(cells, matrix[:, x, x], reduced.linear[:, x], reduced.constant)
        split = _Split(rest, Dense(matrix[:, e, e]), matrix[:, e, x], reduced.linear[:, e])


def _innermost(form: DataForm, cells: Grouping) -> _Split:
    nesting, depth = form.nesting, len(form.nesting.units) - 1
    x, e, entry = slice(nesting.starts[depth]), nesting.own(depth), nesting.entry
    padded = np.zeros((cells.count, len(form.statistics) + 1))
    padded[:, :-1] = (form.statistics[:, cells.member] * form.scale).T
    last = (form.statistics[entry[-1, 0] :] * form.scale).T
    rest = Reduced(cells, padded.take(entry[x, x], axis=1), last[:, x], last[:, -1])
    return _Split(
        rest, Banded(padded.take(nesting.band_entries(depth), axis=1)), padded.take(entry[e, x], 1), last[:, e]
    )


def _substituted(split: _Split, level: Conditional, units: Grouping, is_optimal: bool) -> Reduced:
    """With e = m − A x, and with S = G_ee + Q / (the unit's number of cells):

        matrix = G_xx − G_xe A − Aᵀ G_ex + Aᵀ S A        linear = l_x + G_xe m − Aᵀ(l_e + S m)

    At the optimum for a unit that is one cell, S A = G_ex and S m = −l_e.
    """
    rest, own, cross, linear = split
    cells, offsets = rest.kinds, level.offsets[units.codes]
    members = units.codes[cells.member]
    slopes = level.slopes_at(level.kinds.codes[members], cross.shape[2])
    moved = rest.linear + by_kind(cross.mT, cells, offsets)
    if is_optimal and units.sizes.max() == 1:
        return Reduced(cells, rest.matrix - cross.mT @ slopes, moved, rest.constant + np.vecdot(linear, offsets))
    prior = level.prior if len(level.prior) == 1 else level.prior[members]
    own = own.plus(Banded(prior / units.sizes[members, None, None]))
    half = slopes.mT @ (own.times(slopes) / 2 - cross)
    if isinstance(own, Dense):
        left = linear + by_kind(own.values, cells, offsets)
    else:
        left = linear + Banded(own.values[cells.codes]).times(offsets[:, :, None])[:, :, 0]
    constant = rest.constant + np.vecdot(linear + left, offsets)
    return Reduced(cells, rest.matrix + half + half.mT, moved - by_kind(slopes.mT, cells, left), constant)
