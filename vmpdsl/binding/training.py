"""What the training data settle. Binding replays it on other rows, so that they mean the same to the global nodes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from vmpdsl.arrays import Floats, Ints
from vmpdsl.bases.base import Basis

# By the name and element of the variable that a covariate multiplies, and that covariate as it is written.
Centres = Mapping[tuple[str, int, str], float]


@dataclass(frozen=True, eq=False)
class Measurements:
    """The sizes of the data. A factor goes by its number, and an expression by its text."""

    moments: Mapping[int, Floats]  # the mean and sd of a factor's working values: (2, stacked columns)
    origins: Mapping[str, Floats]  # the data's mean, for each variable that carries it: (elements, copies)
    multipliers: Mapping[tuple[int, str], Floats]  # the size of the mean, and the sd, of a predictor's multiplier
    typical: Mapping[tuple[str, str], float]  # the root mean square of any other multiplier, by its statement's target


@dataclass(frozen=True, eq=False)
class Training:
    levels: Mapping[str, list[str]]  # of each text column
    labels: Mapping[str, list[list[str]]]  # of each copy of a global variable
    index: Mapping[str, Ints]  # of each coefficient variable in (1, θ): (elements, columns, copies)
    bases: Mapping[str, Basis]  # of each function
    periods: Mapping[str, float]  # those that were guessed, by their constants' names
    once: tuple[str, ...]  # the observed columns that have one value for each curve
    samples: Mapping[str, Floats]  # even quantiles of each observed column whose fragment asks for them
    centres: Centres
    measurements: Measurements
