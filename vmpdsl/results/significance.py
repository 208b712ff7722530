"""Whether each effect is zero everywhere, and where it is not."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from vmpdsl.arrays import Floats, Ints
from vmpdsl.bases.points import coordinates
from vmpdsl.posterior.bands import Uncertainty
from vmpdsl.posterior.functions import Band, frame_of
from vmpdsl.results.anywhere import axis_text


class Stretch(NamedTuple):
    """Points of the grid at which the simultaneous band is on one side of zero: a run, or all those of a surface."""

    places: Ints
    sign: int


class Finding(NamedTuple):
    band: Band
    value: Floats  # at the grid
    p_value: float
    stretches: list[Stretch]

    def where(self, stretch: Stretch) -> str:
        """For a surface, the rectangle that holds them."""
        axes = enumerate(coordinates(self.band.grid[stretch.places]))
        ends = [dict.fromkeys(axis_text(self.band, n, end) for end in (own.min(), own.max())) for n, own in axes]
        if self.band.is_surface:
            return f"within {' by '.join(' to '.join(own) for own in ends)}"
        return ("at " if len(ends[0]) == 1 else "from ") + " to ".join(ends[0])


def finding(band: Band) -> Finding:
    value, uncertainty = band.basis @ band.coefficients, Uncertainty(band.basis, band.root, band.parts)
    sides = np.sign(value) * (np.abs(value) > uncertainty.simultaneous(uncertainty.multiple))
    if band.is_surface:
        stretches = [Stretch(np.flatnonzero(sides == sign), sign) for sign in (1, -1) if sign in sides]
    else:
        edges = np.flatnonzero(np.diff(sides, prepend=0, append=0))
        stretches = [Stretch(np.arange(a, b), int(sides[a])) for a, b in pairwise(edges) if sides[a]]
    return Finding(band, value, uncertainty.p_value(value), stretches)


def table_of_tests(findings: Sequence[Finding]) -> pd.DataFrame | None:
    frames = []
    for own in findings:
        ours = {**own.band.first, "p_value": [own.p_value], "where": ", ".join(map(own.where, own.stretches))}
        frames.append(frame_of(ours, after=own.band.last))
    return pd.concat(frames, ignore_index=True) if frames else None
