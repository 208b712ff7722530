"""A smooth function through some values, which says how well it predicts each from the others.

It is a Gaussian process's mean, with a Matérn 5/2 kernel. With K the kernel matrix plus each value's own noise, the
function is k(x)ᵀ K⁻¹ y, and leaving out value n misses it by (K⁻¹ y)ₙ / (K⁻¹)ₙₙ.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vmpdsl.arrays import Floats

# The kernels that are tried, as a range and an sd. A range is in units of the distance between two typical points.
_KERNELS = ((1.0, 1.0), (2.5, 3.0), (6.0, 30.0))


def _kernel(left: Floats, right: Floats, reach: float) -> Floats:
    squares = (left**2).sum(axis=1)[:, None] + (right**2).sum(axis=1) - 2 * left @ right.T
    distances = np.sqrt(5 * np.maximum(squares, 0)) / reach
    return (1 + distances + distances**2 / 3) * np.exp(-distances)


@dataclass(frozen=True, eq=False)
class Surrogate:
    points: Floats  # (points, variables), roughly standard normal
    reach: float
    coefficients: Floats
    error: float  # the root mean square of the misses

    @staticmethod
    def through(points: Floats, values: Floats, noise: Floats, weights: Floats) -> Surrogate:
        """With the kernel whose weighted misses are least. `noise` is the sd by which each value may be missed."""
        found = []
        for reach, sd in _KERNELS:
            reach *= np.sqrt(2 * points.shape[1])
            inverse = np.linalg.inv(_kernel(points, points, reach) + np.diag((noise / sd) ** 2))
            misses = (coefficients := inverse @ values) / inverse.diagonal()
            found.append(Surrogate(points, reach, coefficients, float(np.sqrt(weights @ misses**2))))
        return min(found, key=lambda own: own.error)

    def __call__(self, points: Floats) -> Floats:
        return _kernel(points, self.points, self.reach) @ self.coefficients
