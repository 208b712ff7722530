"""Chooses what the spec leaves unset: the number of components, whether they have a remainder, and K.

A quick fit has more components than are likely to be needed. If its residuals are correlated, the terms get their
remainders. K is raised as far as the data ask, and then the components and remainders that have evidence are kept.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Protocol

from vmpdsl import limits
from vmpdsl.binding.graph import DataGraph
from vmpdsl.binding.rows import Rows
from vmpdsl.compiler.driver import Stages
from vmpdsl.compiler.generated import size_of
from vmpdsl.compiler.lengths import open_terms
from vmpdsl.compiler.remainders import switch_of, takers
from vmpdsl.errors import Error
from vmpdsl.families.base import State
from vmpdsl.intake.dataset import Dataset
from vmpdsl.selection.adequacy import Findings, examine
from vmpdsl.selection.evidence import judged, live_components, remainder_evidence
from vmpdsl.selection.holdout import held_out_errors, is_doubtful
from vmpdsl.selection.knots import refined
from vmpdsl.selection.probe import Probe, quick_fit
from vmpdsl.vmp.algorithm import Run

_TRIED = (6, 10)  # components in the quick fit: the second, if the first are all kept. A remainder takes any more
_CORRELATED = 3.5  # standard errors, at which residuals' correlation is reason to try a remainder
_SHOWN = 3.0  # standard errors by which its variance must then be above 0

Compile = Callable[[Mapping[str, float]], Stages]


class Bind(Protocol):
    """The graph for some settings: of the data being fitted, or of the same rows with other values."""

    def __call__(self, chosen: Mapping[str, float], values: Dataset | None = None, /) -> DataGraph: ...


@dataclass
class Choice:
    settings: dict[str, float]
    evidence: dict[str, Any] = field(default_factory=dict)  # for summary.json, by constant
    probe: Probe | None = None  # the last quick fit

    def finer(self, graph: DataGraph, findings: Findings) -> bool:
        """Doubles K if it is unset and too small, and says whether it did."""
        record = self.evidence.get("K")
        if record is None or graph.schedule.has_processes:
            return False
        size = self.settings["K"]
        record["tried"][str(int(size))] = max(findings.stiff.values(), default=0.0)
        own = {b.statement.target for b in graph.rows.bindings if str(b.statement.arguments.get("K")) == "K"}
        has_room = 2 * size <= limits.SPLINE_SIZE and 2 * graph.layout.size <= limits.COEFFICIENTS
        if not has_room or own.isdisjoint(findings.stiff.keys() - graph.schedule.spec.knots.keys()):
            return False
        self.settings["K"] = 2 * size
        return True


class Chooser:
    """With `share`, a term keeps the fewest components that explain that share of its variance."""

    def __init__(self, compile: Compile, bind: Bind, data: Dataset, share: float | None) -> None:
        self._compile, self._bind, self._data, self._share = compile, bind, data, share
        self._stages = stages = compile({})
        self._terms = open_terms(stages)
        if share is not None and not self._terms:
            raise Error(
                "a share of variance chooses the number of components, and this model leaves none to choose. Unset L,"
                " or leave the share out."
            )
        scores = {name for own in self._terms.values() for name in own}
        self._takers = [product for product in takers(stages.schedule) if product.scores in scores]

    def first(self) -> Choice:
        choice, stages = Choice({}), self._stages
        if any(default.is_open and default.name == "K" for default in stages.resolved.defaults):
            choice.settings["K"] = stages.resolved.constants["K"]
            choice.evidence["K"] = {"rule": "doubled while the residuals show a finer pattern", "tried": {}}
        if self._terms or ("K" in choice.settings and stages.schedule.has_processes):
            self._search(choice)
        return choice

    def revise(self, choice: Choice, graph: DataGraph, done: Run, findings: Findings) -> bool:
        """Changes what a whole fit shows to be wrong, and says whether there was anything."""
        choice.probe = Probe(graph, done.q, done.elbos[-1] if done.elbos else -math.inf)
        if self._add_remainders(choice, findings):
            self._search(choice)
            return True
        return choice.finer(graph, findings) or (done.converged and self._fewer(choice, graph, done.q))

    def _search(self, choice: Choice) -> None:
        rows = Rows(self._stages.schedule, self._data)
        room = {name: max(1, min(rows.informed(x).sum() for x in own) - 2) for name, own in self._terms.items()}
        tried, is_refined = {name: min(_TRIED[0], most) for name, most in room.items()}, False
        while True:
            if "K" in choice.settings:
                choice.settings["K"] = max(choice.settings["K"], max(tried.values(), default=0) - 2)
            try:
                graph = self._bind(choice.settings | tried)
            except Error:
                if max(tried.values(), default=0) <= 1:
                    raise
                room = tried = {name: max(1, length // 2) for name, length in tried.items()}
                continue
            probe = choice.probe = quick_fit(graph, choice.probe)
            findings = examine(graph, probe.q)
            has_added = self._add_remainders(choice, findings)
            if not has_added and choice.finer(graph, findings):
                continue
            if not has_added and graph.schedule.has_processes and "K" in choice.settings and not is_refined:
                probe, is_refined = self._refine(choice, probe, tried), True
            for name, own in self._terms.items():
                records = (judged(probe.graph, probe.q, scores, self._share) for scores in own)
                choice.evidence[name] = max(records, key=lambda record: record["kept"])
            if full := [n for n in tried if choice.evidence[n]["kept"] == tried[n] < min(_TRIED[1], room[n])]:
                tried |= {name: min(_TRIED[1], room[name]) for name in full}
            elif not has_added and not self._drop_remainders(choice, probe):
                break
        for name, own in self._terms.items() if self._share is None and len(self._terms) == 1 else ():
            self._check_held_out(choice, probe, name, own[0])
        for name in self._terms:  # the spec may need more, as when it picks out an element
            lengths = range(max(1, choice.evidence[name]["kept"]), tried[name])
            compiling = (n for n in lengths if _compiles(self._compile, tried | choice.settings | {name: n}))
            choice.settings[name] = next(compiling, tried[name])

    def _check_held_out(self, choice: Choice, probe: Probe, name: str, scores: str) -> None:
        record = choice.evidence[name]
        if not probe.graph.schedule.has_processes and is_doubtful(probe, scores, record["kept"]):
            with suppress(Error):  # fewer components may not compile, or a fold may lose a group
                errors = held_out_errors(
                    probe, lambda n, data: self._bind(choice.settings | {name: n}, data), record["kept"]
                )
                record |= {"held_out_errors": errors, "kept": int(errors.argmin()) + 1}

    def _refine(self, choice: Choice, probe: Probe, lengths: Mapping[str, int]) -> Probe:
        def attempt(sizes: Mapping[str, float], earlier: Probe) -> Probe:
            return quick_fit(self._bind({**choice.settings, **lengths, **sizes}), earlier)

        choice.probe, sizes, gains = refined(probe, attempt)
        choice.settings |= sizes
        choice.evidence["K"] = {"rule": "raised while the ELBO gains", "tried": {}, "gains": gains}
        return choice.probe

    def _add_remainders(self, choice: Choice, findings: Findings) -> bool:
        """Gives one to each term beside correlated residuals, unless it has been tried. Says whether any got one."""
        added = False
        for product in (own for own in self._takers if switch_of(own.scores) not in choice.evidence):
            found = [findings.correlations[x.factor] for x in product.loadings if x.factor in findings.correlations]
            if found and (own := max(found, key=lambda own: own.evidence)).evidence > _CORRELATED:
                choice.settings[switch_of(product.scores)], added = 1, True
                choice.evidence[switch_of(product.scores)] = {"remainder": product.scores, "correlation": own.value}
        return added

    def _drop_remainders(self, choice: Choice, probe: Probe) -> bool:
        """Takes away those that the finer splines and further components have left nothing to."""
        dropped = False
        for product in (own for own in self._takers if switch_of(own.scores) in choice.settings):
            evidence = remainder_evidence(probe.graph, probe.q, product.scores)
            choice.evidence[switch_of(product.scores)] |= {"standard_errors": evidence, "threshold": _SHOWN}
            if evidence < _SHOWN:
                del choice.settings[switch_of(product.scores)]
                dropped = True
        if dropped and "K" in choice.settings and not self._compile(choice.settings).schedule.has_processes:
            for name in probe.graph.layout.bases:
                choice.settings.pop(size_of(name), None)
            choice.evidence["K"] = {"rule": "doubled while the residuals show a finer pattern", "tried": {}}
        return dropped

    def _fewer(self, choice: Choice, graph: DataGraph, q: State) -> bool:
        """Drops components that had evidence in the quick fit, but have collapsed since."""
        for name, own in self._terms.items():
            live = max(live_components(graph, q, scores) for scores in own)
            live = max(live, choice.evidence[name]["fewest"]) if graph.schedule.has_processes else live
            if 0 < live < choice.settings[name] and _compiles(self._compile, choice.settings | {name: live}):
                choice.settings[name] = live
                choice.evidence[name] |= {"kept": min(live, choice.evidence[name]["kept"]), "collapsed": True}
                return True
        return False


def _compiles(compile: Compile, settings: Mapping[str, float]) -> Stages | None:
    try:
        return compile(settings)
    except Error:
        return None
