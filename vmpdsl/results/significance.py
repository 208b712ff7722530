"""Whether each effect is zero everywhere, and where it is not."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from vmpdsl.arrays import Floats
from vmpdsl.posterior.bands import Uncertainty
from vmpdsl.posterior.functions import Band, frame_of
from vmpdsl.results.anywhere import grid_text


class Stretch(NamedTuple):
    """Points of the grid, `start:stop`, throughout which the simultaneous band is on one side of zero."""

    start: int
    stop: int
    sign: int


class Finding(NamedTuple):
    band: Band
    value: Floats  # at the grid
    p_value: float
    stretches: list[Stretch]

    def where(self, stretch: Stretch) -> str:
        first, last = grid_text(self.band, stretch.start), grid_text(self.band, stretch.stop - 1)
        return f"at {first}" if first == last else f"from {first} to {last}"


def finding(band: Band) -> Finding:
    value, uncertainty = band.basis @ band.coefficients, Uncertainty(band.basis, band.root, band.parts)
    sides = np.sign(value) * (np.abs(value) > uncertainty.simultaneous(uncertainty.multiple))
    edges = np.flatnonzero(np.diff(sides, prepend=0, append=0))
    stretches = [Stretch(int(a), int(b), int(sides[a])) for a, b in pairwise(edges) if sides[a]]
    return Finding(band, value, uncertainty.p_value(value), stretches)


def table_of_tests(findings: Sequence[Finding]) -> pd.DataFrame | None:
    frames = []
    for own in findings:
        ours = {**own.band.first, "p_value": [own.p_value], "where": ", ".join(map(own.where, own.stretches))}
        frames.append(frame_of(ours, after=own.band.last))
    return pd.concat(frames, ignore_index=True) if frames else None
