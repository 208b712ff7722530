"""nu ~ FPCGaussianPen(sigsq_mu, sigsq_psi): the paper's name for splines on μ and each ψ."""

from vmpdsl.edges.gaussian import Functions
from vmpdsl.edges.positive import PositiveEdge
from vmpdsl.fragments.ports import Kind, Port
from vmpdsl.fragments.registry import register
from vmpdsl.fragments.spline import BASIS_PORTS, Spline


@register
class FPCGaussianPenalization(Spline):
    """Algorithm 2, whose messages are in the base class."""

    name = "FPCGaussianPen"
    ports = (
        Port("sigsq_mu", Kind.VARIANCE, elements=slice(0, 1)),
        Port("sigsq_psi", Kind.VARIANCE, elements=slice(1, None)),
        *BASIS_PORTS,
    )
    example = "y_i ~ FPCGaussianLik(nu, zeta_i, sigsq); nu ~ FPCGaussianPen(sigsq_mu, sigsq_psi[1:2])"

    def __init__(
        self, target: Functions, sigsq_mu: PositiveEdge, sigsq_psi: PositiveEdge, **basis: float | None
    ) -> None:
        super().__init__(target, sigsq_mu.stacked(sigsq_psi))
