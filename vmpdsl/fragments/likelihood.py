"""What every response over a predictor has in common."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from vmpdsl.arrays import Floats, Mask
from vmpdsl.edges.positive import PositiveEdge
from vmpdsl.errors import Error
from vmpdsl.families.base import State
from vmpdsl.fragments.base import Fragment, Target
from vmpdsl.predictor.predictor import Predictor, Quadratic

# A factor's arguments by port, with one value for each row or one for all. Before the fit, only the
# known ones are there.
KnownPorts = Mapping[str, Floats]
# Beside the ports, under names that no port can have: some of the training data, and what `find_support` made of them.
OBSERVED, SUPPORT = "~", "~support"
_SAMPLES = 33  # quantiles, which is enough to show what kind of number a column holds
_TAILS = 0.1  # the share at each end that may be outliers, as far as the start and the vague priors are concerned


class Noise(NamedTuple):
    """The standardized residuals' squares have the statistics `statistics` × `scale`."""

    statistics: Floats
    scale: Floats  # for each cell, or one for all
    precision: PositiveEdge  # each cell's


class Verdict(NamedTuple):
    """Whether `fitted` can be given for a factor, and as what."""

    support: tuple[int, bool] | None = None  # what `find_support` found, for a density that has only a formula
    is_median: bool = False
    doubt: str | None = None  # why it cannot

    @property
    def gravity(self) -> tuple[Any, ...]:
        """Of several parts' verdicts, the gravest holds for all."""
        return bool(self.doubt), self.is_median, self.support or ()


class Observed(Fragment):
    """A factor whose target is a data column. A conjugate likelihood with no predictor subclasses it.

    Attributes:
        support: The values that it accepts, in words, for an error about any other.
        exposure: The port, such as a number of trials, at whose 0 the data can only be 0.

    Examples:
        >>> from vmpdsl.extend import Observed
        >>> Observed.support
        'any number'
    """

    target = Target.DATA
    support: ClassVar[str] = "any number"
    exposure: ClassVar[str | None] = None  # the port, if any, at whose 0 the data can only be 0
    uses_samples: ClassVar[bool] = False  # whether `calibrate` is called, and the known ports have OBSERVED
    is_formula: ClassVar[bool] = False  # whether `verdict` needs to see rows

    @classmethod
    def samples(cls, y: Floats) -> Floats:
        """What is kept of the training values: by default, even quantiles."""
        return np.sort(y)[np.linspace(0, len(y) - 1, _SAMPLES).astype(int)]

    def calibrate(self, training: Floats) -> None:
        """Is given those samples, for anything that must not depend on the rows at hand."""

    @classmethod
    def supports(cls, y: Floats, known: KnownPorts) -> Mask:
        return np.ones(len(y), dtype=bool)

    @classmethod
    def response(cls, eta: Floats, known: KnownPorts) -> Floats:
        """The mean of the data, given the predictor (if there is one) and a value for every other port."""
        return eta

    @classmethod
    def verdict(cls, eta: Floats, known: KnownPorts, learned: Sequence[str]) -> Verdict:
        """From a few rows of the training data. `learned` are the ports that have a latent variable."""
        if any(port.link for port in cls.ports) and cls.response.__func__ is Observed.response.__func__:  # type: ignore[attr-defined]
            return Verdict(doubt=f"the fragment {cls.name} has a link, and no `response` method to give the mean")
        return Verdict()

    @classmethod
    def distribution(cls, eta: Floats, known: KnownPorts) -> Any:
        """The data's distribution, as scipy.stats has it. Prediction intervals and cross-validation use it."""
        return None

    @classmethod
    def log_predictive(cls, y: Floats, mean: Floats, variance: Floats, known: KnownPorts) -> Floats:
        """log p(y) with the predictor integrated out, by the trapezium rule."""
        total = np.full(len(y), -np.inf)
        for z in np.linspace(-6, 6, 121):
            if (distribution := cls.distribution(mean + z * np.sqrt(variance), known)) is None:
                raise Error(
                    f"the fragment {cls.name} gives no distribution of its data. Give it a `distribution` method."
                )
            log = getattr(distribution, "logpmf", None) or distribution.logpdf
            total = np.logaddexp(total, log(y) - z**2 / 2 + np.log(0.1 / np.sqrt(2 * np.pi)))
        return total


class Likelihood(Observed):
    """A data column that depends on Gaussian variables through a predictor."""

    in_data_units: ClassVar[bool] = True  # False where a link makes the predictor a pure number
    predictor: Predictor
    is_least_squares = False  # whether the data enter only through their plain sum of squares about the predictor

    @classmethod
    def working(cls, y: Floats, known: KnownPorts) -> Floats:
        """The data on the predictor's scale, roughly. Defaults and the start are based on it."""
        return y

    @abstractmethod
    def quadratics(self, q: State, calibrated: bool = False) -> list[tuple[Quadratic, Floats]]:
        """The Gaussian likelihood that sends the same messages at q, in parts, each with its cells' scale. Any
        processes are integrated out of it.

        If `calibrated`, one that has the true curvature where the messages come from a bound.
        """

    def noise(self, q: State) -> Noise | None:
        """If it has a noise variance."""
        return None

    def forget_rows(self) -> None:
        """Frees whatever it has worked out for each row, which it can work out again."""

    def rough(self, working: Floats) -> Quadratic:
        """The sum of squares of the working values about the predictor, without its processes."""
        values = working - self.predictor.offset
        design = self.predictor.design
        return Quadratic(self.predictor, design.statistics(np.ones(1), values, design.cells.dot(values, values)))

    @classmethod
    def mean_response(cls, mean: Floats, variance: Floats, known: KnownPorts) -> Floats:
        """The expectation of `response` for a Gaussian predictor, here by a three-point rule."""
        below, middle, above = (cls.response(mean + side * np.sqrt(3 * variance), known) for side in (-1, 0, 1))
        return middle + ((below - middle) + (above - middle)) / 6


def stats() -> Any:
    """scipy.stats, which is slow to import."""
    import scipy.stats

    return scipy.stats


def winsorized(y: Floats) -> Floats:
    """Values pulled in to within one range of their central 80%."""
    low, high = np.quantile(y, [_TAILS, 1 - _TAILS])
    return np.clip(y, 2 * low - high, 2 * high - low) if high > low else y
