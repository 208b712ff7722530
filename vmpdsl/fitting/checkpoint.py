"""Keeps a long fit's global nodes in a file, from which it can go on."""

from __future__ import annotations

import hashlib
import os
import time
from pathlib import Path
from typing import Any

import numpy as np

from vmpdsl.data.dataset import Dataset
from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.engine.part import Selection, plain_state, settled
from vmpdsl.engine.run import Run
from vmpdsl.errors import Error
from vmpdsl.families.base import State
from vmpdsl.results import archive

_INTERVAL = 2.0  # seconds


class Checkpoint:
    def __init__(self, path: Path, model: str, data: Dataset) -> None:
        """`model` is the spec's text with its settings."""
        self._path, digest = path, hashlib.sha256(model.encode(errors="replace"))
        for array in (*data.numbers.values(), *(plate.rows.codes for plate in data.plates.values())):
            digest.update(np.ascontiguousarray(array).data)
        self._fingerprint, self._written = digest.hexdigest(), -np.inf
        self._latest: dict[str, Any] | None = None
        self.found: dict[str, Any] | None = archive.read(path) if path.exists() else None
        if self.found is not None and self.found.get("fingerprint") != self._fingerprint:
            raise Error(
                f"{path}: this is not a checkpoint of this model and these data. Remove it, or name another file."
            )

    def resumed(self, graph: BoundGraph) -> tuple[State, list[float]]:
        assert self.found is not None
        return settled(graph, Selection.of(graph).restrict(self.found["q"])), list(self.found["bounds"])

    def note(self, graph: BoundGraph, choice: Any, run: Run) -> None:
        state = {
            "q": plain_state(graph, run.q),
            "bounds": list(run.bounds),
            "settings": choice.settings,
            "evidence": choice.evidence,
        }
        self._latest = {"fingerprint": self._fingerprint, **state}
        if time.monotonic() - self._written > _INTERVAL:
            self.write()

    def write(self) -> None:
        if self._latest is not None:
            partial = self._path.with_name(f".{self._path.name}.partial")
            try:
                self._path.parent.mkdir(parents=True, exist_ok=True)
                archive.write(partial, self._latest)
                os.replace(partial, self._path)
            except OSError as error:
                raise Error(
                    f"{self._path}: the checkpoint cannot be written: {error.strerror}. Name another file."
                ) from None
            finally:
                partial.unlink(missing_ok=True)
            self._written = time.monotonic()

    def remove(self) -> None:
        self._path.unlink(missing_ok=True)
