"""From the final q to a fit's record."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.binding.graph import DataGraph
from vmpdsl.compiler.spec import TIME
from vmpdsl.diagnostics.cautions import cautions
from vmpdsl.diagnostics.checks import Checks
from vmpdsl.diagnostics.closeness import close_to_next
from vmpdsl.diagnostics.notes import notes
from vmpdsl.fragments.ports import Kind
from vmpdsl.intake.dataset import Roles
from vmpdsl.language.source import Source
from vmpdsl.posterior import functions
from vmpdsl.posterior.coefficients import Posterior
from vmpdsl.posterior.curve_sets import CurveSet
from vmpdsl.posterior.curves import Brief, Curves
from vmpdsl.posterior.effects.estimates import score_moments, unscored_covariance
from vmpdsl.posterior.lazy import Lazy
from vmpdsl.posterior.orthogonal.alignment import held_in_line
from vmpdsl.posterior.orthogonal.carried import Carried
from vmpdsl.posterior.orthogonal.decomposition import Decomposition
from vmpdsl.posterior.outcomes import outcome_bands, outcome_vectors
from vmpdsl.posterior.parameters import estimates
from vmpdsl.posterior.variances.averaging import Averaging
from vmpdsl.results.by_curve import by_curve
from vmpdsl.results.record import Learned, Naming, Origin, Record, TermRecord
from vmpdsl.selection.adequacy import Findings
from vmpdsl.vmp.algorithm import Run


@dataclass(frozen=True, eq=False)
class Provenance:
    """What was asked for, and what was chosen on the way."""

    source: Source
    settings: dict[str, float]
    roles: Roles
    wide: bool
    calibrated: bool
    simultaneous: bool
    choice: dict[str, Any]
    search: dict[str, Any]
    findings: Findings


def record_of(graph: DataGraph, run: Run, curves: CurveSet, provenance: Provenance) -> Record:
    """`graph` and `run.q` have every global node, and the local ones of all the curves or of their pilot."""
    posterior = Posterior(
        graph,
        run.q,
        curves.precision if provenance.calibrated else None,
        lambda own, root: held_in_line(own, curves.mixed.widened(root) if curves.mixed else root),
        partial(unscored_covariance, curves=curves),
    )
    carried, verdicts = Carried(posterior, score_moments(posterior, curves), curves), curves.verdicts(graph)
    brief = Lazy(lambda: Brief(posterior.raw_root if provenance.calibrated else None, carried.changes(), verdicts))
    averaging = Averaging(posterior, carried, curves)
    tabulate = partial(functions.table_of, simultaneous=provenance.simultaneous)
    scores = Lazy(lambda: curves.scores(brief.value, [term.scores for term in carried.functional]))

    def term_record(term: Decomposition) -> TermRecord:
        return TermRecord(
            term.scores,
            term.eigenvalues,
            term.score_variances,
            term.collapsed,
            eigenvalue_root=Lazy(lambda: term.roots.eigenvalues),
            eigenfunctions=Lazy(lambda: tabulate(functions.eigenfunction_bands(posterior, term))),
            scores=Lazy(lambda: scores.value[term.scores]),
            close_to_next=close_to_next(term),
            dof=term.moments.count - 1 if provenance.calibrated else None,
            left_over=term.left_over,
        )

    def effects() -> functions.FunctionTable:
        own = averaging.posterior
        return tabulate([*functions.effect_bands(own, carried.terms), *outcome_bands(own, carried)])

    def learned() -> Learned:
        return Learned(graph.training, graph.global_nodes(run.q), brief.value, curves.held(brief.value))

    checks = Checks(graph, run.q, verdicts, lambda: brief.value, is_pilot=curves.units is not None)
    sizes = curves.mixed.sizes if curves.mixed else None
    warnings = cautions(
        posterior, carried, run, checks, provenance.choice, provenance.search, provenance.findings, sizes
    )
    constants = {name: float(value) for name, value in graph.constants.items()}
    return Record(
        _origin(posterior, carried, curves, provenance),
        np.array(run.elbos),
        run.converged,
        {name: int(x) if x.is_integer() and abs(x) < 1e15 else x for name, x in constants.items()},
        curves.totals.observations,
        curves.totals.dropped,
        list(warnings),
        provenance.choice,
        tuple(map(term_record, carried.functional)),
        mean=Lazy(lambda: tabulate(functions.mean_bands(averaging.posterior, carried.terms))),
        effects=Lazy(effects),
        fitted=Lazy(lambda: averaging.fitted(brief.value)),
        parameters=Lazy(lambda: estimates(averaging, carried, curves, lambda: brief.value)),
        learned=Lazy(learned),
        mixture=Lazy(lambda: averaging.mixture),
        stretches=Lazy(lambda: averaging.stretches),
        variance_notes=Lazy(averaging.notes),
        **by_curve(Curves(graph, run.q), curves, averaging, brief),
    )


def _origin(posterior: Posterior, carried: Carried, curves: CurveSet, provenance: Provenance) -> Origin:
    graph, data = posterior.graph, posterior.graph.data
    plates = [(plate.name, len(plate.labels)) for plate in data.plates.values()]
    observed = [graph.rows.bindings[factor] for factor in graph.rows.observations]
    effects = {x.name: x.argument for _, term in functions.effect_terms(posterior) if (x := term.coefficient)}
    effects |= {name: own.term.pieces[0].channel.argument for name, own in outcome_vectors(posterior, carried).items()}
    return Origin(
        provenance.source,
        provenance.settings,
        vague=[name for name in graph.schedule.spec.chosen if name not in graph.training.periods],
        main=_main(graph),
        data_name=data.table.name,
        naming=_naming(graph, provenance),
        ids=data.ids,
        time=data.sources.get(TIME, (None,))[0],
        values=[column for binding in observed for column in data.sources[binding.statement.target]],
        plates=plates if curves.units is None else [(plates[0][0], curves.units)],
        clock=data.table.clock,
        links=[binding.link for binding in observed],
        arguments={
            name: ", ".join(str(data.source(column)) for column in argument.columns)
            for name, argument in effects.items()
            if argument
        },
        intervals="calibrated" if provenance.calibrated else "mean-field",
        is_approximate=bool(graph.inexact),
        search=provenance.search,
        notes=list(notes(posterior, carried)),
    )


def _naming(graph: DataGraph, provenance: Provenance) -> Naming:
    roles, table = provenance.roles, graph.data.table
    is_grid = not (roles.time is None or np.isscalar(roles.time))
    grid: Floats | None = None
    if is_grid and table.headers and not table.clock:
        grid = np.asarray(table.frame[TIME][: len(table.headers)])
    time, form = None if is_grid else roles.time, (provenance.wide, table.is_transposed, table.missing.codes)
    return Naming(roles.ids, time, grid, roles.values, dict(roles.columns), *form)


def _main(graph: DataGraph) -> dict[str, bool]:
    """The parameters that a reader wants first, each with whether it is a noise variance."""
    observed = [graph.rows.bindings[factor] for factor in graph.rows.observed]
    varying = {*graph.layout.positions, *([graph.schedule.classes.name] if graph.schedule.classes else [])}
    random = [binding for binding in graph.rows.bindings if binding.statement.target in varying]
    return {
        edge.variable: binding.statement.observed
        and binding.arguments[edge.port].port.kind is Kind.VARIANCE
        and "1/x" in edge.needs
        for binding in (*observed, *random)
        for edge in binding.edges
        if edge.variable not in graph.layout.positions
    }
