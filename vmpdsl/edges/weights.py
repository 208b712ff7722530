"""With latent classes, the curves have a graph for each class, in which each counts by its probability of that class.

Those weights are part of the graph's state. An edge to a global node knows each item's unit, and weighs its messages.
"""

from vmpdsl.arrays import Floats, Ints
from vmpdsl.families.base import State

WEIGHTS = "(weights)"


def weighted(values: Floats, units: Ints | None, q: State, power: float = 1.0) -> Floats:
    """Items are on the last axis."""
    return values if units is None or WEIGHTS not in q else values * q[WEIGHTS][units] ** power
