"""Priors with heavy tails, each a Normal with a variance of its own for every number."""

from collections.abc import Callable, Mapping

from vmpdsl.families.base import GAUSSIAN
from vmpdsl.fragments.base import Rewrite, Sugar, Target
from vmpdsl.fragments.ports import Kind, Port
from vmpdsl.fragments.registry import register
from vmpdsl.language.syntax import Expr, Number, join

_LOCATION = Port("location", Kind.MEAN)


@register
class Laplace(Sugar):
    """That variance is exponential, with the mean 2 scale²."""

    name = "Laplace"
    target = Target.NUMBERS
    family = GAUSSIAN
    ports = (_LOCATION, Port("scale", Kind.SCALE))
    example = "y ~ Normal(b * t, 1); b ~ Laplace(0, 2)"

    @classmethod
    def expand(cls, arguments: Mapping[str, Expr], dimension: int, auxiliary: Callable[[], Expr]) -> list[Rewrite]:
        variance, span = auxiliary(), arguments["scale"].span
        rate = join(0.5, "/", join(arguments["scale"], "^", 2, span), span)
        return [
            Rewrite(None, "Normal", (arguments["location"], variance)),
            Rewrite(variance, "Gamma", (Number(span, 1), rate)),
        ]


@register
class StudentTPrior(Sugar):
    """That variance is inverse χ²."""

    name = "StudentT"
    target = Target.NUMBERS
    family = GAUSSIAN
    ports = (Port("df", Kind.KNOWN), _LOCATION, Port("variance", Kind.SCALE))
    example = "y ~ Normal(b * t, 1); b ~ StudentT(3, 0, 2)"

    @classmethod
    def expand(cls, arguments: Mapping[str, Expr], dimension: int, auxiliary: Callable[[], Expr]) -> list[Rewrite]:
        own, df, variance = auxiliary(), arguments["df"], arguments["variance"]
        return [
            Rewrite(None, "Normal", (arguments["location"], own)),
            Rewrite(own, "InvChiSq", (df, join(df, "*", variance, variance.span))),
        ]
