"""A spline prior in which some functions have a given, wider covariance. No spec names it: the results make it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.families.base import Message, State
from vmpdsl.families.gaussian import Form, invert
from vmpdsl.fragments.base import Shrinkage
from vmpdsl.fragments.spline import Spline


class Loosened(Spline):
    """`added[element]` is added to the prior covariance, as it is at q, of that element's penalized coefficients.

    Each is a matrix in (copies × K). The sum is then held still. So are those functions' messages to their smoothing
    variances, which therefore stay where the spline left them.
    """

    def __init__(self, spline: Spline, q: State, added: Mapping[int, Floats]) -> None:
        self._spline, self._functions, self._free = spline, spline._functions, spline._free
        self._is_held = np.zeros(self._functions.index.shape, dtype=bool)
        self._is_held[list(added), self._free :] = True
        self._held_squares = self._functions.squares(q)
        self._forms = []
        for element, covariance in added.items():
            entries, precisions = (
                own[element, self._free :].T.ravel() for own in (self._functions.index, spline._precisions(q))
            )
            self._forms.append(Form(invert(covariance + np.diag(1 / precisions))[0][..., None], entries[:, None]))

    def _squares(self, q: State) -> Floats:
        return np.where(self._is_held, self._held_squares, self._functions.squares(q))

    def messages(self, node: str, q: State) -> Sequence[Message]:
        if node == self._functions.node:
            return [self._functions.message(self._spline._precisions(q) * ~self._is_held), *self._forms]
        return self._spline.to_variance(node, q, self._squares(q))

    def bound(self, q: State) -> float:
        """Up to a constant."""
        moved = np.vdot(self._spline._precisions(q), self._functions.squares(q) - self._squares(q))
        return self._spline.bound(q) + float(moved) / 2 + sum(map(q[self._functions.node].expect, self._forms))

    def shrinkages(self) -> list[Shrinkage]:
        held, found = self._functions.index[self._is_held], []
        for own in self._spline.shrinkages():
            if (kept := ~np.isin(own.entries[:, 0, 0], held)).any():
                found.append(replace(own, entries=own.entries[kept], index=own.index[kept]))
        return found
