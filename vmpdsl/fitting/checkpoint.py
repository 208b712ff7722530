"""Keeps a long fit's global nodes in a file, from which it can go on."""

from __future__ import annotations

import hashlib
import os
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from vmpdsl.data.dataset import Dataset
from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.engine.part import Selection, plain_state, settled
from vmpdsl.engine.run import Options, Run
from vmpdsl.errors import Error
from vmpdsl.fitting.choice import Choice
from vmpdsl.results import archive

_INTERVAL = 2.0  # seconds


class Checkpoint:
    """With no path it does nothing. As a context, it writes the latest state if the fit is cut short."""

    def __init__(self, path: Path | None, model: str, data: Dataset) -> None:
        """`model` is the spec's text with its settings."""
        self._path, self._written = path, -np.inf
        self._fingerprint = path and _fingerprint(model, data)
        self._latest: dict[str, Any] | None = None
        self.found: dict[str, Any] | None = archive.read(path) if path and path.exists() else None
        if self.found is not None and self.found.get("fingerprint") != self._fingerprint:
            raise Error(
                f"{path}: this is not a checkpoint of this model and these data. Remove it, or name another file."
            )

    def __enter__(self) -> Checkpoint:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is not None:
            self._write()

    def choice(self) -> Choice:
        assert self.found is not None
        return Choice(self.found["settings"], self.found["evidence"])

    def resumed(self, graph: BoundGraph) -> Run:
        assert self.found is not None
        return Run(settled(graph, Selection.of(graph).restrict(self.found["q"])), list(self.found["bounds"]), False)

    def noting(self, options: Options, graph: BoundGraph, choice: Choice) -> Options:
        """The options of a run that is to be kept."""
        return replace(options, checkpoint=partial(self._note, graph, choice)) if self._path else options

    def _note(self, graph: BoundGraph, choice: Choice, run: Run) -> None:
        state = {
            "q": plain_state(graph, run.q),
            "bounds": list(run.bounds),
            "settings": choice.settings,
            "evidence": choice.evidence,
        }
        self._latest = {"fingerprint": self._fingerprint, **state}
        if time.monotonic() - self._written > _INTERVAL:
            self._write()

    def _write(self) -> None:
        if self._path and self._latest is not None:
            staged = self._path.with_name(f".{self._path.name}.partial")
            try:
                self._path.parent.mkdir(parents=True, exist_ok=True)
                archive.write(staged, self._latest)
                os.replace(staged, self._path)
            except OSError as error:
                raise Error(
                    f"{self._path}: the checkpoint cannot be written: {error.strerror}. Name another file."
                ) from None
            finally:
                staged.unlink(missing_ok=True)
            self._written = time.monotonic()

    def finish(self, converged: bool) -> None:
        if not converged:
            self._write()
        elif self._path:
            self._path.unlink(missing_ok=True)


def _fingerprint(model: str, data: Dataset) -> str:
    digest = hashlib.sha256(model.encode(errors="replace"))
    for array in (*data.numbers.values(), *(plate.rows.codes for plate in data.plates.values())):
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()
