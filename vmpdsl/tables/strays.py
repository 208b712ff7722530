"""Finds the values of a column that do not belong with the rest: codes for "missing", and mistyped times.

A gap is judged against the spread of the values just inside it, so a long tail is not taken for a slip.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator

import numpy as np

from vmpdsl.arrays import Floats

# 99, -999, 9998, 99.9, 777; the ends of 16-bit and 32-bit integers; 1e+20 and other fill values.
_CODE = re.compile(r"-1|-?9|-[78]|-?(9+\.?9*[6-9]|88+|77+|3276[78]|65535|214748364[78])|-?[\d.]+e\+(2\d|3\d)")
_INNER_CODES = (999.0, 9999.0, 99999.0, -999.0, -9999.0)  # those that are looked for among the other values too
_MOST_CODES = 4  # at each end
_NEIGHBOURS = 10  # whose spread a gap is compared with
_CODE_GAP = 4.0  # times that spread. An exponential tail leaves such a gap in under 1% of samples
_LARGE_CODE = 99  # from which a narrower gap will do among few values. Smaller codes are often real values
_PILE, _LEAST_PILE = 10, 5  # a code among other values is this many times as common as any neighbour, and this common
_FAR_GAP = 5.0  # times the neighbours' spread, in logs. A power-law tail leaves such a gap in 0.2% of samples
_FAR_SHARE = 0.25  # of the whole range, that the gap before a far time must take up
_FAR_STEPS = 3  # of a grid, that the gap must pass
_FEW, _FEW_SHARE = 3, 0.01  # far times are at most this many rows, or this share of them
_SAMPLE = 2_000


def codes_in(values: Floats, may_repeat: bool = True) -> list[float]:
    """Values like -999 that stand apart from the others, or pile up among them.

    Unless values `may_repeat`, as a covariate does along its curve, any far value that recurs is taken as a code too.
    """
    low, high = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    if not -np.inf < low < high < np.inf:  # an infinite value is refused elsewhere
        return []
    inner = [code for code in _INNER_CODES if low < code < high and np.count_nonzero(values == code) >= _LEAST_PILE]
    recurring = [] if may_repeat else [end for end in (low, high) if _recurs_far(values, end, low, high)]
    if not (inner or _looks_like_code(low) or _looks_like_code(high)):
        return recurring
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    apart = _at_both_ends(_codes_on_top, distinct)
    return sorted(
        {
            *apart,
            *recurring,
            *_only_negatives(distinct, counts),
            *(code for code in inner if _is_piled(code, distinct, counts)),
        }
    )


def far_times(times: Floats) -> list[float]:
    """A few times that lie beyond a wide gap from all the others. None of `times` is missing."""
    if len(times) < 2 * _NEIGHBOURS or not _may_have_gap(times):
        return []
    return sorted(set(_at_both_ends(_far_on_top, np.sort(times))))


def _at_both_ends(find: Callable[[Floats, int], Floats], rising: Floats) -> Iterator[float]:
    """`find` gives the strays at the top of some rising values, which are the column's times a sign."""
    for sign in (1, -1):
        yield from (sign * find(sign * rising[::sign], sign)).tolist()


def _sample(values: Floats) -> Floats:
    """For a quick test that spares most columns a sort."""
    return values[:: 1 + len(values) // _SAMPLE]


def _may_have_gap(times: Floats) -> bool:
    """Whether either end is far from the bulk of a sample."""
    sample, low, high = np.sort(_sample(times)), times.min(), times.max()
    outer = _FEW + len(sample) // 30
    return bool(max(sample[outer] - low, high - sample[-1 - outer]) > _FAR_SHARE / 2 * (high - low))


def _looks_like_code(value: float) -> bool:
    # Seven digits are all that a code keeps in single precision.
    return bool(_CODE.fullmatch(f"{value:.0f}" if 1e6 < abs(value) < 1e15 and value % 1 == 0 else f"{value:.7g}"))


def _codes_on_top(distinct: Floats, sign: int) -> Floats:
    """The longest run of codes at the top that a gap parts from the values below."""
    found = 0
    for count in range(1, min(_MOST_CODES, len(distinct) - 2) + 1):
        if not _looks_like_code(sign * distinct[-count]):
            break
        below = distinct[:-count][-_NEIGHBOURS:]
        gap, spread = distinct[-count] - below[-1], below[-1] - below[0]
        # Among few values the neighbours' spread is the whole range, or holds a code from the other end.
        if len(below) > 2 and sign * below[0] != -1 and _looks_like_code(sign * below[0]):
            spread = below[-1] - below[1]
        is_large = abs(distinct[-count]) >= _LARGE_CODE
        if gap > (1 if is_large and below[0] == distinct[0] else _CODE_GAP) * spread:
            found = count
    return distinct[len(distinct) - found :]


def _recurs_far(values: Floats, end: float, low: float, high: float) -> bool:
    """Whether an end occurs more than once, and is further from the rest than several times their whole range."""
    reach = _CODE_GAP / (_CODE_GAP + 1) * (high - low)
    for part in (_sample(values), values):
        distances = np.abs(part - end)
        if ((distances > 0) & (distances <= reach)).any() or (part is values and np.count_nonzero(part == end) < 2):
            return False
    return len(np.unique(_sample(values[distances > 0]))) >= _NEIGHBOURS


def _only_negatives(distinct: Floats, counts: Floats) -> list[float]:
    """Codes that are the only negative values. A thin lower tail can end at -1 too, with no cliff or gap before it."""
    count = int(distinct.searchsorted(0))
    codes = distinct[:count].tolist()
    if count > _MOST_CODES or len(distinct) - count < _NEIGHBOURS or not all(map(_looks_like_code, codes)):
        return []
    is_tail = codes == [-1] and distinct[1] < _NEIGHBOURS and 1 / _PILE < counts[1] / counts[0] < _PILE
    return [] if is_tail else codes


def _is_piled(code: float, distinct: Floats, counts: Floats) -> bool:
    place = int(distinct.searchsorted(code))
    near = np.r_[counts[max(place - _NEIGHBOURS, 0) : place], counts[place + 1 : place + 1 + _NEIGHBOURS]]
    return bool(counts[place] >= _PILE * near.max())


def _far_on_top(times: Floats, sign: int) -> Floats:
    """The most rows at the top that are beyond a gap, unless a design seems to have put them there."""
    few = min(max(_FEW, int(_FEW_SHARE * len(times))), len(times) // _NEIGHBOURS)
    reach = times[few:] - times[few]  # from the bottom, less any strays there
    first = np.arange(len(reach) - few, len(reach))  # each candidate for the first far row
    outer, edge, inner = reach[first], reach[first - 1], reach[first - _NEIGHBOURS]
    with np.errstate(divide="ignore", invalid="ignore"):
        is_far = (outer - edge > _FAR_SHARE * outer) & (np.log(outer / edge) > _FAR_GAP * np.log(edge / inner))
    if not is_far.any():
        return times[:0]
    far = times[few + first[is_far.argmax()] :]
    distinct, counts = np.unique(times[: -len(far)], return_counts=True)
    # On a grid, the next step is part of the design, and so is a time that a good share of the curves have.
    is_next = len(distinct) < 2 or far[0] - distinct[-1] <= _FAR_STEPS * np.median(np.diff(distinct))
    is_shared = np.unique(far, return_counts=True)[1].max() > max(1, counts.max() / 4)
    return times[:0] if is_next or is_shared else far
