"""Where a model like the paper's has its fragments' algorithms in print."""

from __future__ import annotations

from collections.abc import Iterator

from vmpdsl.compiler.binding import Binding
from vmpdsl.compiler.schedule import Schedule
from vmpdsl.fragments.gaussian_likelihood import GaussianLikelihood
from vmpdsl.fragments.gaussian_prior import GaussianPrior
from vmpdsl.fragments.inverse_g_wishart_prior import InverseGWishart
from vmpdsl.fragments.spline import Spline
from vmpdsl.fragments.surface import Surface

_PAPER = "Nolan, Goldsmith and Ruppert"


def _has_fpc_term(schedule: Schedule) -> bool:
    return any(product.is_functional for product in schedule.products)


def of_factor(schedule: Schedule, binding: Binding) -> Iterator[str]:
    fragment = binding.fragment
    if not _has_fpc_term(schedule):
        return
    if issubclass(fragment, GaussianLikelihood) and any(x.score and x.coefficient for x in schedule.terms(binding)):
        yield (
            f"This is Algorithm 1 of {_PAPER}, the likelihood fragment. They keep only the distinct entries of the"
            " scores' symmetric matrix, by way of a duplication matrix, and here it is kept whole."
        )
    elif issubclass(fragment, Spline) and not issubclass(fragment, Surface):
        yield f"This is Algorithm 2 of {_PAPER}, the penalization fragment."
    elif issubclass(fragment, InverseGWishart):
        yield f"This is Algorithm {2 if binding.edges else 1} of Maestrini and Wand, for the inverse G-Wishart family."
    elif issubclass(fragment, GaussianPrior) and not binding.edges:
        yield "This is the Gaussian prior fragment, from Section 4.1.1 of Wand (2017)."


def of_sweep(schedule: Schedule) -> str:
    return f"This is Algorithm 3 of {_PAPER}. " if _has_fpc_term(schedule) else ""
