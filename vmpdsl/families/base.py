"""What the compiler and the engine know about any family."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, Self

from numpy.linalg import LinAlgError

from vmpdsl.arrays import Floats
from vmpdsl.language.syntax import number_text

LOG, LOG_COMPLEMENT = "log x", "log(1 - x)"


def power(exponent: float) -> str:
    """The name of the statistic x^exponent."""
    return {1: "x", -1: "1/x"}.get(exponent) or f"x^{number_text(exponent)}"  # type: ignore[call-overload]


@dataclass(frozen=True)
class Family:
    name: str
    statistics: tuple[str, ...]

    @property
    def is_gaussian(self) -> bool:
        return self in (GAUSSIAN, PROCESS)

    def __str__(self) -> str:
        return self.name

    def __reduce__(self) -> str:
        """Families are compared by identity, which must survive a worker's spilling to disk."""
        return next(name for name, value in globals().items() if value is self)


GAUSSIAN = Family("Gaussian", (power(1), power(2)))
INVERSE_G_WISHART = Family("inverse G-Wishart", (LOG, power(-1)))
GAMMA = Family("Gamma", (LOG, power(1)))
BETA = Family("Beta", (LOG, LOG_COMPLEMENT))
PROCESS = Family("Gaussian, given the scores and the coefficients", GAUSSIAN.statistics)  # a unit's own function
REAL = Family("scalar Gaussian", GAUSSIAN.statistics)  # a number with a Normal prior that is in no predictor
DIRICHLET = Family("Dirichlet", (LOG,))
CATEGORICAL = Family("categorical", ("1(x = g)",))
FAMILIES = (GAUSSIAN, INVERSE_G_WISHART, GAMMA, BETA)


class Improper(ArithmeticError):
    """Natural parameters that no density has."""


FAILURES = (Improper, LinAlgError)  # what an update raises when its numbers go out of range


class Message(Protocol):
    """The natural parameters that a factor sends to a node."""

    def __mul__(self, weight: float) -> Self: ...


class Density(ABC):
    """One node's q. It never changes: an update makes a new one."""

    entropy: float
    family: ClassVar[Family]
    is_matrix: ClassVar[bool] = False
    saved_as: ClassVar[tuple[str, ...]]  # the attributes from which the constructor makes it again

    def __init_subclass__(cls) -> None:
        if "family" in vars(cls):
            _KINDS[cls.__name__] = cls

    def saved(self) -> dict[str, Any]:
        """As plain values, for a file or another process."""
        return {"kind": type(self).__name__, **{name: getattr(self, name) for name in self.saved_as}}

    @abstractmethod
    def updated(self, messages: Sequence[Any]) -> Self:
        """The q of this node whose natural parameters are the sum of `messages`."""

    @abstractmethod
    def natural(self) -> Sequence[Message]:
        """Messages that sum to this q."""

    @abstractmethod
    def expect(self, message: Any) -> float:
        """The message's natural parameters times the expected sufficient statistics."""

    def entropies(self) -> Sequence[Floats]:
        """Each copy's part of the entropy, level by level. A node that can belong to single curves has them."""
        raise NotImplementedError

    def toward(self, messages: Sequence[Message], step: float) -> Self:
        """A damped update: part of the way from this q to the sum of `messages`."""
        return self.updated([m * (1 - step) for m in self.natural()] + [m * step for m in messages])


_KINDS: dict[str, Any] = {}


def restored(saved: Mapping[str, Any]) -> Any:
    kind = _KINDS[saved["kind"]]
    return kind(**{name: saved[name] for name in kind.saved_as})


def kind_of(family: Family, is_matrix: bool) -> Any:
    """The class of q for a variable that is not Gaussian."""
    return next(kind for kind in _KINDS.values() if kind.family is family and kind.is_matrix == is_matrix)


class Movable(Density):
    """A q with free coordinates, in which sweeps can be extrapolated."""

    @abstractmethod
    def coordinates(self) -> Floats:
        """A flat array, any value of which gives a proper q."""

    @abstractmethod
    def whiten(self, step: Floats) -> Floats:
        """A step in the coordinates, in units of this q's own spread."""

    @abstractmethod
    def moved(self, step: Floats) -> Self:
        """The q at `coordinates() + step`."""


# Every node's q, by the node's name. Each edge knows the class of the q that it reads.
State = Mapping[str, Any]
