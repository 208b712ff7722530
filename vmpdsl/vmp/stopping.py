"""When to stop: on an estimate of how far the bound still has to rise."""

import math
from collections.abc import Sequence


def remaining(bounds: Sequence[float]) -> float:
    """The gain of all later sweeps if they keep the recent rate of decay, and at least the last one's.

    Small steps alone prove little along a ridge. The window grows with the run, so that a slow
    decay shows above rounding.
    """
    window = max(2, len(bounds) // 10)
    if len(bounds) <= 2 * window:
        return math.inf
    recent, earlier = bounds[-1] - bounds[-1 - window], bounds[-1 - window] - bounds[-1 - 2 * window]
    if recent <= 0:
        return 0.0
    return max(bounds[-1] - bounds[-2], recent * recent / (earlier - recent)) if earlier > recent else math.inf
