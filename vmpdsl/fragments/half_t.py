"""Half-t and Half-Cauchy priors on a standard deviation, as inverse-χ² pairs on its variance."""

from collections.abc import Callable, Mapping
from typing import ClassVar

from vmpdsl.families.base import INVERSE_G_WISHART
from vmpdsl.fragments.base import Rewrite, Sugar, Target
from vmpdsl.fragments.ports import Choose, Kind, Port
from vmpdsl.fragments.registry import register
from vmpdsl.language.syntax import Expr, Number, join

SPREAD = Port("A", Kind.KNOWN, choose=Choose.SPREAD)


def mixing_prior(auxiliary: Expr, spread: Expr, df: Expr) -> Rewrite:
    """a ~ InvChiSq(1, 1 / (df A²))."""
    span = spread.span
    square = join(spread, "^", 2, span)
    scale = square if df == Number(span, 1) else join(df, "*", square, span)
    return Rewrite(auxiliary, "InvChiSq", (Number(span, 1), join(1, "/", scale, span)))


@register
class HalfT(Sugar):
    name = "HalfT"
    target = Target.NUMBERS
    family = INVERSE_G_WISHART
    ports: ClassVar[tuple[Port, ...]] = (Port("df", Kind.KNOWN), SPREAD)
    example = "y ~ Normal(0, sigsq); sigsq ~ HalfT(3, 2)"

    @classmethod
    def expand(cls, arguments: Mapping[str, Expr], dimension: int, auxiliary: Callable[[], Expr]) -> list[Rewrite]:
        a, spread = auxiliary(), arguments["A"]
        df = arguments.get("df", Number(spread.span, 1))
        return [Rewrite(None, "InvChiSq", (df, join(1, "/", a, a.span))), mixing_prior(a, spread, df)]


@register
class HalfCauchy(HalfT):
    name = "HalfCauchy"
    ports = (SPREAD,)
    example = "y ~ Normal(0, sigsq); sigsq ~ HalfCauchy(2)"
