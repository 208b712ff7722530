"""The record's entry that describes a fit: the model, the data, how the run went, and the eigenvalues."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from vmpdsl.compiler.spec import TIME
from vmpdsl.data.dataset import Roles
from vmpdsl.data.tables import Table
from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.engine.run import Run
from vmpdsl.fragments.likelihood import Verdict
from vmpdsl.fragments.ports import Kind
from vmpdsl.language.source import Source
from vmpdsl.results import function_tables
from vmpdsl.results.ambiguities import ambiguities
from vmpdsl.results.carried import Carried
from vmpdsl.results.cautions import about_fitted, cautions
from vmpdsl.results.curve_sets import CurveSet
from vmpdsl.results.notes import notes
from vmpdsl.results.orthogonal import Decomposition
from vmpdsl.results.posterior import Posterior


@dataclass(frozen=True, eq=False)
class Provenance:
    source: Source
    settings: dict[str, float]
    roles: Roles
    wide: bool
    choice: dict[str, Any]
    search: dict[str, Any]
    stiff: dict[str, float]


def info_of(
    posterior: Posterior,
    terms: Sequence[Decomposition],
    carried: Carried,
    run: Run,
    curves: CurveSet,
    provenance: Provenance,
    verdicts: Mapping[str, Verdict],
) -> dict[str, Any]:
    graph = posterior.graph
    constants = {name: float(value) for name, value in graph.constants.items()}
    return {
        "model": {"name": provenance.source.name, "text": provenance.source.text, "settings": provenance.settings},
        "data": _data(posterior, curves.units),
        "request": _request(provenance, graph.data.table),
        "converged": bool(run.converged),
        "elbo": np.array(run.bounds),
        "approximate": bool(graph.inexact),
        "intervals": "calibrated" if posterior.is_calibrated else "mean-field",
        "observations": curves.counts[0],
        "dropped_rows": curves.counts[1],
        "constants": {name: int(x) if x.is_integer() and abs(x) < 1e15 else x for name, x in constants.items()},
        "vague": [name for name in graph.schedule.spec.chosen if name not in graph.layout.periods],
        "main": _main(graph),
        "choice": provenance.choice,
        "search": provenance.search,
        "terms": [_term(term) for term in terms],
        "notes": list(notes(posterior, carried)),
        "warnings": [
            *cautions(posterior, terms, run, provenance.choice, provenance.search, provenance.stiff),
            *ambiguities(posterior, carried),
            *about_fitted(graph, verdicts),
        ],
    }


def _term(term: Decomposition) -> dict[str, Any]:
    return {name: getattr(term, name) for name in ("scores", "eigenvalues", "score_variances", "collapsed")}


def _data(posterior: Posterior, units: int | None) -> dict[str, Any]:
    """`units` is the size of the outermost plate, where the graph holds only some of it."""
    graph, data = posterior.graph, posterior.graph.data
    plates = [[plate.name, len(plate.labels)] for plate in data.plates.values()]
    bindings = [graph.rows.bindings[place] for place in graph.rows.observed]
    effects = [term.coefficient for _, term in function_tables.effect_terms(posterior)]
    return {
        "name": data.table.name,
        "ids": data.ids,
        "time": data.sources.get(TIME, (None,))[0],
        "values": [column for binding in bindings for column in data.sources[binding.statement.target]],
        "plates": plates if units is None else [[plates[0][0], units]],
        "clock": data.table.clock and asdict(data.table.clock),
        "links": [next((a.port.link for a in b.arguments.values() if a.port.link), None) for b in bindings],
        "arguments": {
            effect.name: " ".join(str(data.source(column)) for column in effect.argument.columns)
            for effect in effects
            if effect and effect.argument
        },
    }


def _request(provenance: Provenance, table: Table) -> dict[str, Any]:
    """How the data were named, which serves new data too."""
    roles = provenance.roles
    is_grid = not (roles.time is None or np.isscalar(roles.time))
    has_numbers = is_grid and table.headers and not table.clock
    return {
        "ids": roles.ids,
        "time": None if is_grid else roles.time,
        "grid": np.asarray(table.frame[TIME][: len(table.headers)]) if has_numbers else None,
        "values": roles.values,
        "columns": dict(roles.columns),
        "wide": provenance.wide,
        "transposed": table.is_transposed,
        "missing": table.missing.codes,
    }


def _main(graph: BoundGraph) -> dict[str, bool]:
    """The parameters that a reader wants first, each with whether it is a noise variance."""
    observed = [graph.rows.bindings[place] for place in graph.rows.observed]
    random = [binding for binding in graph.rows.bindings if binding.statement.target in graph.layout.positions]
    return {
        edge.variable: binding.statement.observed
        and binding.arguments[edge.port].port.kind is Kind.VARIANCE
        and "1/x" in edge.needs
        for binding in (*observed, *random)
        for edge in binding.edges
        if edge.variable not in graph.layout.positions
    }
