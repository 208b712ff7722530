"""When to stop: on an estimate of how far the ELBO still has to rise."""

import math
from collections.abc import Sequence

_WINDOWS = 10  # a window is a tenth of the run: long enough to smooth the gains, short enough to be recent
_HOPE = 10  # sweeps


def remaining(elbos: Sequence[float]) -> float:
    """The gain of all later sweeps if they keep the recent rate of decay, and at least the last one's.

    Small steps alone prove little along a ridge. The window grows with the run, so that a slow
    decay shows above rounding.
    """
    window = max(2, len(elbos) // _WINDOWS)
    if len(elbos) <= 2 * window:
        return math.inf
    recent, earlier = elbos[-1] - elbos[-1 - window], elbos[-1 - window] - elbos[-1 - 2 * window]
    if recent <= 0:
        return 0.0
    return max(elbos[-1] - elbos[-2], recent * recent / (earlier - recent)) if earlier > recent else math.inf


def falls_short(elbos: Sequence[float], needed: float) -> bool:
    """Whether the gains are falling, and `_HOPE` more like the last would still not reach what is needed."""
    if len(elbos) < 3:
        return False
    last, earlier = elbos[-1] - elbos[-2], elbos[-2] - elbos[-3]
    return last < earlier and elbos[-1] + _HOPE * last < needed
