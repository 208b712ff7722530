"""All that a fragment written outside the package needs.

`GAUSSIAN`, `INVERSE_G_WISHART`, `GAMMA` and `BETA` are the families that a prior may give its target.
"""

from vmpdsl.families.base import BETA, GAMMA, GAUSSIAN, INVERSE_G_WISHART
from vmpdsl.fragments.base import Fragment, Method, Target
from vmpdsl.fragments.likelihood import Observed
from vmpdsl.fragments.ports import Kind, Port
from vmpdsl.fragments.quadrature import Expected, gauss_hermite
from vmpdsl.fragments.registry import register
from vmpdsl.fragments.response import Response
from vmpdsl.vmp.gradients import check_fragment

__all__ = [
    "BETA",
    "GAMMA",
    "GAUSSIAN",
    "INVERSE_G_WISHART",
    "Expected",
    "Fragment",
    "Kind",
    "Method",
    "Observed",
    "Port",
    "Response",
    "Target",
    "check_fragment",
    "gauss_hermite",
    "register",
]
