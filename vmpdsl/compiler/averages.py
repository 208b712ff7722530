"""Sorts the terms of a density that have no exact expectation into parts, by how each is averaged."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import sympy as sp

from vmpdsl.compiler.convert import to_numpy
from vmpdsl.compiler.functions import gate_of, smoothed
from vmpdsl.compiler.separate import degree
from vmpdsl.fragments.parts import Part, Predictors

ETA, MEAN, VARIANCE = sp.Dummy(real=True), sp.Dummy(real=True), sp.Dummy(positive=True)  # the predictor's
_LEAST_VARIANCE = sp.Float(1e-300)


def parts_of(expr: sp.Expr, knowns: Sequence[sp.Symbol], points: Mapping[sp.Symbol, str]) -> Iterator[Part]:
    """`points` stand for latent numbers, each with its port. A part's terms need the same rows and points."""
    sums: dict[tuple[sp.Expr, tuple[sp.Symbol, ...], Predictors], sp.Expr] = {}
    for term in sp.Add.make_args(expr):
        gate = gate_of(term)[0]
        for takes, own in _by_average(term):
            if own != 0:
                key = gate, tuple(point for point in points if own.has(point)), takes
                sums[key] = sums.get(key, 0) + own
    for (gate, used, takes), own in sums.items():
        arguments, found = {
            Predictors.NOT: ([], [own]),
            Predictors.AT_NODES: ([ETA], [own, own.diff(ETA)]),
            Predictors.BY_MOMENTS: ([MEAN, VARIANCE], [own, own.diff(MEAN), -2 * own.diff(VARIANCE)]),
        }[takes]
        function = to_numpy([*arguments, *knowns, *used], [*found, *map(own.diff, used)])
        yield Part(
            function, takes, tuple(map(points.__getitem__, used)), None if gate == 1 else to_numpy(knowns, [gate])
        )


def _by_average(term: sp.Expr) -> Iterator[tuple[Predictors, sp.Expr]]:
    """Corners and quadratics have closed forms."""
    corners, rest = smoothed(term, ETA, MEAN, VARIANCE + _LEAST_VARIANCE)
    yield Predictors.BY_MOMENTS, corners
    if not rest.has(ETA):
        yield Predictors.NOT, rest
    elif degree(rest, ETA) <= 2:
        yield Predictors.BY_MOMENTS, (rest + rest.diff(ETA, 2) * VARIANCE / 2).subs(ETA, MEAN)
    else:
        yield Predictors.AT_NODES, rest
