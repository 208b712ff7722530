"""A fit in a few sentences and tables. The command prints them, and the report shows them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from vmpdsl.errors import counted
from vmpdsl.results.view import Results, Term

_LISTED = 8  # a parameter with more numbers than this is shown by their range
_CLOSE = "close to"
Rows = list[list[str]]  # the first is the header


def sentences(fit: Results) -> Iterator[str]:
    origin = fit.origin
    read = [counted(fit.observations, "observation")]
    read += [f"{counted(count, 'level')} of '{name}'" for name, count in origin.plates]
    if fit.dropped_rows:
        read.append(f"{counted(fit.dropped_rows, 'row')} with a missing value left out")
    yield "; ".join(read)
    if origin.clock:
        yield f"Time is measured in {origin.clock}"
    yield from fit.notes
    if any(term.total_variance > term.eigenvalues.sum() for term in fit.terms):
        yield "Each share is of all the variance between curves at its level, which leaves out the noise"
    elif fit.terms:
        yield "Each share is of the variance in the components shown, which leaves out the noise"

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


def component_rows(term: Term) -> Rows:
    rows = [[f"component of {term.name}", "share", "cumulative", "eigenvalue", "95% interval"]]
    totals = np.cumsum(term.explained)
    for n, (low, high) in enumerate(term.eigenvalue_intervals):
        interval = "collapsed" if term.collapsed[n] else f"{_number(low)} to {_number(high)}"
        shares = [f"{term.explained[n]:.1%}", f"{totals[n]:.1%}"]
        rows.append([str(n + 1), *shares, _number(term.eigenvalues[n]), interval])
    if term.close_to_next.any():
        rows[0].append(_CLOSE)
        for n, row in enumerate(rows[1:]):
            before, after = n > 0 and term.close_to_next[n - 1], term.close_to_next[n]
            row.append(", ".join([str(n)] * bool(before) + [str(n + 2)] * bool(after)))
    return rows


def legend(rows: Rows) -> list[str]:
    """What goes under a table."""
    return [f"{_CLOSE}: the data cannot tell these components' shapes apart, so read them together"] * (
        _CLOSE in rows[0]
    )


def _number(value: Any) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.4g}"


def parameter_rows(fit: Results) -> Rows:
    """Smoothing variances and other hyperparameters are left to summary.json."""
    rows, main = [["parameter", "mean", "sd", ""]], fit.origin.main
    for name in (name for name in fit.posterior if name in main):
        parameter = fit.posterior[name]
        means, sds = np.asarray(parameter.mean), np.asarray(parameter.sd)
        if means.size > _LISTED:
            extent = f"{_number(means.min())} to {_number(means.max())}"
            rows.append([f"{name} ({means.size:,} values)", extent, "", ""])
            continue
        for place in np.ndindex(means.shape):
            indices = [str(n + 1) for n in place]
            if parameter.labels:
                indices[0] = str(parameter.labels[place[0]])
            label = f"{name}[{', '.join(indices)}]" if indices else name
            note = f"its square root is {_number(np.sqrt(means[place]))}" if main[name] else ""
            rows.append([label, _number(means[place]), _number(sds[place]), note])
    return rows


def tables(fit: Results) -> list[Rows]:
    return [rows for rows in (*map(component_rows, fit.terms), parameter_rows(fit)) if len(rows) > 1]


def printable(line: str) -> str:
    return "".join(character if character.isprintable() or character == "\n" else " " for character in line)


def describe(fit: Results) -> str:
    lines = list(sentences(fit))
    for rows in tables(fit):
        lines += ["", *aligned(rows), *legend(rows)]
    return printable("\n".join(lines))


def aligned(rows: Rows) -> list[str]:
    """The first column to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for first, *others in rows:
        cells = [first.ljust(widths[0]), *(cell.rjust(width) for cell, width in zip(others, widths[1:], strict=True))]
        lines.append("  ".join(cells).rstrip())
    return lines
