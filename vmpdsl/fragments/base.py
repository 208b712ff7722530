"""What a fragment is: its ports, its messages and its term of the ELBO."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any, ClassVar, Self

from vmpdsl.arrays import Floats, Ints
from vmpdsl.edges.gaussian import Joint
from vmpdsl.families.base import Density, Family, Message, State
from vmpdsl.fragments.ports import Kind, Port
from vmpdsl.language import syntax
from vmpdsl.language.syntax import Expr


class Target(Enum):
    """What stands on the left of a fragment's `~`.

    Examples:
        >>> from vmpdsl.extend import Observed, Target
        >>> Observed.target is Target.DATA
        True
    """

    DATA = "a data column"
    NUMBERS = "a number or a vector"
    FUNCTION = "a function"
    MATRIX = "a covariance matrix"
    CLASS = "a latent class"


class Method(Enum):
    """How a fragment's messages to its Gaussian nodes come about.

    Examples:
        >>> from vmpdsl.extend import Method, Response
        >>> Response.method is Method.QUADRATURE
        True
    """

    CONJUGATE = "conjugate"
    AUGMENTED = "augmented"  # conjugate given auxiliary variables
    BOUNDED = "bounded"  # conjugate under a lower bound on the likelihood
    QUADRATURE = "quadrature"  # the predictor is taken as Gaussian; the ELBO is approximate


class Signature:
    """What the compiler knows of anything that can follow a `~`."""

    name: ClassVar[str]
    target: ClassVar[Target]
    ports: ClassVar[tuple[Port, ...]]
    family: ClassVar[Family | None] = None  # the q that this prior gives its target
    arities: ClassVar[tuple[int, ...]] = (1,)  # how many columns its target may be a function of
    example: ClassVar[str]  # a whole spec that uses it, for the gradient check

    @classmethod
    def takes_predictor(cls) -> bool:
        return any(port.kind is Kind.PREDICTOR for port in cls.ports)

    @classmethod
    def written(cls) -> tuple[Port, ...]:
        """The arguments as users write them, where they differ from the ports."""
        return cls.ports

    @classmethod
    def connect(cls, arguments: Mapping[str, Expr]) -> Mapping[str, Expr]:
        """Each port's expression, from the written arguments."""
        return arguments


class Fragment(Signature, ABC):
    """One factor, over a whole plate. A prior of your own subclasses it.

    Its constructor is given its target's edge, and then one edge for each port, by the port's name.

    Attributes:
        name: What a spec calls it.
        target: What may stand on the left of the `~`.
        ports: Its arguments, in order.
        family: The family of the q that a prior gives its target: `GAUSSIAN`, `INVERSE_G_WISHART`, `GAMMA` or
            `BETA`.
        example: A whole spec that uses it, for `check_fragment`.
        log_density: Its log density in the language of specs, with `x` for the target, from which `explain`
            derives.

    Examples:
        >>> from vmpdsl.extend import Fragment, Response
        >>> issubclass(Response, Fragment)
        True
    """

    method: ClassVar[Method] = Method.CONJUGATE
    wants_statistics: ClassVar[bool] = False  # for a positive target, its Statistics and not a PositiveEdge
    # For `explain`: log p in the spec's own language, with x for the target and the ports by name.
    # A lower bound on E log p is written with eta_mean and eta_variance in the place of the predictor.
    log_density: ClassVar[str | syntax.Density | None] = None
    # Where that language falls short: log p with further names in it, and words that say what they are.
    described: ClassVar[tuple[str, str] | None] = None
    # Then this is log p itself. Arguments that the ports cannot take get a fragment that is derived from log p.
    exact_density: ClassVar[str | None] = None

    @abstractmethod
    def __init__(self, target: Any, /, **ports: Any) -> None: ...

    @abstractmethod
    def messages(self, node: str, q: State) -> Sequence[Message]:
        """Gives the gradient of `bound` in one node's expected sufficient statistics.

        Args:
            node: The name of the node.
            q: Every node's current density, by name.

        Returns:
            The messages, which its edges make.
        """

    @abstractmethod
    def bound(self, q: State) -> float:
        """Gives this factor's term of the ELBO.

        Args:
            q: Every node's current density, by name.

        Returns:
            The expected log density, constants included.
        """

    def rounding(self, q: State) -> float:
        """How much of `bound` may be rounding error."""
        return 1e-12 * abs(self.bound(q))

    def first_guesses(self) -> Mapping[str, Density]:
        """For any of its nodes that cannot start from the usual guess."""
        return {}

    def without_rows(self) -> Self:
        """One that sends the same messages, and has no hold on any rows that those do not need."""
        return self


class Itemized(Fragment):
    """A fragment that can say what each item adds to the ELBO, and so can stand beside latent classes."""

    @abstractmethod
    def terms(self, q: State) -> Floats:
        """For each row, or each copy of the target. Where there is a predictor, for each of its cells."""

    def bound(self, q: State) -> float:
        return float(self.terms(q).sum())


@dataclass(frozen=True)
class Rewrite:
    """One statement of a desugaring. A target of None is the original statement's."""

    target: Expr | None
    fragment: str
    arguments: tuple[Expr, ...]


class Sugar(Signature, ABC):
    """A prior that stands for other statements."""

    @classmethod
    @abstractmethod
    def expand(cls, arguments: Mapping[str, Expr], dimension: int, auxiliary: Callable[[], Expr]) -> list[Rewrite]:
        """`auxiliary()` makes a new variable, with one element for each of the target's."""


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """Gaussian entries whose prior precisions are multiples of a latent variance's inverse."""

    gaussian: str
    entries: Ints  # positions in that node's vector; for scores (elements, 1), the same in every unit
    variance: str
    index: Ints  # for each entry, the variance's position in its node


class Shrinking(ABC):
    """A prior that says which variances follow its Gaussian target, for parameter expansion."""

    @abstractmethod
    def shrinkages(self) -> Sequence[Shrinkage]: ...


class Coupling(ABC):
    """A prior that is a quadratic in Gaussian variables, which may belong to several nodes."""

    @abstractmethod
    def coupling(self, q: State) -> tuple[Joint, Floats]:
        """The vector v, and the matrix of exp(-vᵀ matrix v / 2) for each item."""


class ProcessPrior(ABC):
    """A prior for a process, whose coefficients it gives the mean 0 and a banded precision."""

    process: Any  # the edge to it

    @abstractmethod
    def precision(self, q: State) -> Floats:
        """The band of the expected precision, for each unit or one for all."""


class Pairing(ABC):
    """A prior that can solve for its target and its auxiliary variable together."""

    pair: tuple[str, str] | None

    @abstractmethod
    def solve(self, q: State, to_target: Sequence[Any], to_auxiliary: Sequence[Any]) -> dict[str, Density]:
        """The two nodes' joint fixed point, given the messages of every other factor."""

    @abstractmethod
    def absorbed(self, q: State) -> Floats:
        """The degrees of freedom that the target loses when the auxiliary follows it."""
