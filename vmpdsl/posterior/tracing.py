"""Trajectories at some times: the mean response or a derivative of it, with 95% limits."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from vmpdsl.arrays import Floats, Ints
from vmpdsl.bases.splines import SplineBasis
from vmpdsl.compiler.spec import TIME
from vmpdsl.fragments.likelihood import OBSERVED, SUPPORT, Likelihood
from vmpdsl.language.known import Known
from vmpdsl.posterior.coefficients import Z95
from vmpdsl.posterior.trajectories import Trajectories
from vmpdsl.posterior.variances.mixtures import averaged, limit

_CHUNK = 50_000  # points on curves, whose working arrays fit the cache
_STEP = 1e-4  # of the range, for a difference quotient: its bias and its rounding error are then both near 1e-8
_LINK_STEP = 1e-2  # of η's sd, for the slope of the response, which only a band needs


class _Design(NamedTuple):
    """The entries of c(t) that are not zero, and the offset. Each array is (curves or 1, times or 1)."""

    columns: list[Ints]
    heights: list[Floats]
    offset: Floats


def traced(
    own: Trajectories, times: Floats, derivative: int, width: float, response: type[Likelihood] | None
) -> Floats:
    """The value and its limits, (3, curves, times). `width` is the fitted range's. A linear `response` may be None."""
    found = np.empty((3, own.count, len(times)))
    step = max(1, _CHUNK // len(times))
    for chunk in (slice(start, start + step) for start in range(0, own.count, step)):
        some = own.take(chunk)
        designs = _designs(some, times[None], derivative, _STEP * width)
        if own.is_linear or response is None:
            found[:, chunk] = _summary(own.weights, *_moments(some, designs[derivative]))
        elif derivative == 0:
            found[:, chunk] = _responses(some, designs[0], response)
        else:
            found[:, chunk] = _slopes(some, designs, response, _STEP * width)
    return found


def _differences(values: Sequence[Any], step: Any) -> list[Any]:
    """A function and its first two derivatives, from its values at x − `step`, x and x + `step`."""
    before, at, after = values
    return [at, (after - before) / (2 * step), ((after - at) - (at - before)) / step**2]


def _known(known: Known, own: Trajectories, times: Floats, step: float) -> list[Any]:
    """An expression in the time and the covariates, and its first two derivatives in the time."""

    def at(t: Floats) -> Floats:
        return np.atleast_2d(known.evaluate(lambda x: t if x.name == TIME else own.covariates[x.name][:, None]))

    if TIME not in known.columns or str(known) == TIME:
        return [at(times), float(str(known) == TIME), 0.0]
    return _differences([at(times + side * step) for side in (-1, 0, 1)], step)


def _splines(axis: SplineBasis, g: Sequence[Any], derivative: int) -> tuple[Ints, list[Floats]]:
    """The columns that are not zero at g(t), and the derivatives of B(g(t)): B, g′ B′ and g″ B′ + g′² B″."""
    pieces, splines = axis.local_derivatives(g[0].ravel())
    numbers = axis.columns[:, pieces].reshape(-1, *g[0].shape)
    plain, slope, bend = (values.reshape(numbers.shape) for values in splines)
    return numbers, [plain, g[1] * slope, g[2] * slope + g[1] ** 2 * bend] if derivative else [plain]


def _flat(products: Any) -> Floats:
    return products.reshape(-1, *products.shape[2:])


def _designs(own: Trajectories, times: Floats, derivative: int, step: float) -> list[_Design]:
    """c(t) and each of its derivatives up to that one. A block is a product m(t) B(g(t)), with a B for each axis."""
    columns, heights, start = list[Ints](), [list[Floats]() for _ in range(derivative + 1)], 0
    for multiplier, basis, argument in own.blocks:
        places = np.zeros((1, 1, 1), dtype=np.intp)
        found = [np.reshape(m, (1, *np.shape(np.atleast_2d(m)))) for m in _known(multiplier, own, times, step)]
        for axis, known in zip(basis.axes, argument.axes, strict=True) if basis and argument else ():
            numbers, splines = _splines(axis, _known(known, own, times, step), derivative)
            places = _flat(places[:, None] * axis.size + numbers)
            found = [
                _flat(sum(math.comb(n, k) * found[k][:, None] * splines[n - k] for k in range(n + 1)))
                for n in range(derivative + 1)
            ]
        columns += list(start + places)
        for values, more in zip(heights, found, strict=False):
            values += list(more)
        start += 1 if basis is None else basis.size
    offsets = _known(own.offset, own, times, step)
    offsets[0] = offsets[0] + own.origins[:, None]
    return [_Design(columns, heights[n], offsets[n] + np.zeros(times.shape)) for n in range(derivative + 1)]


def _gathered(values: Floats, rows: Ints) -> Floats:
    """From (components, any, curves), each curve's at its rows: (components, curves, times or 1)."""
    if len(rows) == 1:
        return values[:, rows[0]].mT
    return values[:, rows, np.arange(len(rows))[:, None]]


def _means(own: Trajectories, design: _Design) -> Floats:
    """offset + cᵀ E v: (components, curves, times)."""
    means = np.zeros((len(own.weights), own.count, 1)) + design.offset
    for columns, heights in zip(design.columns, design.heights, strict=True):
        means += heights * _gathered(own.means, columns)
    return means


def _moments(own: Trajectories, design: _Design) -> tuple[Floats, Floats]:
    """Those means, and the variances cᵀ Cov(v) c."""
    means = _means(own, design)
    variances = np.zeros(means.shape)
    for a, (columns, heights) in enumerate(zip(design.columns, design.heights, strict=True)):
        for b in range(a + 1):
            products = heights * design.heights[b] * (1 if a == b else 2)
            variances += products * _gathered(own.covariances, own.entry[columns, design.columns[b]])
    return means, np.maximum(variances, 0)


def _summary(weights: Floats, means: Floats, variances: Floats) -> Floats:
    """The mean and the limits of a mixture of Gaussians, whose components are on the first axis."""
    sds = np.sqrt(variances)
    if len(weights) == 1:
        return np.array([means[0], means[0] - Z95 * sds[0], means[0] + Z95 * sds[0]])
    return np.array([averaged(weights, means), *(limit(weights, means, sds, side) for side in (-1, 1))])


def _by_row(own: Trajectories, method: Callable[..., Floats], *arrays: Floats) -> Floats:
    """A method of the response, which takes flat rows, at arrays of (any, curves, times)."""
    shape = arrays[0].shape
    ports = {
        name: values
        if name in (OBSERVED, SUPPORT) or len(values) == 1
        else np.broadcast_to(values[:, None], shape).ravel()
        for name, values in own.ports.items()
    }
    return method(*(array.ravel() for array in arrays), ports).reshape(shape)


def _responses(own: Trajectories, design: _Design, response: type[Likelihood]) -> Floats:
    """As `fitted` has them: E h(η), between h at η's limits."""
    means, variances = _moments(own, design)
    value = averaged(own.weights, _by_row(own, response.mean_response, means, variances))
    lower, upper = np.sort(_by_row(own, response.response, _summary(own.weights, means, variances)[1:]), axis=0)
    return np.array([np.clip(value, lower, upper), lower, upper])


def _slopes(own: Trajectories, designs: Sequence[_Design], response: type[Likelihood], step: float) -> Floats:
    """A derivative of E h(η(t)), with a band by the delta method. To first order, the two derivatives change by

    h″ η′ δη + h′ δη′        and        (h‴ η′² + h″ η″) δη + 2 h″ η′ δη′ + h′ δη″.
    """
    moments = [_moments(own, _mixed(designs, [1, move, move**2 / 2])) for move in (-step, 0, step)]
    values = _differences([_by_row(own, response.mean_response, *pair) for pair in moments], step)[len(designs) - 1]
    eta, variance = (averaged(own.weights, array) for array in moments[1])
    h1, h2, h3 = _link_slopes(own, response, eta, variance)
    slope, *bend = (averaged(own.weights, _means(own, design)) for design in designs[1:])
    weights = [h3 * slope**2 + h2 * bend[0], 2 * h2 * slope, h1] if bend else [h2 * slope, h1]
    return _summary(own.weights, values, _moments(own, _mixed(designs, weights))[1])


def _link_slopes(own: Trajectories, response: type[Likelihood], eta: Floats, variance: Floats) -> Iterator[Floats]:
    """h′, h″ and h‴, each averaged over η's posterior."""
    step = _LINK_STEP * np.sqrt(variance).clip(1e-150)
    h = [_by_row(own, response.mean_response, eta + n * step, variance) for n in range(-2, 3)]
    yield from _differences(h[1:4], step)[1:]
    yield (h[4] - 2 * h[3] + 2 * h[1] - h[0]) / (2 * step**3)


def _mixed(designs: Sequence[_Design], weights: Sequence[Any]) -> _Design:
    """Σ weight × design, over as many as there are designs."""
    pairs: list[tuple[Any, Any]] = list(zip(designs, weights, strict=False))
    heights: list[Any] = [sum(w * design.heights[n] for design, w in pairs) for n in range(len(designs[0].heights))]
    return _Design(designs[0].columns, heights, np.asarray(sum(w * design.offset for design, w in pairs)))
