"""The small SVG pictures of the stepping page: a q before and after its update, and the ELBO so far."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats

from vmpdsl.arrays import Floats
from vmpdsl.vmp.steps import Q

_WIDTH, _HEIGHT, _LEFT, _BOTTOM, _MARGIN = 420, 170, 62, 24, 10
_MOST = 24  # numbers of a node that are drawn
_LEVELS = np.array([0.025, 0.5, 0.975])
_LAWS = {
    "InvChiSq": lambda a, b: stats.invgamma(a / 2, scale=b / 2),
    "InvGamma": lambda a, b: stats.invgamma(a, scale=b),
    "Gamma": lambda a, b: stats.gamma(a, scale=1 / b),
    "Beta": stats.beta,
}


class _Axes:
    def __init__(self, xs: Any, ys: Any) -> None:
        self._ranges = [_range(own) for own in (xs, ys)]
        self._parts: list[str] = []

    def _at(self, x: Any, y: Any) -> list[tuple[float, float]]:
        (left, right), (low, high) = self._ranges
        across = _LEFT + (np.asarray(x) - left) / (right - left) * (_WIDTH - _LEFT - _MARGIN)
        down = _MARGIN + (high - np.asarray(y)) / (high - low) * (_HEIGHT - _BOTTOM - _MARGIN)
        return [(a, b) for a, b in zip(*np.broadcast_arrays(across, down), strict=True) if np.isfinite(a + b)]

    def line(self, x: Any, y: Any, kind: str) -> None:
        self._parts.append(
            f'<polyline class="{kind}" points="{" ".join(f"{a:.1f},{b:.1f}" for a, b in self._at(x, y))}"/>'
        )

    def dots(self, x: Any, y: Any, kind: str) -> None:
        self._parts += [f'<circle class="{kind}" cx="{a:.1f}" cy="{b:.1f}" r="2.5"/>' for a, b in self._at(x, y)]

    def svg(self, caption: str, across: Sequence[str], up: Sequence[str]) -> str:
        """`across` and `up` label the two ends of each axis."""
        base, right = _HEIGHT - _BOTTOM, _WIDTH - _MARGIN
        places = [
            (_LEFT, base + 16, "start"),
            (right, base + 16, "end"),
            (_LEFT - 5, base, "end"),
            (_LEFT - 5, _MARGIN + 6, "end"),
        ]
        texts = (
            f'<text x="{x}" y="{y}" text-anchor="{side}">{own}</text>'
            for (x, y, side), own in zip(places, (*across, *up), strict=True)
        )
        frame = f'<path class="axis" d="M{_LEFT},{_MARGIN}V{base}H{right}"/>'
        inside = "".join([frame, *self._parts, *texts])
        picture = f'<svg role="img" aria-label="{caption}" viewBox="0 0 {_WIDTH} {_HEIGHT}">{inside}</svg>'
        return f"<figure>{picture}<figcaption>{caption}</figcaption></figure>"

    def ends(self, axis: int, is_log: bool = False, digits: int = 4) -> list[str]:
        return [f"{np.exp(own) if is_log else own:.{digits}g}" for own in self._ranges[axis]]


def _range(values: Any) -> tuple[float, float]:
    finite = np.ravel(values)[np.isfinite(np.ravel(values))]
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
    return (low, high) if high > low else (low - 1, high + 1)


def _distribution(q: Q) -> Any:
    """Of the first few numbers of a node."""
    if q.law is not None and q.law.name in _LAWS:
        return _LAWS[q.law.name](*(np.ravel(own)[:_MOST] for own in q.law.parameters(q.natural)))
    mean, sd = (np.where(np.isfinite(own), own, np.nan).ravel()[:_MOST] for own in (q.mean, q.sd))
    return stats.norm(mean, sd.clip(1e-300))


def moved(before: Q, after: Q) -> str:
    """Positive numbers are on a log scale, where a q that starts far off can still be seen."""
    is_log = after.law is not None and after.law.name in _LAWS and after.law.name != "Beta"
    scale, both = np.log if is_log else np.asarray, {"before": _distribution(before), "after": _distribution(after)}
    caption = f"in grey before the update and in orange after it{', on a log scale' * is_log}."
    if np.size(after.mean) == 1:
        grids = {kind: own.ppf(stats.norm.cdf(np.linspace(-3.3, 3.3, 121))) for kind, own in both.items()}
        heights = {kind: both[kind].pdf(x) * (x if is_log else 1) for kind, x in grids.items()}
        axes = _Axes(scale(np.array(list(grids.values()))), [0, 1])
        for kind, x in grids.items():
            axes.line(scale(x), heights[kind] / heights[kind].max(), kind)
        return axes.svg(f"The density, drawn to one height, {caption}", axes.ends(0, is_log), ["", ""])
    is_class = after.family == "categorical"
    limits: dict[str, Floats] = {kind: scale(own.ppf(_LEVELS[:, None])) for kind, own in both.items()}
    if is_class:
        limits = {kind: np.tile(q.mean[:_MOST, 0], (3, 1)) for kind, q in (("before", before), ("after", after))}
    count = limits["after"].shape[1]
    axes = _Axes([-0.5, count - 0.5], [0, 1] if is_class else list(limits.values()))
    for (kind, own), shift in zip(limits.items(), (-0.15, 0.15), strict=True):
        for n in range(count):
            axes.line(n + shift, own[::2, n], kind)
        axes.dots(np.arange(count) + shift, own[1], kind)
    some = f"first {count}" if np.size(after.mean) > _MOST else f"{count}"
    what = (
        f"The first {count} units' probabilities of class 1"
        if is_class
        else f"Medians and 95% intervals of the node's {some} numbers"
    )
    return axes.svg(f"{what}, {caption}", ["1", str(count)], axes.ends(1, is_log))


def climb(bounds: Sequence[float], done: int) -> str:
    """`bounds` are the ELBOs at the start and after each update, of which some are `done`."""
    gaps = max(bounds) - np.array(bounds)
    heights = -np.arcsinh(gaps / max(gaps[gaps > 0].min(initial=1.0), 1e-3))
    axes = _Axes([0, len(bounds) - 1], heights)
    axes.line(np.arange(done + 1), heights[: done + 1], "after")
    axes.dots(np.arange(done + 1), heights[: done + 1], "after")
    caption = "The ELBO after each update. The scale is stretched near the top, so that small gains show."
    return axes.svg(
        caption, ["start", f"update {len(bounds) - 1}"], [f"{own:.6g}" for own in (min(bounds), max(bounds))]
    )
