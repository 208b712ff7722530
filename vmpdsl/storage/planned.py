"""The names of the files that results will have, from the model alone, so that a clash is found before the fit."""

from __future__ import annotations

from collections.abc import Sequence

from vmpdsl.compiler.remainders import outcomes_of
from vmpdsl.compiler.schedule import Schedule
from vmpdsl.posterior.orthogonal.channels import channels_of
from vmpdsl.results.by_curve import has_units
from vmpdsl.results.record import term_file
from vmpdsl.storage.ownership import ARCHIVE, REPORT, SUMMARY


def fit_files(schedule: Schedule, report: bool, on_cluster: bool) -> set[str]:
    terms = [product.scores for product in schedule.products if product.is_functional]
    functions = {*_function_tables(schedule), *(term_file("eigenfunctions", *term) for term in enumerate(terms))}
    answers = {
        "parameters": True,
        "tests": "effects" in functions,
        "variance": _shares_variance(schedule),
        "outliers": has_units(schedule),
        "classes": bool(schedule.classes),
    }
    return {
        ARCHIVE,
        *(f"{stem}.csv" for stem, is_written in answers.items() if is_written),
        *([REPORT] if report else []),
        *(f"{stem}.csv" for stem in functions),
        *prediction_files(terms, "parquet" if on_cluster else "csv"),
    }


def prediction_files(terms: Sequence[str], suffix: str = "csv") -> set[str]:
    """`terms` are the names of the FPC terms' scores."""
    stems = ["fitted", *(term_file("scores", *term) for term in enumerate(terms))]
    return {SUMMARY, *(f"{stem}.{suffix}" for stem in stems)}


def _function_tables(schedule: Schedule) -> set[str]:
    """A function with no score is an effect, unless it is the mean.

    So is an outcome's coefficient function.
    """
    stems = {"effects" for product in schedule.products if outcomes_of(schedule, product)}
    for binding in (binding for binding in schedule.bindings if binding.statement.observed):
        mean, terms = schedule.mean_term(binding), schedule.terms(binding)
        functions = (term for term in terms if term.coefficient and term.coefficient.argument and not term.score)
        stems |= {"mean" if term is mean else "effects" for term in functions}
    return stems


def _shares_variance(schedule: Schedule) -> bool:
    """Not if some scores multiply two sets of functions in one predictor."""
    places = [(x.scores, own.factor) for x in schedule.products if x.is_functional for own in channels_of(x)]
    return (bool(schedule.products) or schedule.has_processes) and len(set(places)) == len(places)
