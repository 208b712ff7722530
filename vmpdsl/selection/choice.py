"""Chooses what the spec leaves unset: the number of components, whether they have a remainder, and K.

A quick fit has more components than are likely to be needed. If its residuals are correlated, the terms get their
remainders. K is raised as far as the data ask, and then the components and remainders that have evidence are kept.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Protocol

from vmpdsl import limits
from vmpdsl.binding.budget import TooLarge
from vmpdsl.binding.graph import DataGraph
from vmpdsl.binding.layout import size_with
from vmpdsl.binding.rows import Rows
from vmpdsl.compiler.driver import Stages
from vmpdsl.compiler.lengths import open_takers, open_terms
from vmpdsl.compiler.remainders import outcomes_of, switch_of
from vmpdsl.compiler.schedule import Schedule
from vmpdsl.errors import Error
from vmpdsl.families.base import State
from vmpdsl.intake.dataset import Dataset
from vmpdsl.selection.adequacy import Findings, examine
from vmpdsl.selection.evidence import judged, live_components, remainder_evidence
from vmpdsl.selection.holdout import held_out_errors, is_doubtful
from vmpdsl.selection.knots import refined
from vmpdsl.selection.probe import Probe, quick_fit
from vmpdsl.selection.residuals import Correlation
from vmpdsl.vmp.algorithm import Run

_TRIED = (6, 10)  # components in the quick fit: the second, if the first are all kept. A remainder takes any more
_CORRELATED = 3.5  # standard errors, at which residuals' correlation is reason to try a remainder
_CHEAP_K = 20  # up to which a quick fit without a remainder costs less than one with it
# Counts that vary too much give any number of components evidence, with nothing smooth to find. The components then
# follow the noise, and leave neighbouring residuals with a correlation below this.
_OVERFITTED = -0.2
_SHOWN = 3.0  # standard errors by which its variance must then be above 0
_BESIDE_AN_OUTCOME = 1_000  # coefficients. With no remainder to take up fine detail, K would double for minutes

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
        total = size_with(graph.schedule, graph.layout, dict.fromkeys(own & graph.layout.index.keys(), int(2 * size)))
        has_room = 2 * size <= limits.SPLINE_SIZE and total <= _most_coefficients(graph.schedule)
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
        scores = open_takers(stages, self._terms)
        self._takers = [product for product in stages.schedule.products if product.scores in scores]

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
        """Quick fits, until one gives no reason to change K, the number of components or the remainders."""
        rows = Rows(self._stages.schedule, self._data)
        most = {name: min(rows.informed(x).sum() for x in own) - 2 for name, own in self._terms.items()}
        most = {name: max(1, min(_TRIED[1], own)) for name, own in most.items()}
        tried = {name: min(_TRIED[0], own) for name, own in most.items()}
        while True:
            try:
                probe = choice.probe = quick_fit(self._bind(choice.settings | tried), choice.probe)
            except Error as error:
                if isinstance(error, TooLarge) and self._give_up_remainders(choice):
                    continue
                if max(tried.values(), default=0) <= 1:
                    raise
                most = tried = {name: max(1, length // 2) for name, length in tried.items()}
                continue
            findings = examine(probe.graph, probe.q)
            if self._is_k_to_blame(choice, findings) and choice.finer(probe.graph, findings):
                continue
            if probe.graph.schedule.has_processes and "K" in choice.settings and "gains" not in choice.evidence["K"]:
                probe = self._refine(choice, probe, tried)
            for name, own in self._terms.items():
                records = (judged(probe.graph, probe.q, scores, self._share) for scores in own)
                choice.evidence[name] = max(records, key=lambda record: record["kept"])
            if full := [name for name in tried if choice.evidence[name]["kept"] == tried[name] < most[name]]:
                tried |= {name: most[name] for name in full}
                continue
            capped = [x for name, own in self._terms.items() if choice.evidence[name]["kept"] == _TRIED[1] for x in own]
            if not (self._add_remainders(choice, findings, capped) or self._drop_remainders(choice, probe)):
                break
        if self._share is None and len(self._terms) == 1:
            self._check_held_out(choice, probe)
        for name in self._terms:  # the spec may need more, as when it picks out an element
            lengths = range(max(1, choice.evidence[name]["kept"]), tried[name])
            compiling = (n for n in lengths if _compiles(self._compile, tried | choice.settings | {name: n}))
            choice.settings[name] = next(compiling, tried[name])

    def _is_k_to_blame(self, choice: Choice, findings: Findings) -> bool:
        """Splines that are too stiff leave correlated residuals too. They are made finer first, while that is cheap and
        what they miss accounts for much of the correlation.
        """
        found = [own.value for _, own in self._candidates(choice, findings) if own.evidence > _CORRELATED]
        return not found or (choice.settings.get("K", 0) < _CHEAP_K and findings.of_residuals > max(found) / 2)

    def _candidates(self, choice: Choice, findings: Findings) -> Iterator[tuple[str, Correlation]]:
        """The terms that have not been tried with a remainder, each with the correlation beside it."""
        for product in (own for own in self._takers if switch_of(own.scores) not in choice.evidence):
            found = [findings.correlations[x.factor] for x in product.loadings if x.factor in findings.correlations]
            if found:
                yield product.scores, max(found, key=lambda own: own.evidence)

    def _check_held_out(self, choice: Choice, probe: Probe) -> None:
        ((name, (scores, *_)),) = self._terms.items()
        record = choice.evidence[name]
        if not probe.graph.schedule.has_processes and is_doubtful(probe, scores, record["kept"]):
            with suppress(Error):  # fewer components may not compile, or a fold may lose a group
                errors = held_out_errors(
                    probe, lambda n, data: self._bind(choice.settings | {name: n}, data), record["kept"]
                )
                record |= {"held_out_errors": errors, "kept": int(errors.argmin()) + 1}

    def _refine(self, choice: Choice, probe: Probe, lengths: Mapping[str, int]) -> Probe:
        def attempt(sizes: Mapping[str, float], earlier: Probe, needed: float) -> Probe:
            return quick_fit(self._bind({**choice.settings, **lengths, **sizes}), earlier, needed)

        choice.probe, sizes, gains = refined(probe, attempt)
        choice.settings |= sizes
        choice.evidence["K"] = {"rule": "raised while the ELBO gains", "tried": {}, "gains": gains}
        return choice.probe

    def _add_remainders(self, choice: Choice, findings: Findings, capped: Sequence[str] = ()) -> bool:
        """To the terms beside correlated residuals, and those that could use more components. Says if any got one."""
        found = {
            scores: own
            for scores, own in self._candidates(choice, findings)
            if own.evidence > _CORRELATED or (scores in capped and own.value > _OVERFITTED)
        }
        for scores, own in found.items():
            choice.settings[switch_of(scores)] = 1
            choice.evidence[switch_of(scores)] = {"remainder": scores, "correlation": own.value}
        if found and "K" in choice.settings:
            choice.settings["K"] = self._stages.resolved.constants["K"]
        return bool(found)

    def _give_up_remainders(self, choice: Choice) -> bool:
        """For want of memory, which the warning about the residuals then says."""
        names = [name for name in map(switch_of, (own.scores for own in self._takers)) if name in choice.settings]
        for name in names:
            del choice.settings[name]
            choice.evidence[name]["too_large"] = True
        return bool(names)

    def _drop_remainders(self, choice: Choice, probe: Probe) -> bool:
        """Takes away those that the finer splines and further components have left nothing to."""
        dropped = False
        for product in (own for own in self._takers if switch_of(own.scores) in probe.graph.constants):
            evidence = remainder_evidence(probe.graph, probe.q, product.scores)
            choice.evidence[switch_of(product.scores)] |= {"standard_errors": evidence, "threshold": _SHOWN}
            if evidence < _SHOWN:
                del choice.settings[switch_of(product.scores)]
                dropped = True
        if dropped and "K" in choice.settings and not self._compile(choice.settings).schedule.has_processes:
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


def _most_coefficients(schedule: Schedule) -> int:
    has_outcomes = any(outcomes_of(schedule, product) for product in schedule.products)
    return _BESIDE_AN_OUTCOME if has_outcomes else limits.CHOSEN_COEFFICIENTS


def _compiles(compile: Compile, settings: Mapping[str, float]) -> Stages | None:
    try:
        return compile(settings)
    except Error:
        return None
