"""y_i ~ FPCGaussianLik(nu, zeta_i, sigsq): the paper's name for Normal(μ(t) + ζᵀψ(t), σ²)."""

from collections.abc import Mapping

from vmpdsl.fragments.gaussian_likelihood import GaussianLikelihood
from vmpdsl.fragments.ports import Kind, Port
from vmpdsl.fragments.registry import register
from vmpdsl.language.syntax import Call, Expr, Name, Number, Rest, Select, join


@register
class FPCGaussianLikelihood(GaussianLikelihood):
    """Algorithm 1, whose messages are in the base class. `nu` is a vector of functions: the mean, then each ψ."""

    name = "FPCGaussianLik"
    example = "y_i ~ FPCGaussianLik(nu, zeta_i, sigsq)"

    @classmethod
    def written(cls) -> tuple[Port, ...]:
        return (Port("nu", Kind.PREDICTOR), Port("zeta", Kind.PREDICTOR), Port("variance", Kind.VARIANCE))

    @classmethod
    def connect(cls, arguments: Mapping[str, Expr]) -> Mapping[str, Expr]:
        nu, span = arguments["nu"], arguments["nu"].span
        time = Name(span, "t")
        mean = Call(span, Select(span, nu, Number(span, 1)), time)
        deviation = join(arguments["zeta"], "@", Call(span, Rest(span, nu), time), arguments["zeta"].span)
        return {"mean": join(mean, "+", deviation, span), "variance": arguments["variance"]}
