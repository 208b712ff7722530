"""Ports: what a fragment asks of each of its arguments."""

from dataclasses import dataclass, field
from enum import Enum, auto


class Kind(Enum):
    """What a port accepts. Each kind has one rule of conjugacy, and gives the fragment one type of edge.

    Examples:
        >>> from vmpdsl.extend import Kind, Port
        >>> Port("scale", Kind.KNOWN).kind.name
        'KNOWN'
    """

    PREDICTOR = auto()  # a sum of weights × functions, inside the port's link: a Predictor
    MEAN = auto()  # linear in Gaussian variables: a Linear
    VARIANCE = auto()  # a PositiveEdge to its reciprocal
    COVARIANCE = auto()  # a variance, a vector of them or a matrix: a MatrixEdge to its inverse
    SCALE = auto()  # a PositiveEdge
    SCALE_MATRIX = auto()  # a MatrixEdge
    SHAPE = auto()  # a positive number that no prior is conjugate to: a Shape
    SIGNED = auto()  # the same, of either sign: a Signed
    CUTS = auto()  # rising numbers, one fewer than the data's distinct values. If learned, the first is 0: Cuts
    SHARES = auto()  # of some classes: a Dirichlet vector's Statistics, or an array
    PROBABILITY = auto()  # one Beta variable: its Statistics
    STATISTICS = auto()  # in a derived fragment, a known multiple of a power of one variable: its Statistics
    POINTS = auto()  # the same, where the density is not linear in them, and is averaged over two points
    OPEN = auto()  # of a spec's own density, before its use settles which kind it is
    KNOWN = auto()  # positive numbers, or data: an array of (elements, items or 1)
    SETTING = auto()  # one positive number, known without data: a float, or None
    CHOICE = auto()  # one of the port's words


class Choose(Enum):
    """How to choose a hyperparameter that a spec names and leaves undefined."""

    SPREAD = "vague, scaled to the data"
    WIDTH = "the range of the argument"
    PERIOD = "the range of the argument, plus one step"


@dataclass(frozen=True)
class Port:
    """One argument of a fragment.

    Attributes:
        name: Its name, as a keyword in a spec and in the fragment's constructor.
        kind: What it accepts.
        default: What it is if a spec leaves it out.
        signed: Whether a known value may be zero or negative.
        link: For a predictor, the function that a spec writes around it: "exp" or "logistic".

    Examples:
        >>> from vmpdsl.extend import Kind, Port
        >>> Port("mean", Kind.PREDICTOR, link="exp").required
        True
    """

    name: str
    kind: Kind
    default: float | str | None = None  # a number, a built-in constant or a word
    optional: bool = False
    latent: bool = True  # False if the argument must be known, whatever the kind allows
    signed: bool = False  # whether a known value may be zero or negative
    single: bool = False  # one value, whatever the target's length
    above_dimension: bool = False  # whether it must exceed the target's dimension less one
    link: str | None = None
    choose: Choose | None = None
    words: tuple[str, ...] = ()
    elements: slice = field(default_factory=lambda: slice(None))  # the target's, that this port is for
    is_learned: bool = False  # whether, if it is left out, it stands for a new variable with a default prior
    is_shared: bool = False  # whether it must be the same for every copy of the target
    is_fraction: bool = False  # whether a known value must also be below 1

    @property
    def required(self) -> bool:
        return self.default is None and not self.optional
