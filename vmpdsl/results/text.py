"""The short summary that `vmpdsl fit` prints."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.errors import counted
from vmpdsl.fragments.ports import Kind
from vmpdsl.results.orthogonal import Decomposition

if TYPE_CHECKING:
    from vmpdsl.results.fit import Fit

_LISTED = 8  # a parameter with more numbers than this is shown by their range


def describe(fit: Fit, graph: BoundGraph, decompositions: Sequence[Decomposition]) -> str:
    plates = "".join(
        f"; {counted(len(plate.labels), 'level')} of '{plate.name}'" for plate in graph.data.plates.values()
    )
    dropped = f"; {counted(fit.dropped_rows, 'row')} with no value left out" if fit.dropped_rows else ""
    constants = ", ".join(
        f"{name} = {value:g}"
        for name, value in fit.constants.items()
        if name not in graph.schedule.spec.chosen or name in graph.layout.periods
    )
    bound = "approximate bound" if graph.inexact else "bound"
    lines = [
        f"{counted(fit.observations, 'observation')}{plates}{dropped}",
        f"{'Converged in' if fit.converged else 'NOT converged after'} {counted(fit.sweeps, 'sweep')}; {bound}"
        f" {fit.elbo[-1]:,.2f}" + (f"; {constants}" if constants else ""),
    ]
    for term, decomposition in zip(fit.terms, decompositions, strict=True):
        shares = zip(term.eigenvalues, term.explained, np.cumsum(term.explained), decomposition.collapsed, strict=True)
        rows = [
            [str(n), f"{e:.4g}", f"{share:.1%}", f"{total:.1%}", "collapsed" * bool(gone)]
            for n, (e, share, total, gone) in enumerate(shares, 1)
        ]
        lines += ["", *_aligned([[f"component of {term.name}", "eigenvalue", "share", "cumulative", ""], *rows])]
    if rows := list(_parameter_rows(fit, graph)):
        lines += ["", *_aligned([["parameter", "mean", "sd", ""], *rows])]
    return "\n".join("".join(c if c.isprintable() else " " for c in line) for line in lines)


def _parameter_rows(fit: Fit, graph: BoundGraph) -> Iterator[list[str]]:
    """Smoothing variances and other hyperparameters are left to summary.json."""
    shown: dict[str, bool] = {}
    for binding in graph.rows.bindings:
        if binding.statement.observed or (
            binding.statement.target in fit.posterior and binding.statement.target in graph.layout.positions
        ):
            shown |= {
                edge.variable: binding.arguments[edge.port].port.kind is Kind.VARIANCE and "1/x" in edge.needs
                for edge in binding.edges
            }
    for name, parameter in fit.posterior.items():
        if name not in shown or name in graph.layout.positions:
            continue
        means, sds = np.asarray(parameter.mean), np.asarray(parameter.sd)
        if means.size > _LISTED:
            yield [f"{name} ({means.size:,} values)", f"{means.min():.4g} to {means.max():.4g}", "", ""]
            continue
        for place in np.ndindex(means.shape):
            indices = [
                str(parameter.labels[n] if parameter.labels and not axis else n + 1) for axis, n in enumerate(place)
            ]
            note = f"(its square root: {np.sqrt(means[place]):.4g})" if shown[name] else ""
            yield [
                f"{name}[{', '.join(indices)}]" if indices else name,
                f"{means[place]:.5g}",
                f"{sds[place]:.3g}",
                note,
            ]


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    middle = range(1, len(widths) - 1)
    return [
        "  ".join(
            cell.rjust(w) if n in middle else cell.ljust(w) for n, (cell, w) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]
