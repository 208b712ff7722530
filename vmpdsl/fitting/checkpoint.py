"""Keeps a long fit's global nodes in a file, from which it can go on."""

from __future__ import annotations

import os
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from vmpdsl.binding.graph import DataGraph
from vmpdsl.binding.subset import Subset
from vmpdsl.errors import Error
from vmpdsl.execution.loop import settled
from vmpdsl.families.classes import Classes
from vmpdsl.fitting.fingerprint import Fingerprint
from vmpdsl.selection.choice import Choice
from vmpdsl.storage import archive
from vmpdsl.vmp.algorithm import Options, Run
from vmpdsl.vmp.start import local_start

_INTERVAL = 2.0  # seconds
_ENTRIES = {"fingerprint": dict, "labels": dict, "q": dict, "elbos": list, "settings": dict, "evidence": dict}


class Checkpoint:
    """With no path it does nothing. As a context, it writes the latest state if the fit is cut short."""

    def __init__(self, path: Path | None, fingerprint: Callable[[], Fingerprint]) -> None:
        self._path, self._written = path, -np.inf
        self._latest: dict[str, Any] | None = None
        self.found: dict[str, Any] | None = None
        if path is None:
            return
        self._fingerprint = fingerprint()
        if os.path.lexists(path):
            self.found = _read(path)
            for part, digest in self._fingerprint.items():
                if self.found["fingerprint"].get(part) != digest:
                    raise self._of_another_fit(part)
        with self._staged():  # so that a place that cannot be written is found before the fit
            pass

    def _of_another_fit(self, part: str) -> Error:
        return Error(
            f"{self._path}: this is not a checkpoint of this model and these data: there is a change in {part}. Remove"
            " it, or name another file."
        )

    def __enter__(self) -> Checkpoint:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is not None:
            self._write()

    def choice(self) -> Choice:
        assert self.found is not None
        return Choice(self.found["settings"], self.found["evidence"])

    def resumed(self, graph: DataGraph) -> Run:
        assert self.found is not None
        if self.found["labels"] != graph.training.labels:  # q has each group's copy by its place
            raise self._of_another_fit("the order in which the groups appear")
        q = {**local_start(graph), **Subset.of(graph).restricted(self.found["q"])}
        return Run(settled(graph, q), tuple(self.found["elbos"]), False)

    def noting(self, options: Options, graph: DataGraph, choice: Choice) -> Options:
        """The options of a run that is to be kept."""
        return replace(options, checkpoint=partial(self._note, graph, choice)) if self._path else options

    def _note(self, graph: DataGraph, choice: Choice, run: Run) -> None:
        state = {
            "labels": graph.training.labels,
            "q": {name: own for name, own in graph.global_nodes(run.q).items() if not isinstance(own, Classes)},
            "elbos": list(run.elbos),
            "settings": choice.settings,
            "evidence": choice.evidence,
        }
        self._latest = {"fingerprint": self._fingerprint, **state}
        if time.monotonic() - self._written > _INTERVAL:
            self._write()

    @contextmanager
    def _staged(self) -> Iterator[Path]:
        """A new file beside the checkpoint, under a name that nothing else has."""
        assert self._path is not None
        staged = self._path.with_name(f".vmpdsl-{uuid.uuid4().hex}.partial")
        try:
            if not os.path.lexists(staged.parent):
                staged.parent.mkdir(parents=True, exist_ok=True)
            staged.touch()
            yield staged
        except OSError as error:
            raise Error(
                f"{self._path}: the checkpoint cannot be written: {error.strerror or error}. Name another file."
            ) from None
        finally:
            with suppress(OSError):
                staged.unlink()

    def _write(self) -> None:
        if self._path and self._latest is not None:
            with self._staged() as staged:
                archive.write(staged, self._latest)
                os.replace(staged, self._path)
            self._written = time.monotonic()

    def finish(self, converged: bool) -> None:
        if not converged:
            self._write()
        elif self._path and (self.found is not None or self._latest is not None):
            with suppress(OSError):  # one that stays only lets the same fit start near its end
                self._path.unlink()


def _read(path: Path) -> dict[str, Any]:
    try:
        found = archive.read(path)
    except Error:
        found = {}
    if not all(isinstance(found.get(key), kind) for key, kind in _ENTRIES.items()):
        raise Error(
            f"{path}: this is not a checkpoint, or is damaged, or is from another version of vmpdsl. It was left as it"
            " is. Remove it to start afresh, or name another file."
        )
    return found
