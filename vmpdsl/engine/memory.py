"""What binding a model to its training data settled: knots, scales and levels.

A graph that is bound with a frozen memory replays them, so new rows, or one partition of a large
table, mean the same to the global nodes as the training rows did.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from vmpdsl.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Memory:
    numbers: dict[str, Floats] = field(default_factory=dict)
    levels: dict[str, list[str]] = field(default_factory=dict)  # of each text column
    labels: dict[str, list[list[str]]] = field(default_factory=dict)  # of each copy of a global variable
    index: dict[str, Ints] = field(default_factory=dict)  # of each coefficient variable, in (1, θ)
    frozen: bool = False

    def recall(self, key: str, compute: Callable[[], object]) -> Floats:
        if key not in self.numbers:
            self.numbers[key] = np.asarray(compute(), dtype=float)
        return self.numbers[key]

    def freeze(self) -> Memory:
        return replace(
            self, numbers={k: v for k, v in self.numbers.items() if not k.startswith("distinct")}, frozen=True
        )
