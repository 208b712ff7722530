"""Coordinates for a node of variances, in which any value is allowed and the posterior is not far from Gaussian.

A number has the log of the variance that it stands for: log x, or −log x for a precision. A covariance matrix has the
logs of its variances, and then the inverse tanh of its partial correlations. So a variance that goes to 0 moves one
coordinate, and leaves the correlations to their prior.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vmpdsl.arrays import Floats, Ints, Mask
from vmpdsl.families.scalar import Gamma, InverseChiSquared, Positive
from vmpdsl.families.wishart import InverseWishart

_CERTAIN = 1e10  # the shape of a q that stands for a point: its E log x and log E x then differ by 5e-11


@dataclass(frozen=True)
class Chart:
    name: str
    elements: int  # or a matrix's rows
    copies: int
    power: int  # x^power is a precision
    is_matrix: bool

    @staticmethod
    def of(name: str, density: Positive | InverseWishart) -> Chart:
        if isinstance(density, InverseWishart):
            return Chart(name, density.dimension, len(density.df), -1, True)
        return Chart(name, len(density.shape), density.shape.shape[1], density.power, False)

    @property
    def size(self) -> int:
        return self.copies * (self.elements * (self.elements + 1) // 2 if self.is_matrix else self.elements)

    @property
    def is_log(self) -> Mask:
        """Which coordinates are the logs of variances."""
        return np.arange(self.size) < self.elements * self.copies

    def centre(self, density: Positive | InverseWishart) -> tuple[Floats, Floats]:
        """The coordinates of the variance whose inverse is q's expected precision, and roughly their sds under q."""
        if isinstance(density, Positive):
            return density.coordinates(), density.shape.ravel() ** -0.5
        matrices = density.scale / density.df[:, None, None]
        variances = np.einsum("caa->ac", matrices)
        root = np.linalg.cholesky(matrices)
        left = np.sqrt(np.cumsum(root[..., ::-1] ** 2, axis=-1)[..., ::-1])  # of each row, from each column on
        down, across = np.tril_indices(self.elements, -1)
        partial = (root[:, down, across] / left[:, down, across]).T
        point = np.concatenate([np.log(variances), np.arctanh(partial)]).ravel()
        return point, np.sqrt((1 + self.is_log) / np.resize(density.df, self.size))

    def values(self, points: Floats) -> Floats:
        """From (points, size) to (points, copies, elements), with a matrix's entries as its elements."""
        logs = points[:, self.is_log].reshape(-1, self.elements, self.copies).swapaxes(1, 2)
        if not self.is_matrix:
            return np.exp(-self.power * logs)
        root, left = np.zeros((*logs.shape, self.elements)), np.exp(logs / 2)
        angles = points[:, ~self.is_log].reshape(len(points), -1, self.copies)
        for pair, (row, column) in enumerate(zip(*np.tril_indices(self.elements, -1), strict=True)):
            root[..., row, column] = left[..., row] * np.tanh(angles[:, pair])
            left[..., row] /= np.cosh(angles[:, pair])
        root += left[..., None] * np.eye(self.elements)
        return (root @ root.swapaxes(2, 3)).reshape(len(points), self.copies, -1)

    def log_jacobian(self, point: Floats) -> float:
        """log |∂x / ∂point|, less a constant.

        For a d × d matrix it is (d + 1)/2 Σ log variance + Σ (d − k)/2 log(1 − r²), where the partial correlation r is
        in column k, counting from 0.
        """
        if not self.is_matrix:
            return -self.power * float(point.sum())
        columns = np.repeat(np.tril_indices(self.elements, -1)[1], self.copies)
        angles = (self.elements - columns) @ np.log(np.cosh(point[~self.is_log]))
        return float((self.elements + 1) / 2 * point[self.is_log].sum() - angles)

    def certain(self, point: Floats) -> Positive | InverseWishart:
        """A q with all its mass at a point, which the fragments can read like any other."""
        if self.is_matrix:
            matrices = self.values(point[None])[0].T.reshape(self.elements, self.elements, self.copies)
            return InverseWishart.of(np.full(self.copies, _CERTAIN), _CERTAIN * matrices)
        variances = np.exp(point).reshape(self.elements, self.copies)
        kind = Gamma if self.power > 0 else InverseChiSquared
        return kind.of(np.full(variances.shape, _CERTAIN), _CERTAIN * variances)


def split(charts: tuple[Chart, ...], points: Floats) -> list[tuple[Chart, Floats]]:
    """Each chart's own coordinates, from the last axis of all the charts' side by side."""
    stops = np.cumsum([chart.size for chart in charts])
    return [(chart, points[..., stop - chart.size : stop]) for chart, stop in zip(charts, stops, strict=True)]


def canonical_order(charts: tuple[Chart, ...], point: Floats) -> Ints:
    """All the coordinates, with each chart's numbers from least to greatest at a point, whatever their labels."""
    parts = zip(split(charts, np.arange(len(point))), split(charts, point), strict=True)
    return np.concatenate([own if chart.is_matrix else own[np.argsort(values)] for (chart, own), (_, values) in parts])
