"""Reads the record of format 1, which version 0.1.0 wrote: a dict whose keys are words joined by spaces."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from vmpdsl.bases.splines import SplineBasis
from vmpdsl.binding.training import Measurements, Training
from vmpdsl.families.base import restored
from vmpdsl.families.packed import pack
from vmpdsl.language.source import Source
from vmpdsl.posterior.calibration import ScoreChange
from vmpdsl.posterior.curves import Brief, ScoreTable
from vmpdsl.posterior.functions import FunctionTable
from vmpdsl.posterior.parameters import Estimate
from vmpdsl.results.record import Lazy, Learned, Naming, Origin, Record, TermRecord
from vmpdsl.tables.times.clock import Clock


def record_from(saved: Mapping[str, Any]) -> Record:
    """A table that the fit left in Parquet files is out of reach, until the loader attaches it."""
    info = saved["info"]

    def lazy(key: str, make: Any = lambda value: value) -> Lazy[Any]:
        return Lazy.holding(make(saved[key])) if key in saved else Lazy.holding()

    def functions(key: str) -> Lazy[FunctionTable]:
        return lazy(key, lambda own: FunctionTable(own["table"], own["roots"]))

    def term(scores: str, **arrays: Any) -> TermRecord:
        return TermRecord(
            scores,
            **arrays,
            eigenvalue_root=lazy(f"eigenvalue root {scores}"),
            eigenfunctions=functions(f"eigenfunctions {scores}"),
            scores=lazy(f"scores {scores}", lambda own: ScoreTable(*own)),
        )

    plain = ("elbo", "converged", "constants", "observations", "dropped_rows", "warnings", "choice")
    return Record(
        _origin(info),
        **{name: info[name] for name in plain},
        terms=tuple(term(**own) for own in info["terms"]),
        mean=functions("mean"),
        effects=functions("effects"),
        fitted=lazy("fitted"),
        parameters=lazy("parameters", lambda found: {name: Estimate(**own) for name, own in found.items()}),
        learned=lazy("learned", _learned),
    )


def _origin(info: Mapping[str, Any]) -> Origin:
    model, data = info["model"], info["data"]
    return Origin(
        Source(model["name"], model["text"]),
        model["settings"],
        **{name: info[name] for name in ("vague", "main", "intervals", "search")},
        **{name: data[name] for name in ("ids", "time", "values", "plates", "links", "arguments")},
        data_name=data["name"],
        naming=Naming(**info["request"]),
        clock=Clock(**data["clock"]) if data["clock"] else None,
        is_approximate=info["approximate"],
        notes=[],
    )


def _learned(saved: Mapping[str, Any]) -> Learned:
    """It has no centres, no columns that count once, and no verdicts, which each prediction then finds for itself."""
    memory, brief = saved["memory"], saved["brief"]

    def numbers(kind: str) -> dict[str, Any]:
        return {key.partition(" ")[2]: own for key, own in memory["numbers"].items() if key.startswith(f"{kind} ")}

    measurements = Measurements(
        {int(factor): own for factor, own in numbers("moments").items()},
        numbers("origin"),
        {(int(key.partition(" ")[0]), key.partition(" ")[2]): own for key, own in numbers("multiplier").items()},
        {(key.partition(" ")[0], key.partition(" ")[2]): float(own) for key, own in numbers("typical").items()},
    )
    bases = {name: SplineBasis(own[0], own[1], own[3:], bool(own[2])) for name, own in numbers("basis").items()}
    periods = {name: float(own) for name, own in numbers("period").items()}
    labels = memory["levels"], memory["labels"], memory["index"]
    training = Training(*labels, bases, periods, (), brief["samples"], {}, measurements)
    changes = {name: ScoreChange(*own) for name, own in brief["terms"].items()}
    return Learned(
        training, {name: _density(own) for name, own in saved["q"].items()}, Brief(brief["root"], changes, {}), {}
    )


def _density(saved: Mapping[str, Any]) -> Any:
    if "kind" in saved:
        return restored(saved)
    if "cov" in saved:
        return restored({"kind": "Gaussian", **saved})
    return restored(
        {"kind": "NestedGaussian", "packed": tuple(map(pack, saved["second"])), "entropy": saved["entropy"]}
    )
