"""Whether the data scatter about the fit as their response says, and if not, what to try.

A failure is reported if it is both *sure* and *large*. Sure: a right model would show it in one fit of a thousand.
Large: it matters to a 95% interval for a new value. With enough rows every model is surely wrong.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from vmpdsl.arrays import Floats, Ints
from vmpdsl.binding.graph import DataGraph
from vmpdsl.diagnostics import remedies
from vmpdsl.diagnostics.naming import rounded, times_text
from vmpdsl.diagnostics.residuals import Residuals

_CHANCE = 1e-3  # of a false alarm from one check. A fit has five for each column, so they stay under 1%
_PARTS = 5  # the fitted values, and the curves, are judged in fifths
_FEWEST = 50  # rows, so that a fifth has ten, and its mean is near enough to normal
_COVERED = 0.9  # noise is too wide if a 95% interval misses twice as often as it should
_UNEVEN = 2.0  # the ratio of two fifths' sds. The noisier one's 95% intervals then miss about thrice too often
_RARE, _TOO_OFTEN = 1e-3, 5  # tails are heavy if values this rare are five times as common: as for t with under 8 df
_ZEROS, _EXTRA_ZEROS = 2, 0.025  # too many are twice those expected, and alone fill a 95% interval's lower tail


def misfits(graph: DataGraph, own: Residuals) -> Iterator[str]:
    """Each failure brings on the later ones, as uneven noise does heavy tails, so those are then left unsaid."""
    if len(own.z) < _FEWEST:
        return
    parts = np.array_split(np.argsort(own.levels), _PARTS)
    fragment = graph.rows.bindings[own.factor].on_data
    zeros, wide = _too_many_zeros(graph, own, parts), _too_wide(own, parts)
    if zeros:
        yield f"{zeros} {remedies.for_zeros(fragment)}"
    if wide:
        yield f"{wide} {remedies.for_spread(fragment)}"
    if zeros or wide:
        return
    if uneven := _follows_the_level(own, parts):
        grows = _spread(own.z[parts[-1]]) > _spread(own.z[parts[0]])
        yield f"{uneven} {remedies.for_level(fragment, own.values, grows)}"
    elif differing := _differs_between_curves(own):
        yield f"{differing} {remedies.for_curves(fragment)}"
    elif heavy := _has_heavy_tails(graph, own):
        yield f"{heavy} {remedies.for_tails(fragment)}"


def _spread(z: Floats) -> float:
    """The sd, from E|z| = sd √(2/π), which a few outliers move far less than they do the mean square."""
    return float(np.abs(z).mean()) * math.sqrt(math.pi / 2)


def _when(graph: DataGraph, own: Residuals, rows: Ints) -> str:
    """A sentence on the times of some rows, if their middle half lies among under a quarter of all the rows."""
    if own.times is None:
        return ""
    ends = np.quantile(own.times[rows], [0.25, 0.75], method="nearest")
    is_among = (ends[0] <= own.times) & (own.times <= ends[1])
    return f" Half or more of them are {times_text(graph, ends)}." if is_among.mean() < 0.25 else ""


def _too_many_zeros(graph: DataGraph, own: Residuals, parts: list[Ints]) -> str | None:
    """In all the rows, or else in those above some fitted value. A count of rare zeros is at worst Poisson."""
    for first in range(_PARTS) if own.zero_chances.max() > 0 else ():
        rows = np.concatenate(parts[first:])
        zeros = rows[own.values[rows] == 0]
        seen, expected = len(zeros), own.zero_chances[rows].sum()
        is_large = seen > max(_ZEROS * expected, expected + _EXTRA_ZEROS * len(rows))
        if is_large and special.pdtrc(seen - 1, expected) < _CHANCE / _PARTS:
            where = f" where the fitted value is over {rounded(own.levels[rows[0]])}" * (first > 0)
            return (
                f"'{own.column}' has too many zeros: {seen / len(rows):.1%} of its values{where}, and the model"
                f" expects {expected / len(rows):.1%}.{_when(graph, own, zeros)}"
            )
    return None


def _too_wide(own: Residuals, parts: list[Ints]) -> str | None:
    """Overdispersion. For n standard normals, `_spread` has mean 1 and variance (π/2 − 1) / n."""
    spread, error = _spread(own.z), math.sqrt((math.pi / 2 - 1) / len(own.z))
    coverage = 2 * special.ndtr(special.ndtri(0.975) / spread) - 1
    if coverage > _COVERED or special.ndtr((1 - spread) / error) > _CHANCE:
        return None
    worst = max(parts, key=lambda rows: _spread(own.z[rows]))
    low, high = own.levels[worst[[0, -1]]]
    where = f", and most where the fitted value is {rounded(low)} to {rounded(high)}" * bool(low < high)
    return (
        f"'{own.column}' is overdispersed: it scatters about the fit {spread:.1f} times as widely as the model"
        f" allows{where}. Intervals are too narrow, and components may be fitting noise."
    )


def _follows_the_level(own: Residuals, parts: list[Ints]) -> str | None:
    """The correlation r of |z| with the level's rank. Under independence r √n is normal, whatever the tails."""
    low, high = _spread(own.z[parts[0]]), _spread(own.z[parts[-1]])
    below, above = own.levels[parts[0][-1]], own.levels[parts[-1][0]]
    if below == above or max(low, high) <= _UNEVEN * min(low, high):
        return None
    correlation = np.corrcoef(np.abs(own.z[np.concatenate(parts)]), np.arange(len(own.z)))[0, 1]
    if not 2 * special.ndtr(-np.sign(high - low) * correlation * math.sqrt(len(own.z))) < _CHANCE:
        return None
    ends = [f"over {rounded(above)}", f"under {rounded(below)}"]
    verb, (noisy, quiet) = ("grows", ends) if high > low else ("falls", ends[::-1])
    return (
        f"the noise in '{own.column}' {verb} with the mean: it is {max(low, high) / min(low, high):.1f} times as large"
        f" where the fitted value is {noisy} as where it is {quiet}. So intervals are too narrow in places, and"
        " components may be fitting noise."
    )


