"""The ordinary parameters of the families that are not Gaussian, which are linear in their natural ones."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from vmpdsl.families.base import BETA, DIRICHLET, GAMMA, INVERSE_G_WISHART, Family


@dataclass(frozen=True)
class Law:
    """Ordinary parameter k is `offsets[k] + factors[k] × natural parameter k`. The name and order are a spec's."""

    name: str
    family: Family
    offsets: tuple[int, ...]
    factors: tuple[int, ...]
    dimension: int = 0  # of a matrix

    def parameters(self, natural: tuple[Any, Any]) -> list[Any]:
        return [offset + factor * own for offset, factor, own in zip(self.offsets, self.factors, natural, strict=False)]


INVERSE_CHI_SQUARED = Law("InvChiSq", INVERSE_G_WISHART, (-2, 0), (-2, -2))
INVERSE_GAMMA = Law("InvGamma", INVERSE_G_WISHART, (-1, 0), (-1, -1))
LAWS = (
    INVERSE_CHI_SQUARED,
    INVERSE_GAMMA,
    Law("Gamma", GAMMA, (1, 0), (1, -1)),
    Law("Beta", BETA, (1, 1), (1, 1)),
    Law("Dirichlet", DIRICHLET, (1,), (1,)),
)


def inverse_wishart(dimension: int) -> Law:
    return Law("InvWishart", INVERSE_G_WISHART, (-dimension - 1, 0), (-2, -2), dimension)
