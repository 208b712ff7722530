"""The rest of a fit's summary: its components, its parameters, and last of all how it was fitted."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from vmpdsl.errors import counted
from vmpdsl.posterior.lazy import Lacking
from vmpdsl.report.findings import Rows, Section
from vmpdsl.report.words import Words, joined, number, percent
from vmpdsl.results.parameters import implied_levels, names_of
from vmpdsl.results.view import Results, Term

_LISTED = 8  # a parameter with more numbers than this is shown by their range
MEANING = "meaning"


def components(fit: Results) -> list[Section]:
    """One for each FPC term."""
    names = Words(fit._record).levels_of(term.name for term in fit.terms)
    return [Section(f"The shapes {names[term.name]}", list(_of_term(term))) for term in fit.terms]


def _of_term(term: Term) -> Iterator[str | Rows]:
    rows = [["component", "share", "cumulative", "eigenvalue", "95% interval"]]
    totals = np.cumsum(term.explained).clip(max=1)
    for n, (low, high) in enumerate(term.eigenvalue_intervals):
        interval = "collapsed" if term.collapsed[n] else f"{number(low)} to {number(high)}"
        rows.append([str(n + 1), percent(term.explained[n]), percent(totals[n]), number(term.eigenvalues[n]), interval])
    if term.close_to_next.any():
        rows[0].append("close to")
        for n, row in enumerate(rows[1:]):
            before, after = n > 0 and term.close_to_next[n - 1], term.close_to_next[n]
            row.append(", ".join([str(n)] * bool(before) + [str(n + 2)] * bool(after)))
    yield rows
    if term.close_to_next.any():
        yield "close to: the data cannot tell these components' shapes apart, so read them together"


def parameters(fit: Results) -> list[Section]:
    """Smoothing variances and other hyperparameters are left to the table of parameters."""
    rows, main = [["parameter", "mean", "95% interval", MEANING]], fit.origin.main
    words, implied = Words(fit._record), implied_levels(fit._record)
    for name, own in ((name, own) for name, own in fit._estimates.items() if name in main):
        means = np.ravel(own.mean)
        if len(means) > _LISTED:
            extent = f"{number(means.min())} to {number(means.max())}"
            rows.append([f"{name} ({len(means):,} values)", extent, "", words.meaning(name)])
            continue
        numbers = zip(means, np.ravel(own.lower), np.ravel(own.upper), strict=True)
        for label, (mean, lower, upper) in zip(names_of(name, own, implied.get(name, [])), numbers, strict=True):
            root = f"; its square root is {number(np.sqrt(mean))}" if main[name] else ""
            rows.append([label, number(mean), f"{number(lower)} to {number(upper)}", words.meaning(label) + root])
    return [Section("Parameters", [rows])] if len(rows) > 1 else []


def method(fit: Results) -> Section:
    return Section("How it was fitted", list(_sentences(fit)))


def _sentences(fit: Results) -> Iterator[str]:
    origin, words = fit.origin, Words(fit._record)
    names = [f"'{term.name}' is for the scores {words.level(term.name)}" for term in fit.terms]
    names += [f"'{name}' is {words.subject(name)}" for name in origin.arguments if words.subject(name) != name]
    if names and origin.schedule:
        yield f"In the model and the tables, {joined(names)}"
    if origin.clock:
        yield f"Time is measured in {origin.clock}"
    yield from fit.notes
    for lacking in (own for own in fit._record.sources.within_reach() if isinstance(own, Lacking)):
        yield f"There is no table of variance: {lacking.reason}".removesuffix(".")
    if any(term.total_variance > term.eigenvalues.sum() for term in fit.terms):
        yield "A component's share is of all the variance between curves at its level, which leaves out the noise"
    elif fit.terms:
        yield "A component's share is of the variance in the components shown, which leaves out the noise"

    ending = f"{'Converged in' if fit.converged else 'NOT converged after'} {counted(fit.sweeps, 'sweep')}"
    elbo = f"{'approximate ELBO' if origin.is_approximate else 'ELBO'} {fit.elbo[-1]:,.2f}"
    constants = ", ".join(f"{name} = {fit.constants[name]:g}" for name in sorted({*fit.constants} - {*origin.vague}))
    yield "; ".join(filter(None, (ending, elbo, constants)))
    yield from _choices(fit)
    if len(elbos := origin.search.get("starts", ())) > 1:
        yield f"The best of {len(elbos)} starts, whose ELBOs ran from {min(elbos):,.2f} to {max(elbos):,.2f}"
    if origin.search.get("revival") == "succeeded":
        yield "A collapsed component was revived, which raised the ELBO"


def _choices(fit: Results) -> Iterator[str]:
    for name, record in fit.choice.items():
        if "evidence" in record:
            pairs = list(zip(record["evidence"], record["threshold"], strict=True))[: record["kept"] + 1]
            gains = ", ".join(f"{evidence:z,.0f}" for evidence, _ in pairs)
            rule = "" if record["rule"] == "evidence" else f", as {record['rule']}"
            rule += f" (they explain {sum(record['explained'][: record['kept']]):.0%} of it)" if rule else ""
            yield (
                f"{name} was chosen from the data{rule}: the components' log evidence is {gains}, where noise gives up"
                f" to {pairs[-1][1]:.0f}{_why_not_kept(record)}"
            )
        elif "remainder" in record and name in fit.constants:
            yield (
                f"The remainder of '{record['remainder']}' was chosen from the data: its variance is"
                f" {record['standard_errors']:.0f} standard errors above 0"
            )
        elif len(record.get("tried", ())) > 1:
            yield f"{name} was raised from {next(iter(record['tried']))}, since the residuals showed a finer pattern"


def _why_not_kept(record: Mapping[str, Any]) -> str:
    """Of the first component that is left out, if it had the evidence."""
    first, least = record["kept"], record.get("smallest_share", 0)
    if first == len(record["evidence"]) or record["evidence"][first] <= record["threshold"][first]:
        return ""
    if "held_out_errors" in record:
        return f"; component {first + 1} was dropped, as the noise is uneven and it made held-out predictions worse"
    if record.get("collapsed"):
        return f"; component {first + 1} was dropped, as it collapsed in the full fit"
    return f"; component {first + 1} explains under {least:.1%}" if record["explained"][first] <= least else ""
