"""Each level's share of the variance, and the noise's, with intervals from draws of them all."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from vmpdsl.arrays import Floats
from vmpdsl.bases.points import extent
from vmpdsl.posterior.coefficients import Z95
from vmpdsl.posterior.lazy import Lacking
from vmpdsl.posterior.parameters import Estimate
from vmpdsl.posterior.sources import VarianceSource
from vmpdsl.posterior.variances.mixtures import LEVELS
from vmpdsl.results.draws import parameter_draws
from vmpdsl.results.record import Record, TermRecord

_DRAWS = 2_000  # which give an interval's ends to about 1.5% of its width
_LEAST_LEFT = 1e-13  # of the sizes of a sum's terms. A smaller sum has fewer than three right digits


def table_of_variance(
    record: Record, sources: Sequence[VarianceSource], estimates: Mapping[str, Estimate]
) -> pd.DataFrame | Lacking:
    random, terms = np.random.default_rng(0), {term.name: term for term in record.terms}
    draws = parameter_draws(record, _DRAWS, random)[0]
    found = [
        _of_parameters(own, estimates, draws, random)
        if own.multiple is None
        else own.multiple * _of_term(terms[own.name], random)
        for own in sources
    ]
    variances = np.array(found)
    if lost := [own.name for own, values in zip(sources, variances, strict=True) if np.isnan(values[0])]:
        return Lacking(
            f"the variance that '{lost[0]}' adds is lost in rounding, as a column that it multiplies lies very far "
            "from zero. Subtract that column's mean, and fit again."
        )
    shares = variances / np.maximum(variances.sum(axis=0), np.finfo(float).tiny)
    lower, upper = np.quantile(shares[:, 1:], LEVELS, axis=1)
    columns = {"source": [own.name for own in sources], "variance": variances[:, 0], "share": shares[:, 0]}
    return pd.DataFrame(columns | {"lower": np.minimum(lower, shares[:, 0]), "upper": np.maximum(upper, shares[:, 0])})


def _inverse_chi_square(dof: float, random: np.random.Generator) -> Floats:
    """1, and then draws of a variance over its estimate."""
    return np.append(1, dof / random.chisquare(dof, _DRAWS))


def _of_term(term: TermRecord, random: np.random.Generator) -> Floats:
    """The estimate and then its draws, of the total variance over the length of the eigenfunctions' range.

    The total is a sum of independent sample variances. Eigenvalue l has the relative variance 2 / (m ρ²), for m degrees
    of freedom and the reliability ρ of its scores, or the calibrated root's if that is more. What is left over is made
    of eigenvalues no larger than the last. By Satterthwaite's rule the sum is then a multiple of one χ².
    """
    values, total = term.eigenvalues[~term.collapsed], term.eigenvalues.sum() + term.left_over
    variances = (term.eigenvalue_root.value[~term.collapsed] ** 2).sum(axis=1)
    if term.dof is not None and len(values):
        variances = np.maximum(variances, 2 * (values**2 / term.score_variances[~term.collapsed]) ** 2 / term.dof)
        variances = np.append(variances, 2 * term.left_over * min(values[-1], term.left_over) / term.dof)
    dof = max(2 * total**2 / variances.sum(), 1) if variances.any() else 1
    bands = term.eigenfunctions.value.bands
    length = sum(extent(*band.grid[[0, -1]]) for band in bands if band.first["component"] == 1)
    return total / length * _inverse_chi_square(dof, random)


def _of_parameters(
    source: VarianceSource, estimates: Mapping[str, Estimate], draws: Mapping[str, Floats], random: np.random.Generator
) -> Floats:
    """The same of another source. Where a posterior has no mean, the geometric middle of its limits stands in."""
    found = source.constant * (np.ones(1 + _DRAWS) if source.dof is None else _inverse_chi_square(source.dof, random))
    for name, weights in source.weights.items():
        own, power = estimates[name], source.powers[name]
        mean, lower, upper = (np.reshape(x, (-1, len(weights))) for x in (own.mean, own.lower, own.upper))
        centre = np.where(np.isfinite(mean), mean, np.sqrt(np.abs(lower * upper))) ** power
        estimate = centre.mean(axis=0) @ weights
        if estimate < _LEAST_LEFT * np.abs(centre).mean(axis=0) @ np.abs(weights):
            return np.nan * found
        if name in draws:
            found += np.append(
                estimate, (draws[name].reshape(_DRAWS, -1, len(weights)) ** power).mean(axis=1) @ weights
            )
        else:  # each curve has its own, and those are independent
            sds = np.abs(upper**power - lower**power) / (2 * Z95) * weights / len(mean)
            found += estimate * _inverse_chi_square(max(2 * estimate**2 / (sds**2).sum(), 1), random)
    return found
