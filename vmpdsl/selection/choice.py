"""Chooses the number of components, and K, where the spec leaves them unset.

One quick fit has more components than are likely to be needed. Those that have enough evidence are kept.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from vmpdsl import limits
from vmpdsl.acceleration.accelerator import whole_plan
from vmpdsl.binding.graph import DataGraph
from vmpdsl.binding.rows import Rows
from vmpdsl.compiler.driver import Stages
from vmpdsl.errors import Error
from vmpdsl.execution.loop import run
from vmpdsl.families.base import State
from vmpdsl.intake.dataset import Dataset
from vmpdsl.selection.adequacy import missed_shares
from vmpdsl.selection.evidence import judged, live_components
from vmpdsl.vmp.algorithm import Options, Run
from vmpdsl.vmp.rough import RoughFit
from vmpdsl.vmp.start import start

_TRIED = (6, 10)  # components in the quick fit: the second, if the first are all kept and the last is not slight
_SLIGHT = 0.02  # a share of variance after which further components would add little
_LARGEST_K = 80  # a fit's time grows as K³. If this is still too small, the fit warns
_PROBE = Options(max_sweeps=10, tol=0.3)  # evidence is judged in whole nats, so the quick fit need be no closer

Compile = Callable[[Mapping[str, float]], Stages]
Bind = Callable[[Mapping[str, float]], DataGraph]


@dataclass
class Choice:
    settings: dict[str, float]
    evidence: dict[str, Any] = field(default_factory=dict)  # for summary.json, by constant

    def revise(self, compile: Compile, graph: DataGraph, done: Run) -> bool:
        """Changes what a whole fit shows to be wrong, and says whether there was anything."""
        return self.finer(graph, done.q) or (done.converged and self._fewer(compile, graph, done.q))

    def _fewer(self, compile: Compile, graph: DataGraph, q: State) -> bool:
        """Drops components that had evidence in the quick fit, but have collapsed since."""
        for name, record in self.evidence.items():
            if "scores" in record and live_components(graph, q, record["scores"]) < self.settings[name]:
                live = max(live_components(graph, q, scores) for scores in _terms_of(compile, compile({}), name))
                if 0 < live < self.settings[name] and _compiles(compile, self.settings | {name: live}):
                    self.settings[name] = live
                    record |= {"kept": min(live, record["kept"]), "collapsed": True}
                    return True
        return False

    def finer(self, graph: DataGraph, q: State) -> bool:
        """Doubles K if it is unset and too small, and says whether it did."""
        record = self.evidence.get("K")
        if record is None:
            return False
        size, missed = self.settings["K"], missed_shares(graph, q)
        record["tried"][str(int(size))] = max(missed.values(), default=0.0)
        own = [b.statement.target for b in graph.rows.bindings if str(b.statement.arguments.get("K")) == "K"]
        if not set(missed) & set(own) or 2 * size > _LARGEST_K or 2 * graph.layout.size > limits.COEFFICIENTS:
            return False
        self.settings["K"] = 2 * size
        return True

    def stiff(self, graph: DataGraph, q: State) -> dict[str, float]:
        """The functions that the final K is too small for, each with the share of variance that it misses."""
        record = self.evidence.get("K")
        return {} if record and not any(record["tried"].values()) else missed_shares(graph, q)


def choose(compile: Compile, bind: Bind, data: Dataset, share: float | None) -> Choice:
    """With `share`, a term keeps the fewest components that explain that share of its variance."""
    stages = compile({})
    unset = [default.name for default in stages.resolved.defaults if default.is_open]
    choice = Choice({})
    if "K" in unset:
        choice.settings["K"] = stages.resolved.constants["K"]
        choice.evidence["K"] = {"rule": "doubled while the residuals show a finer pattern", "tried": {}}
    terms = {name: found for name in unset if name != "K" and (found := _terms_of(compile, stages, name))}
    if not terms:
        if share is not None:
            raise Error(
                "a share of variance chooses the number of components, and this model leaves none to choose. Unset L,"
                " or leave the share out."
            )
        return choice

    rows = Rows(stages.schedule, data)
    room = {name: max(1, min(rows.informed(scores).sum() for scores in own) - 2) for name, own in terms.items()}
    tried = {name: min(_TRIED[0], room[name]) for name in terms}
    while True:
        if "K" in unset:
            choice.settings["K"] = max(choice.settings["K"], max(tried.values()) - 2)
        try:
            graph = bind(choice.settings | tried)
        except Error:
            if max(tried.values()) <= 1:
                raise
            room = tried = {name: max(1, length // 2) for name, length in tried.items()}
            continue
        rough = RoughFit(graph)
        q = run(graph, whole_plan(graph, rough), start(graph, rough, 0), _PROBE).q
        if choice.finer(graph, q):
            continue
        for name, own in terms.items():
            choice.evidence[name] = max(
                (judged(graph, q, scores, share) for scores in own), key=lambda record: record["kept"]
            )
        full = [name for name in terms if choice.evidence[name]["kept"] == tried[name] < min(_TRIED[1], room[name])]
        if not (full := [name for name in full if choice.evidence[name]["explained"][-1] > _SLIGHT]):
            break
        tried |= {name: min(_TRIED[1], room[name]) for name in full}
    for name in terms:  # the spec may need more, as when it picks out an element
        lengths = range(max(1, choice.evidence[name]["kept"]), tried[name])
        choice.settings[name] = next(
            (n for n in lengths if _compiles(compile, tried | choice.settings | {name: n})), tried[name]
        )
    return choice


def _compiles(compile: Compile, settings: Mapping[str, float]) -> Stages | None:
    try:
        return compile(settings)
    except Error:
        return None


def _terms_of(compile: Compile, stages: Stages, constant: str) -> list[str]:
    """The FPC terms whose length is a constant."""
    scores = [product.scores for product in stages.schedule.products if product.is_functional]
    constants = {d.name: stages.resolved.constants[d.name] for d in stages.resolved.defaults if d.name != "K"}
    other = _compiles(compile, constants | {constant: _TRIED[0]}) if scores else None
    lengths = [
        (name, stages.resolved.variables[name].length, other.resolved.variables[name].length)
        for name in scores
        if other
    ]
    return [name for name, before, after in lengths if (before, after) == (constants[constant], _TRIED[0])]
