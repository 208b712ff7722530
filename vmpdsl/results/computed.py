"""The record of a fit that has just run: how each of its values is worked out."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.compiler.spec import Variable
from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.engine.part import plain_state
from vmpdsl.engine.run import Run
from vmpdsl.fragments.likelihood import Observed, Verdict
from vmpdsl.results import function_tables
from vmpdsl.results.alignment import held_in_line
from vmpdsl.results.carried import Carried
from vmpdsl.results.curve_sets import CurveSet
from vmpdsl.results.curve_tables import Brief, CurveResults, copy_labels
from vmpdsl.results.factors import Factors, is_free_to_turn
from vmpdsl.results.info import Provenance, info_of
from vmpdsl.results.orthogonal import Decomposition
from vmpdsl.results.parameters import Coefficients, mixed_moments, shaped, turned_moments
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
        self._posterior = posterior = Posterior(graph, run.q, curves.precision if calibrated else None, held_in_line)
        self._terms = terms = [
            Decomposition(posterior, p, curves.moments[p.scores]) for p in graph.products if p.is_functional
        ]
        factors = [
            Factors(posterior, p, curves.moments[p.scores]) for p in graph.products if is_free_to_turn(posterior, p)
        ]
        self._carried = carried = Carried(graph, [*terms, *factors])
        makers: dict[str, Callable[[], Any]] = {
            "info": lambda: info_of(posterior, terms, carried, run, curves, provenance, self._verdicts),
            "mean": lambda: self._functions(function_tables.mean_bands(posterior, carried.terms)),
            "effects": lambda: self._functions(function_tables.effect_bands(posterior, carried.terms)),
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
    def _samples(self) -> dict[str, Floats]:
        rows = self._graph.rows
        return {rows.bindings[place].statement.target: rows.samples(place) for place in rows.observed}

    @cached_property
    def _verdicts(self) -> dict[str, Verdict]:
        """For each observed column, the most doubtful of the parts' verdicts. Only a formula needs to see rows."""
        found = {}
        for place in self._graph.rows.observed:
            binding = self._graph.rows.bindings[place]
            assert issubclass(binding.fragment, Observed)
            if hasattr(binding.fragment, "formula"):
                parts = self.curves.each(Brief(None, {}, self._samples), CurveResults.verdict, place)
            else:
                parts = [binding.fragment.verdict(np.zeros(0), {}, ())]
            found[binding.statement.target] = max(parts, key=lambda own: (bool(own.doubt), own.is_median, own.support))
        return found

    @cached_property
    def brief(self) -> Brief:
        calibrated = self._posterior.is_calibrated
        terms = {
            name: [matrix, np.zeros(len(matrix)), np.zeros((*matrix.shape, 1))]
            for name, matrix in self._graph.scales.centring.mixed_scores().items()
        }
        terms |= {term.scores: self._change_of(term, term.is_centred) for term in self._carried.terms}
        for latent, vector in self._carried.vectors.items():
            if latent.name in self._graph.layout.positions and not vector.is_loading:
                terms[latent.name] = self._change_of(vector.term, vector.is_intercept)
        return Brief(self._posterior.raw_root if calibrated else None, terms, self._samples, dict(self._verdicts))

    def _change_of(self, term: Decomposition, is_centred: bool) -> list[Floats]:
        if not self._posterior.is_calibrated:
            return [term.to_scores, term.centre * is_centred, np.zeros((term.length, term.length, 1))]
        drift = term.to_scores @ term.drift @ self._posterior.root
        return [term.to_scores, term.centre * is_centred, term.turning, drift * is_centred]

    def log_densities(self, values: Floats) -> Floats:
        """Of a value for each row of each observed column."""
        pairs = zip(self._graph.rows.observed, values, strict=True)
        return np.array([self.curves.each(self.brief, CurveResults.log_densities, *pair)[0] for pair in pairs])

    def _parameters(self) -> dict[str, dict[str, Any]]:
        carried, found = self._carried, {}
        for name, variable in self._graph.schedule.spec.variables.items():
            if variable.is_function or variable.auxiliary or any(term.scores == name for term in self._terms):
                continue
            labels, mean, sd, extra = self._parameter(variable)
            if name in carried.stranded or name in carried.absorbed:
                sd, extra = np.full(sd.shape, np.inf), {**extra, "is_identified": False}
            mean, sd = (shaped(moment, variable.shape, bool(labels)) for moment in (mean, sd))
            found[name] = {"mean": mean, "sd": sd, "labels": labels or None, "shape": variable.shape, **extra}
        return found

    def _parameter(self, variable: Variable) -> tuple[list[Any], Floats, Floats, dict[str, Any]]:
        """Its labels, means and sds, and what its draws need."""
        name = variable.name
        if name in self._graph.layout.index:
            mean, sd, root = Coefficients(self._posterior, self._carried).of(variable)
            return copy_labels(self._graph, name), mean, sd, {"root": np.where(np.isinf(sd)[..., None], np.nan, root)}
        labels, mean, sd = self._moments(name)
        if (mixture := self._carried.variances.get(name)) is None:
            return labels, mean, sd, {}
        if mixture.matrix is None:
            mean, sd = mixed_moments(mixture, lambda source: self._moments(source)[1:])
        else:
            mean, sd = turned_moments(mixture.matrix, self._run.q[name])
        return labels, mean, sd, {"weights": mixture.weights, "constant": mixture.constant, "power": mixture.power}

    def _moments(self, name: str) -> tuple[list[Any], Floats, Floats]:
        node = self._graph.schedule.node_of[name]
        if node.is_scores or node.name in self._graph.local:
            return self.curves.parameter(self.brief if node.is_scores else Brief(None, {}, {}), name)
        mean, sd = self._run.q[name].moments()
        return copy_labels(self._graph, name), mean, sd

    def _learned(self) -> dict[str, Any]:
        memory = self._graph.rows.memory.freeze()
        held = {} if self.brief.root is None else self.curves.shared_answers(self.brief.root)
        q = plain_state(self._graph, self._run.q)
        return {"memory": vars(memory), "q": q, "brief": vars(self.brief), "held": held}
