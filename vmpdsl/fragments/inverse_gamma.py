"""x ~ InvGamma(a, b), another way to write an inverse-χ² prior."""

from collections.abc import Callable, Mapping

from vmpdsl.families.base import INVERSE_G_WISHART
from vmpdsl.fragments.base import Rewrite, Sugar, Target
from vmpdsl.fragments.ports import Kind, Port
from vmpdsl.fragments.registry import register
from vmpdsl.language.syntax import Expr, join


@register
class InverseGamma(Sugar):
    name = "InvGamma"
    target = Target.NUMBERS
    family = INVERSE_G_WISHART
    ports = (Port("a", Kind.KNOWN), Port("b", Kind.SCALE))
    example = "y ~ Normal(0, sigsq); sigsq ~ InvGamma(3, 2)"

    @classmethod
    def expand(cls, arguments: Mapping[str, Expr], dimension: int, auxiliary: Callable[[], Expr]) -> list[Rewrite]:
        return [Rewrite(None, "InvChiSq", tuple(join(2, "*", arguments[name], arguments[name].span) for name in "ab"))]
