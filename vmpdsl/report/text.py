"""A fit in a few sentences and tables. The command prints them, and the report shows them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from vmpdsl.data.clock import Clock
from vmpdsl.errors import counted

if TYPE_CHECKING:
    from vmpdsl.fit import Fit, Term

_LISTED = 8  # a parameter with more numbers than this is shown by their range
Rows = list[list[str]]  # the first is the header


def clock_of(fit: Fit) -> Clock | None:
    return Clock(**fields) if (fields := fit._info["data"]["clock"]) else None


def time_unit(fit: Fit) -> str | None:
    return str(clock) if (clock := clock_of(fit)) else None


def sentences(fit: Fit) -> Iterator[str]:
    info = fit._info
    plates = "".join(f"; {counted(count, 'level')} of '{name}'" for name, count in info["data"]["plates"])
    dropped = f"; {counted(fit.dropped_rows, 'row')} with a missing value left out" if fit.dropped_rows else ""
    yield f"{counted(fit.observations, 'observation')}{plates}{dropped}"
    if unit := time_unit(fit):
        yield f"Time is measured in {unit}"
    constants = ", ".join(f"{name} = {value:g}" for name, value in fit.constants.items() if name not in info["vague"])
    yield (
        f"{'Converged in' if fit.converged else 'NOT converged after'} {counted(fit.sweeps, 'sweep')};"
        f" {'approximate ' * info['approximate']}bound {fit.elbo[-1]:,.2f}" + (f"; {constants}" if constants else "")
    )
    for name, record in fit.choice.items():
        if "evidence" in record:
            pairs = list(zip(record["evidence"], record["threshold"], strict=True))[: record["kept"] + 1]
            gains = ", ".join(f"{evidence:,.0f}" for evidence, _ in pairs)
            rule = "" if record["rule"] == "evidence" else f", as {record['rule']}"
            yield (
                f"{name} was chosen from the data{rule}: the components' log evidence is {gains}, where noise gives up"
                f" to {pairs[-1][1]:.0f}"
            )
        elif len(record["tried"]) > 1:
            yield f"{name} was raised from {next(iter(record['tried']))}, since the residuals showed a finer pattern"
    if len(bounds := info["search"].get("starts", ())) > 1:
        yield f"The best of {len(bounds)} starts, whose bounds ran from {min(bounds):,.2f} to {max(bounds):,.2f}"
    if info["search"].get("revival") == "succeeded":
        yield "A collapsed component was revived, which raised the bound"


def component_rows(term: Term) -> Rows:
    columns = zip(
        term.eigenvalues,
        term.eigenvalue_intervals,
        term.explained,
        np.cumsum(term.explained),
        term.collapsed,
        strict=True,
    )
    rows = [
        [
            str(n),
            f"{share:.1%}",
            f"{total:.1%}",
            _number(value),
            "collapsed" if gone else f"{_number(low)} to {_number(high)}",
        ]
        for n, (value, (low, high), share, total, gone) in enumerate(columns, 1)
    ]
    return [[f"component of {term.name}", "share", "cumulative", "eigenvalue", "95% interval"], *rows]


def _number(value: Any) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.4g}"


def parameter_rows(fit: Fit) -> Rows:
    """Smoothing variances and other hyperparameters are left to summary.json."""
    rows, main = [["parameter", "mean", "sd", ""]], fit._info["main"]
    for name in (name for name in fit.posterior if name in main):
        parameter = fit.posterior[name]
        means, sds = np.asarray(parameter.mean), np.asarray(parameter.sd)
        if means.size > _LISTED:
            rows.append(
                [f"{name} ({means.size:,} values)", f"{_number(means.min())} to {_number(means.max())}", "", ""]
            )
            continue
        for place in np.ndindex(means.shape):
            indices = [
                str(parameter.labels[n] if parameter.labels and not axis else n + 1) for axis, n in enumerate(place)
            ]
            note = f"its square root is {_number(np.sqrt(means[place]))}" if main[name] else ""
            rows.append(
                [f"{name}[{', '.join(indices)}]" if indices else name, _number(means[place]), _number(sds[place]), note]
            )
    return rows


def tables(fit: Fit) -> list[Rows]:
    return [rows for rows in (*map(component_rows, fit.terms), parameter_rows(fit)) if len(rows) > 1]


def printable(line: str) -> str:
    return "".join(character if character.isprintable() or character == "\n" else " " for character in line)


def describe(fit: Fit) -> str:
    lines = list(sentences(fit))
    for rows in tables(fit):
        lines += ["", *aligned(rows)]
    return printable("\n".join(lines))


def aligned(rows: Rows) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.rjust(w) if n else cell.ljust(w) for n, (cell, w) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]
