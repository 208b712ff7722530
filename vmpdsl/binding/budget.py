"""Estimates a fit's memory, and refuses at once one that cannot have it."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path

from vmpdsl.binding.layout import Layout
from vmpdsl.binding.rows import Rows
from vmpdsl.errors import Error

_TRIFLE = 2e8  # bytes, which any machine has, so that a small fit need not ask


class TooLarge(Error):
    """A fit that would not have its memory."""


def capacity() -> float:
    """The bytes that this process could have: the least of the machine's, the container's and its own limit."""
    found = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        found.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            found.append(int(Path(path).read_text()))
    with suppress(ImportError):
        import resource

        found += [limit for limit in resource.getrlimit(resource.RLIMIT_AS)[:1] if limit > 0]
    return min(found)


def check_memory(rows: Rows, layout: Layout, multiple: float = 1.0) -> None:
    """`multiple` is how many times these rows the whole data are."""
    paths = sum(level.count * level.stop**2 for levels in layout.levels.values() for level in levels)
    needs = {
        "L": (
            8.0
            * (8 * paths * multiple + 3 * layout.size * sum(v[-1].count * v[-1].stop for v in layout.levels.values()))
        ),
        "K": 8.0 * 14 * layout.size**2,
    }
    for factor in rows.observed:
        terms = rows.schedule.terms(rows.bindings[factor])
        blocks = {(t.multiplier, layout.bases.get(t.coefficient.name) if t.coefficient else None) for t in terms}
        cells = max((rows.copies(name).count for name in rows.bindings[factor].variables), default=1)
        needs["K"] += 8.0 * cells * multiple * 4 * len(blocks) * sum(basis.size if basis else 1 for _, basis in blocks)
        sizes = [layout.bases[own.name].size for own in rows.schedule.processes(rows.bindings[factor])]
        if sizes:  # dense statistics, and how the innermost process follows the other columns, a few times over
            columns = sum(basis.size if basis else 1 for _, basis in blocks) + sum(sizes[:-1])
            needs["K"] += 8.0 * cells * multiple * 3 * (columns + 10) * (columns + sizes[-1])
    if (total := sum(needs.values())) > _TRIFLE and total > (available := capacity()):
        lengths = [name for name in rows.schedule.spec.constants if name.startswith("L")] or ["the number of scores"]
        name = " or ".join(lengths) if needs["L"] > needs["K"] else "K"
        raise TooLarge(
            f"this fit needs about {total / 1e9:,.1f} GB of memory, and there are {available / 1e9:,.1f} GB. Lower"
            f" {name}, or fit on a Dask cluster."
        )
