"""Speed and memory on large data, each as a ratio within one run. Every timed fit is checked against the truth."""

import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import psutil
import pyarrow.csv

import vmpdsl
from benchmarks import peers
from benchmarks.small import HEADER, MODEL
from benchmarks.timing import apart, best, best_in_turns, check, on_cores, peak_memory, sweep_time
from vmpdsl.datasets import simulate

SEEDS = range(3)


class Cost(NamedTuple):
    seconds: float
    memory: float  # bytes beyond the input
    sweeps: float
    products: float  # a sweep's time over that of its two matrix products


def save_simulation(folder, seed, curves, points, visits):
    """Returns the variance of the first scores that were drawn."""
    truth = simulate(curves, seed, (points * max(visits, 1),) * 2)
    frame = truth.data
    if visits:
        frame["visit"] = frame.index // points % visits
        own = np.random.default_rng(100 + seed).standard_normal((len(frame) // points, 2)).repeat(points, axis=0)
        angle = 4 * np.pi * frame["t"]
        frame["y"] += 0.7 * own[:, 0] * np.sin(angle) + 0.5 * own[:, 1] * np.cos(angle)
    for name, column in frame.items():
        np.save(Path(folder, name), column.to_numpy())
    return truth.scores[:, 0].var()


def cost(seed, curves, points, visits, cores):
    on_cores(cores)
    with tempfile.TemporaryDirectory() as scratch:  # made elsewhere, so that making it is not this process's peak
        first = apart(save_simulation, scratch, seed, curves, points, visits)
        frame = pd.DataFrame({path.stem: np.load(path) for path in Path(scratch).iterdir()}, copy=False)
    model, ids = (vmpdsl.load("fpca_multilevel", L=2, K=10), ["id", "visit"]) if visits else (MODEL, "id")
    before, began = psutil.Process().memory_info().rss, time.perf_counter()
    sweep, fit = sweep_time(lambda progress: model.fit(frame, id=ids, workers=cores, progress=progress))
    seconds, peak = time.perf_counter() - began, peak_memory()
    check(fit.converged and abs(fit.eigenvalues[0] - first) < 0.1, "vmpdsl")
    statistics, coupling, packed = np.ones((55, curves)), np.ones((10, 55)), np.ones((10, curves))
    products = best(lambda: (coupling @ statistics, packed @ statistics.T))[0]
    return Cost(seconds, peak - before, fit.sweeps, sweep / products)


def median_cost(curves, points=25, visits=0, cores=1):
    return Cost(*np.median([apart(cost, seed, curves, points, visits, cores) for seed in SEEDS], axis=0))


def large(runs, folder):
    sizes = {n: median_cost(n) for n in (100, 1_000, 10_000, 30_000, 100_000, 1_000_000)}
    _draw_scaling(sizes, folder / "scaling.png")
    most = sizes[1_000_000]
    gains = [np.divide(*(apart(cost, seed, 1_000_000, 25, 0, cores)[0] for cores in (1, 2))) for seed in SEEDS]
    tenfold = {
        "curves, from 100,000": (sizes[100_000], most),
        "points, from 2,000 × 100": [median_cost(2_000, n) for n in (100, 1_000)],
        "visits, from 300 × 10": [median_cost(300, visits=n) for n in (10, 100)],
    }
    return [
        HEADER,
        [
            f"sweeps at n = {'; '.join(f'{n:,}' for n in sizes)}",
            "; ".join(f"{c.sweeps:.0f}" for c in sizes.values()),
        ],
        ["a sweep over 1,000,000 curves, over its two matrix products", f"{most.products:.2f}×"],
        ["1,000,000 curves: memory beyond the input", f"{most.memory / 1e9:.2f} GB ({most.seconds:.1f} s)"],
        ["the same: speed on two cores over one", f"{np.median(gains):.2f}×"],
        *(
            [f"10× the {name}: time, memory", f"{b.seconds / a.seconds:.1f}×, {b.memory / a.memory:.1f}×"]
            for name, (a, b) in tenfold.items()
        ),
    ]


def _draw_scaling(sizes, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 2.8), layout="constrained")
    series = {
        "seconds on one core": [own.seconds for own in sizes.values()],
        "MB beyond the input": [own.memory / 1e6 for own in sizes.values()],
    }
    for ax, (label, values) in zip(figure.subplots(1, 2), series.items(), strict=True):
        ax.loglog(list(sizes), values, "o-", color="#0072B2")
        ax.set(xlabel="curves of 25 points", ylabel=label)
    figure.savefig(path, dpi=110)


def grid(runs, folder):
    times, truth, random = np.linspace(0, 1, 365), simulate(100_000, points=(1, 1)), np.random.default_rng(1)
    matrix = truth.mean(times) + truth.scores @ truth.eigenfunctions(times) + random.standard_normal((100_000, 365))
    (ours, fit), (numpy, values) = best_in_turns(
        [lambda: MODEL.fit(matrix, time=times, workers=1), lambda: np.linalg.eigh(np.cov(matrix.T))[0]], 7
    )
    theirs = peers.run_peer("skfda", y=matrix, t=times, components=3, repeats=5)
    matrix[random.random(matrix.shape) < 0.05] = np.nan
    gapped, gapped_fit = best(lambda: MODEL.fit(matrix, time=times, workers=1), 2)
    for name, first in (
        ("vmpdsl", fit.eigenvalues[0]),
        ("vmpdsl with gaps", gapped_fit.eigenvalues[0]),
        ("NumPy", values[-1] / 365),
        ("scikit-fda", theirs["eigenvalues"][0]),
    ):
        check(abs(first - 1) < 0.03, name)
    return [
        HEADER,
        ["100,000 curves on a grid of 365: time over `eigh(cov(Y))`'s", f"{ours / numpy:.2f}× ({ours:.2f} s)"],
        ["the same: speed over scikit-fda's", f"{theirs['seconds'] / ours:.1f}×"],
        ["the same with 5% of values missing: time over the full grid's", f"{gapped / ours:.1f}×"],
    ]


def reading_ratio(path):
    on_cores(1)  # pandas and Arrow would each choose a number of threads
    (ours, _), (theirs, _) = best_in_turns([lambda: MODEL._dataset(path).size, lambda: len(pd.read_csv(path))], 7)
    return ours / theirs


def reading(runs, folder):
    table = pyarrow.table(simulate(400_000, points=(25, 25)).data.round(4))
    with tempfile.TemporaryDirectory() as scratch:
        path = str(Path(scratch, "long.csv"))
        pyarrow.csv.write_csv(table, path, pyarrow.csv.WriteOptions(quoting_style="none"))
        ratio = apart(reading_ratio, path)
    return [HEADER, ["reading a CSV of 10 million rows: time over pandas'", f"{ratio:.1f}×"]]
