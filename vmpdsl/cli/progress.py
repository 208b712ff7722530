"""A progress bar that appears once a fit has taken a while."""

import math
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from vmpdsl.vmp.algorithm import Progress

_PATIENCE = 0.5  # seconds


@contextmanager
def progress_bar(tol: float) -> Iterator[Progress | None]:
    """The bar fills as the estimated distance to the optimum falls, on a log scale, to `tol`."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich import progress as rich
    from rich.console import Console

    columns = (rich.TextColumn("{task.description}"), rich.BarColumn(), rich.TimeElapsedColumn())
    bar = rich.Progress(*columns, console=Console(stderr=True), transient=True)
    task, began = bar.add_task("", total=1.0), time.monotonic()
    farthest, nearest, goal = 0.0, math.inf, max(tol, 1e-12)

    def show(sweep: int, gap: float) -> None:
        nonlocal farthest, nearest
        if goal < gap < math.inf:
            farthest, nearest = max(farthest, gap), min(nearest, gap)
        done = math.log(farthest / nearest) / math.log(farthest / goal) if farthest else 0.0
        bar.update(task, completed=done, description=f"sweep {sweep}")
        if not bar.live.is_started and time.monotonic() - began > _PATIENCE:
            stack.enter_context(bar)

    with ExitStack() as stack:
        yield show
