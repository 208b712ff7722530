"""Sigma ~ HuangWand(A, df): a half-t prior on each sd of a covariance matrix (Huang and Wand, 2013)."""

from collections.abc import Callable, Mapping

from vmpdsl.families.base import INVERSE_G_WISHART
from vmpdsl.fragments.base import Rewrite, Sugar, Target
from vmpdsl.fragments.half_t import SPREAD, mixing_prior
from vmpdsl.fragments.ports import Kind, Port
from vmpdsl.fragments.registry import register
from vmpdsl.language.syntax import Expr, join


@register
class HuangWand(Sugar):
    """With df = 2, each correlation is uniform on (-1, 1)."""

    name = "HuangWand"
    target = Target.MATRIX
    family = INVERSE_G_WISHART
    ports = (SPREAD, Port("df", Kind.KNOWN, default=2, single=True))
    example = "y_i ~ Normal(u_i @ [1, t], sigsq); u_i ~ Normal(0, Sigma); Sigma ~ HuangWand([2, 3], df=4)"

    @classmethod
    def expand(cls, arguments: Mapping[str, Expr], dimension: int, auxiliary: Callable[[], Expr]) -> list[Rewrite]:
        a, df = auxiliary(), arguments["df"]
        wishart = Rewrite(None, "InvWishart", (join(df, "+", dimension - 1, df.span), join(1, "/", a, a.span)))
        return [wishart, mixing_prior(a, arguments["A"], df)]
