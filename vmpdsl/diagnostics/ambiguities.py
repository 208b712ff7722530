"""Warnings about what the data do not identify, and about results that hang on where a covariate's zero lies."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from vmpdsl.binding.centring import Host
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.diagnostics.naming import columns_of, listed, term_text
from vmpdsl.posterior.coefficients import Posterior
from vmpdsl.posterior.orthogonal.carried import Carried
from vmpdsl.posterior.orthogonal.factors import Factors

_PULL = 0.25  # a prior that moves a coefficient by this many sds, or has this share of its precision, matters


def ambiguities(posterior: Posterior, carried: Carried) -> Iterator[str]:
    yield from _confounded(posterior)
    yield from _origins(posterior)
    for name in posterior.identification.yielded:
        yield f"the data cannot tell '{name}' from part of a function, which was given all that the two share."
    for name, scores in carried.absorbed.items():
        yield (
            f"the data cannot tell '{name}', the mean of '{scores}', from the model's own mean, which was given all"
            f" that the two share. Its sd is reported as infinite. Leave '{name}' out."
        )
    for name, scores in carried.stranded.items():
        yield (
            f"'{name}' is not identified: the data fix the scores '{scores}' only up to a rotation and a scale, and"
            f" '{name}' cannot follow them to the reported ones. Its sd is reported as infinite. To read it, give each"
            " score a parameter of its own."
        )
    for term in carried.terms:
        if isinstance(term, Factors) and term.collapsed.any():
            yield (
                f"the data show only {np.count_nonzero(~term.collapsed)} of the {term.length} factors of"
                f" '{term.scores}', so the other loadings mean nothing. Use fewer factors."
            )


def _confounded(posterior: Posterior) -> Iterator[str]:
    graph, terms = posterior.graph, posterior.identification.confounded
    if not terms:
        return
    arguments = [term.coefficient.argument for term in terms if term.coefficient and term.coefficient.argument]
    knowns = [*(term.multiplier for term in terms), *(arguments if len(set(arguments)) > 1 else ())]
    columns, written = columns_of(graph, knowns), listed(term_text(graph, term) for term in terms)
    if len(terms) == 1:
        yield f"the data say nothing about part of {written}, which is left at its prior. Check its columns."
        return
    cause = {0: "some terms are", 1: f"{listed(columns)} does not vary enough, or is"}.get(len(columns))
    yield (
        f"{cause or f'{listed(columns)} are'} confounded: the data cannot tell {written} apart, so only the priors"
        " decide how an effect is shared between them. Leave one out."
    )


def _origins(posterior: Posterior) -> Iterator[str]:
    graph = posterior.graph
    found: dict[str, list[str]] = {}
    for host in graph.centring.hosts:
        is_eigenfunction = host.term.score is not None and host.term.coefficient is not None
        if host.is_remote and (is_eigenfunction or (not host.is_centred and _has_a_say(posterior, host))):
            latent = host.term.coefficient or host.term.score
            found.setdefault(listed(columns_of(graph, [host.covariate])), []).append(latent.name if latent else "")
    for column, names in found.items():
        yield (
            f"the results depend on where {column} has its 0, which is far from the data: that is where the model"
            f" places {listed(names)}. Subtract a typical value from that column, unless this is what you mean."
        )


def _has_a_say(posterior: Posterior, host: Host) -> bool:
    """Whether a host's prior matters. That of a function or a random effect always does."""
    graph, latent = posterior.graph, host.term.coefficient
    if latent is None or latent.argument is not None:
        return True
    node, own = graph.schedule.named[COEFFICIENTS], posterior.q[COEFFICIENTS]
    prior = own.total(graph.prior_messages(node, posterior.q))
    index = graph.layout.index[latent.name][latent.element, 0]
    variance = own.cov.diagonal()[index - 1]
    shift, share = prior[index] @ own.second_moment[0] * np.sqrt(variance), prior.diagonal()[index] * variance
    return bool(np.hypot(shift, share).max() > _PULL)
