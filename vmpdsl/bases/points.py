"""Points of one column or of two. A pair (a, b) is held as the complex number a + ib, so that it is one value."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from vmpdsl.arrays import Floats


def coordinates(points: Any) -> list[Any]:
    """Along each axis."""
    return [points.real, points.imag] if np.iscomplexobj(points) else [points]


def joined(parts: Sequence[Any]) -> Any:
    """The inverse of `coordinates`."""
    return parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1]


def crossed(axes: Sequence[Floats]) -> Floats:
    """Every combination of some values along each axis. The last changes fastest."""
    return np.ravel(joined(np.meshgrid(*axes, indexing="ij"))) if len(axes) > 1 else axes[0]


def extent(low: Any, high: Any) -> float:
    """The length or the area between two corners."""
    return float(np.prod(coordinates(high - low)))
