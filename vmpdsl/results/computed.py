"""The record of a fit that has just run: how each of its values is worked out."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.engine.part import plain_state
from vmpdsl.engine.run import Run
from vmpdsl.results import function_tables
from vmpdsl.results.curve_sets import CurveSet
from vmpdsl.results.curve_tables import Brief, CurveResults, copy_labels
from vmpdsl.results.info import Provenance, info_of
from vmpdsl.results.orthogonal import Decomposition
from vmpdsl.results.parameters import coefficient, shaped
from vmpdsl.results.posterior import Posterior
from vmpdsl.results.record import Record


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
        self._graph, self._run, self.curves, self._simultaneous = graph, run, curves, simultaneous
        self._posterior = posterior = Posterior(graph, run.q, curves.precision if calibrated else None)
        self._terms = terms = [
            Decomposition(posterior, p, curves.moments[p.scores]) for p in graph.products if p.is_functional
        ]
        makers: dict[str, Callable[[], Any]] = {
            "info": lambda: info_of(posterior, terms, run, curves, provenance),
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
        rows, calibrated = self._graph.rows, self._posterior.is_calibrated
        samples = {rows.bindings[place].statement.target: rows.samples(place) for place in rows.observed}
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