def _differs_between_curves(own: Residuals) -> str | None:
    """Levene's test: an analysis of variance of |z| by curve.

    Its variance component gives c, the coefficient of variation of the curves' sds. If those are log-normal, with
    s² = log(1 + c²), the noisiest share p of curves have Φ(s + Φ⁻¹(p)) / p times the average sd, and the
    quietest have the same with −s.
    """
    if own.curves is None:
        return None
    _, curves, counts = np.unique(own.curves, return_inverse=True, return_counts=True)
    sizes, count, rows = np.abs(own.z), len(counts), len(own.z)
    if count < _PARTS or rows < 2 * count:
        return None
    means = np.bincount(curves, sizes) / counts
    between = counts @ (means - sizes.mean()) ** 2 / (count - 1)
    within = ((sizes - means[curves]) ** 2).sum() / (rows - count)
    if not special.fdtrc(count - 1, rows - count, between / within) < _CHANCE:
        return None
    component = (between - within) * (count - 1) / (rows - counts @ counts / rows)
    s = math.sqrt(math.log1p(component / sizes.mean() ** 2))
    low, high = special.ndtr(special.ndtri(1 / _PARTS) + np.array([-s, s]))
    if high <= _UNEVEN * low:
        return None
    return (
        f"the noise in '{own.column}' differs between curves: it is {high / low:.1f} times as large in the noisiest"
        " fifth of them as in the quietest. So the noisy curves' intervals are too narrow."
    )


def _has_heavy_tails(graph: DataGraph, own: Residuals) -> str | None:
    """The count of values beyond the model's 99.9% limits is binomial."""
    far, rows = np.flatnonzero(np.abs(own.z) > -special.ndtri(_RARE / 2)), len(own.z)
    if len(far) <= _TOO_OFTEN * _RARE * rows or special.bdtrc(len(far) - 1, rows, _RARE) > _CHANCE:
        return None
    return (
        f"the noise in '{own.column}' has heavy tails: {len(far) / rows:.1%} of its values lie beyond the model's"
        f" {1 - _RARE:.1%} limits, and pull the fit towards them.{_when(graph, own, far)}"
    )
