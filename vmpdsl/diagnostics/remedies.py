"""What to try for each symptom. This is the one place that knows what the library's models are for."""

from __future__ import annotations

from vmpdsl.arrays import Floats
from vmpdsl.fragments.binomial import Binomial
from vmpdsl.fragments.gaussian_likelihood import GaussianLikelihood
from vmpdsl.fragments.likelihood import Observed
from vmpdsl.fragments.poisson import Counts, Poisson
from vmpdsl.fragments.response import is_count
from vmpdsl.fragments.student_t import StudentT

_NEGATIVE_BINOMIAL = "Try a NegBinomial response, as in the model fpca_negbin."
_TWO_PARTS = "Fit whether each value is 0 with the model fpca_binary, and the other values on their own."


def for_zeros(fragment: type[Observed]) -> str:
    inflated = f"{_NEGATIVE_BINOMIAL} If the other counts vary no more than they should, try fpca_zero_inflated."
    return inflated if issubclass(fragment, Poisson) else _TWO_PARTS


def for_spread(fragment: type[Observed]) -> str:
    if issubclass(fragment, Poisson):
        return _NEGATIVE_BINOMIAL
    if issubclass(fragment, Binomial):
        return "The trials may not be independent. Try the proportions with the model fpca."
    return "If the noise's size is set in the spec, raise it or let it be learned, as in the model fpca."


def for_level(fragment: type[Observed], values: Floats, grows: bool) -> str:
    if not issubclass(fragment, GaussianLikelihood | StudentT):
        return _for_another(fragment)
    if set(values) <= {0, 1}:
        return "For 0s and 1s, try a Bernoulli response, as in the model fpca_binary."
    if not grows or values.min() < 0:
        return (
            "Fit the values on a scale that evens the noise, or try a StudentT response, as in the model fpca_robust."
            " If the noise changes with time, write its variance as exp(h(t))."
        )
    if is_count(values).all():
        return "Fit the values' square roots or, if they are counts, try the model fpca_negbin."
    return f"Try the same model on the values' {'logarithms' if values.min() > 0 else 'square roots'}."


def for_curves(fragment: type[Observed]) -> str:
    if issubclass(fragment, GaussianLikelihood | StudentT):
        return "Try a noise variance for each curve, as in the model fpca_heteroscedastic."
    return _for_another(fragment)


def for_tails(fragment: type[Observed]) -> str:
    if issubclass(fragment, GaussianLikelihood):
        return "Check them, or try a StudentT response, as in the model fpca_robust."
    return "Check them, or lower the degrees of freedom." if issubclass(fragment, StudentT) else _for_another(fragment)


def for_overshoot(fragment: type[Observed]) -> str:
    if issubclass(fragment, Counts):
        return f"Many zeros beside large counts can do this. {_TWO_PARTS} Or fit the square roots with the model fpca."
    return "Try fewer components, or fit the values on the predictor's scale with the model fpca."


def _for_another(fragment: type[Observed]) -> str:
    if issubclass(fragment, Poisson | Binomial):
        return for_spread(fragment)
    if issubclass(fragment, Counts):
        return "Try the values' square roots with the model fpca_heteroscedastic or fpca_robust."
    return "Try another response, and compare the two with cross_validate."
