"""A progress bar that appears once a command has taken a while, and names the stage that it is at."""

import logging
import math
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from vmpdsl.process import STAGES
from vmpdsl.vmp.algorithm import Progress

_PATIENCE = 0.5  # seconds


class _Listener(logging.Handler):
    def __init__(self, hear: Callable[[str], None]) -> None:
        super().__init__()
        self._hear = hear

    def emit(self, record: logging.LogRecord) -> None:
        self._hear(record.getMessage())


@contextmanager
def progress_bar(tol: float) -> Iterator[Progress | None]:
    """During sweeps, the bar fills as the estimated distance to the optimum falls, on a log scale, to `tol`."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich import progress as rich
    from rich.console import Console

    columns = (rich.TextColumn("{task.description}", markup=False), rich.BarColumn(), rich.TimeElapsedColumn())
    bar = rich.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    task, stage = bar.add_task("", total=1.0), ""
    farthest, nearest, goal = 0.0, math.inf, max(tol, 1e-12)

    def begin(name: str) -> None:
        nonlocal stage, farthest, nearest
        stage, farthest, nearest = name, 0.0, math.inf
        bar.update(task, completed=0, description=name)

    def show(sweep: int, gap: float) -> None:
        nonlocal farthest, nearest
        if goal < gap < math.inf:
            farthest, nearest = max(farthest, gap), min(nearest, gap)
        done = math.log(farthest / nearest) / math.log(farthest / goal) if farthest else 0.0
        bar.update(task, completed=done, description=f"{stage}: sweep {sweep}")

    timer, listener, level = threading.Timer(_PATIENCE, bar.start), _Listener(begin), STAGES.level
    STAGES.addHandler(listener)
    STAGES.setLevel(logging.INFO)
    timer.start()
    try:
        yield show
    finally:
        timer.cancel()
        timer.join()
        if bar.live.is_started:
            bar.stop()
        STAGES.removeHandler(listener)
        STAGES.setLevel(level)
