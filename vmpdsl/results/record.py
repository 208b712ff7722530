"""Everything that a fit knows, by key. Each value is worked out when first asked for, and is plain
data (numbers, text, arrays, tables), so a saved fit is the same record read back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.compiler.spec import TIME
from vmpdsl.data.dataset import Roles
from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.engine.part import plain_state
from vmpdsl.engine.run import Run
from vmpdsl.fragments.ports import Kind
from vmpdsl.language.source import Source
from vmpdsl.results import function_tables
from vmpdsl.results.cautions import cautions
from vmpdsl.results.curve_sets import CurveSet
from vmpdsl.results.curve_tables import Brief, CurveResults, copy_labels
from vmpdsl.results.orthogonal import Decomposition
from vmpdsl.results.parameters import coefficient, shaped
from vmpdsl.results.posterior import Posterior


class Record:
    def __init__(self, makers: dict[str, Callable[[], Any]]) -> None:
        self._makers = makers
        self._made: dict[str, Any] = {}

    def __getitem__(self, key: str) -> Any:
        if key not in self._made:
            with np.errstate(all="ignore"):
                self._made[key] = self._makers[key]()
        return self._made[key]

    def names(self) -> list[str]:
        return list(self._makers)


@dataclass(frozen=True, eq=False)
class Provenance:
    source: Source
    settings: dict[str, float]
    roles: Roles
    wide: bool
    choice: dict[str, Any]
    search: dict[str, Any]
    stiff: dict[str, float]


class Computed(Record):
    def __init__(
        self,
        graph: BoundGraph,
        run: Run,
        curves: CurveSet,
        provenance: Provenance,
        calibrated: bool,
        simultaneous: bool,
    ) -> None:
        self._graph, self._run, self.curves, self._provenance, self._simultaneous = (
            graph,
            run,
            curves,
            provenance,
            simultaneous,
        )
        self._posterior = posterior = Posterior(graph, run.q, curves.precision if calibrated else None)
        self._terms = terms = [
            Decomposition(posterior, p, curves.moments[p.scores]) for p in graph.products if p.is_functional
        ]
        makers: dict[str, Callable[[], Any]] = {
            "info": self._info,
            "mean": lambda: self._functions(function_tables.mean_bands(posterior, terms)),
            "effects": lambda: self._functions(function_tables.effect_bands(posterior, terms)),
            "fitted": lambda: curves.fitted(self.brief),
            "parameters": self._parameters,
            "learned": self._learned,
        }
        for term in terms:
            makers[f"eigenfunctions {term.scores}"] = partial(self._eigenfunctions, term)
            makers[f"eigenvalue root {term.scores}"] = partial(lambda term: term.roots[1], term)
            makers[f"scores {term.scores}"] = partial(lambda name: curves.scores(self.brief, name), term.scores)
        super().__init__(makers)

    def _functions(self, bands: list[function_tables.Band]) -> dict[str, Any]:
        return {
            "table": function_tables.table_of(bands, self._simultaneous),
            "roots": [[band.basis, band.root] for band in bands],
        }

    def _eigenfunctions(self, term: Decomposition) -> dict[str, Any]:
        return self._functions(function_tables.eigenfunction_bands(self._posterior, term))

    @cached_property
    def brief(self) -> Brief:
        graph, calibrated, samples = self._graph, self._posterior.is_calibrated, {}
        for place, items in graph.rows.observed.items():
            values = np.sort(graph.data.numbers[target := graph.rows.bindings[place].statement.target][items])
            samples[target] = values[np.linspace(0, len(values) - 1, 33).astype(int)]
        terms = {
            t.scores: [t.to_scores, t.centre, t.roots[2] if calibrated else np.zeros((t.length, t.length, 1))]
            for t in self._terms
        }
        return Brief(self._posterior.raw_root if calibrated else None, terms, samples)

    def log_densities(self, values: Floats) -> Floats:
        """Of a value for each row of each observed column."""
        pairs = zip(self._graph.rows.observed, values, strict=True)
        return np.array([self.curves.each(self.brief, CurveResults.log_densities, *pair)[0] for pair in pairs])

    def _parameters(self) -> dict[str, dict[str, Any]]:
        graph, found = self._graph, {}
        for name, variable in graph.schedule.spec.variables.items():
            if variable.is_function or variable.auxiliary or any(term.scores == name for term in self._terms):
                continue
            node, extra = graph.schedule.node_of[name], {}
            if node.is_scores or node.name in graph.local:
                labels, mean, sd = self.curves.parameter(self.brief if node.is_scores else Brief(None, {}, {}), name)
            elif name in graph.layout.index:
                (mean, root), labels = coefficient(self._posterior, self._terms, variable), copy_labels(graph, name)
                sd, extra = np.linalg.norm(root, axis=-1), {"root": root}
            else:
                (mean, sd), labels = self._run.q[name].moments(), copy_labels(graph, name)
            mean, sd = (shaped(moment, variable.shape, bool(labels)) for moment in (mean, sd))
            found[name] = {"mean": mean, "sd": sd, "labels": labels or None, "shape": variable.shape, **extra}
        return found

    def _learned(self) -> dict[str, Any]:
        memory = self._graph.rows.memory.freeze()
        return {"memory": vars(memory), "q": plain_state(self._graph, self._run.q), "brief": vars(self.brief)}

    def _info(self) -> dict[str, Any]:
        graph, run, provenance, data = self._graph, self._run, self._provenance, self._graph.data
        constants = {name: float(value) for name, value in graph.constants.items()}
        plates = [[plate.name, len(plate.labels)] for plate in data.plates.values()]
        roles, is_grid = provenance.roles, not (provenance.roles.time is None or np.isscalar(provenance.roles.time))
        bindings = [graph.rows.bindings[place] for place in graph.rows.observed]
        random = [b for b in graph.rows.bindings if b.statement.target in graph.layout.positions]
        return {
            "model": {"name": provenance.source.name, "text": provenance.source.text, "settings": provenance.settings},
            "data": {
                "name": data.table.name,
                "ids": data.ids,
                "time": data.sources.get(TIME, (None,))[0],
                "values": [column for binding in bindings for column in data.sources[binding.statement.target]],
                "plates": plates if self.curves.units is None else [[plates[0][0], self.curves.units]],
                "clock": data.table.clock and asdict(data.table.clock),
                "links": [
                    next((a.port.link for a in binding.arguments.values() if a.port.link), None) for binding in bindings
                ],
                "arguments": {
                    term.coefficient.name: " ".join(
                        str(data.source(column)) for column in term.coefficient.argument.columns
                    )
                    for _, term in function_tables.effect_terms(self._posterior)
                    if term.coefficient and term.coefficient.argument
                },
            },
            "request": {
                "ids": roles.ids,
                "time": None if is_grid else roles.time,
                "grid": np.asarray(data.table.frame[TIME][: len(data.table.headers)])
                if is_grid and data.table.headers and not data.table.clock
                else None,
                "values": roles.values,
                "columns": dict(roles.columns),
                "wide": provenance.wide,
            },
            "converged": bool(run.converged),
            "elbo": np.array(run.bounds),
            "approximate": bool(graph.inexact),
            "intervals": "calibrated" if self._posterior.is_calibrated else "mean-field",
            "observations": self.curves.counts[0],
            "dropped_rows": self.curves.counts[1],
            "constants": {name: int(x) if x.is_integer() and abs(x) < 1e15 else x for name, x in constants.items()},
            "vague": [name for name in graph.schedule.spec.chosen if name not in graph.layout.periods],
            # The parameters that a reader wants first, each with whether it is a noise variance.
            "main": {
                edge.variable: binding.statement.observed
                and binding.arguments[edge.port].port.kind is Kind.VARIANCE
                and "1/x" in edge.needs
                for binding in (*bindings, *random)
                for edge in binding.edges
                if edge.variable not in graph.layout.positions
            },
            "choice": provenance.choice,
            "search": provenance.search,
            "terms": [
                {
                    "scores": t.scores,
                    "eigenvalues": t.eigenvalues,
                    "score_variances": t.score_variances,
                    "collapsed": t.collapsed,
                }
                for t in self._terms
            ],
            "warnings": list(
                cautions(self._posterior, self._terms, run, provenance.choice, provenance.search, provenance.stiff)
            ),
        }
