"""Data to try the package on: one real set, and the paper's simulation."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from vmpdsl.arrays import Floats

__all__ = ["Simulation", "el_nino", "simulate"]


def el_nino() -> pd.DataFrame:
    """Gives the monthly sea surface temperatures off Peru, in °C, from 1950 to 2010.

    They are for the Niño 1+2 region (0-10°S, 90-80°W) of ERSST.V3B, from NOAA's National Weather Service, with
    the values that statsmodels distributes. The data are in the public domain.

    Returns:
        A table with the columns `year`, `month` and `temperature`.

    Examples:
        >>> el_nino().shape
        (732, 3)
    """
    return pd.read_csv(Path(__file__).with_name("el_nino.csv"))


@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated curves and the truth behind them, which `simulate` makes.

    Attributes:
        data: A table with the columns `id`, `t` and `y`.
        scores: The true scores, with a row for each curve.
        signal: Each row's value without its noise.

    Examples:
        >>> simulate(5).scores.shape
        (5, 2)
    """

    data: pd.DataFrame
    scores: Floats
    signal: Floats

    @staticmethod
    def mean(t: Floats) -> Floats:
        """Gives the true mean, 3 sin πt.

        Args:
            t: The times.

        Returns:
            Its value at each.

        Examples:
            >>> simulate().mean(np.array([0.5]))
            array([3.])
        """
        return 3 * np.sin(np.pi * t)

    def eigenfunctions(self, t: Floats) -> Floats:
        """Gives the true eigenfunctions: √2 sin 2πt, √2 cos 2πt, √2 sin 4πt and so on.

        Args:
            t: The times.

        Returns:
            An array with a row for each component.

        Examples:
            >>> simulate().eigenfunctions(np.linspace(0, 1, 5)).shape
            (2, 5)
        """
        return _waves(t, self.scores.shape[1])


def _waves(t: Floats, count: int) -> Floats:
    waves = [np.sqrt(2) * (np.cos if n % 2 else np.sin)(2 * np.pi * (n // 2 + 1) * t) for n in range(count)]
    return np.reshape(waves, (count, len(t)))


def simulate(
    curves: int = 100,
    seed: int = 0,
    points: tuple[int, int] = (20, 30),
    variances: tuple[float, ...] = (1.0, 0.25),
    noise: float = 1.0,
) -> Simulation:
    """Simulates curves at uniform times on [0, 1]. The defaults are those of Nolan, Goldsmith and Ruppert.

    Args:
        curves: The number of curves.
        seed: The seed.
        points: The fewest and the most points on a curve.
        variances: The variance of each component's scores.
        noise: The standard deviation of the noise.

    Returns:
        The data, with the truth behind them.

    Examples:
        >>> simulate(5, points=(4, 4)).data.shape
        (20, 3)
    """
    random = np.random.default_rng(seed)
    ids = np.repeat(np.arange(curves), random.integers(points[0], points[1] + 1, curves))
    t = random.random(len(ids))
    scores = random.standard_normal((curves, len(variances))) * np.sqrt(variances)
    signal = Simulation.mean(t) + np.einsum("nl,ln->n", scores[ids], _waves(t, len(variances)))
    return Simulation(
        pd.DataFrame({"id": ids, "t": t, "y": signal + noise * random.standard_normal(len(t))}), scores, signal
    )
