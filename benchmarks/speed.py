"""Speed and memory, each as a ratio within one run. Every timed fit is checked against the truth."""

import os
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import vmpdsl
from benchmarks import peers
from benchmarks.timing import ROOT, apart, best, output_of
from vmpdsl.datasets import simulate

MODEL = vmpdsl.load("fpca", L=3, K=10)
HEADER = ["work", "target", "measured"]


def check(is_right, what):
    if not is_right:
        raise SystemExit(f"{what} gave a wrong answer, so its time means nothing")


def sweep_time(fit):
    """The median time from one sweep to the next, acceleration included, and the fit."""
    marks = []
    result = fit(lambda sweep, gap: marks.append((sweep, time.perf_counter())))
    last = max(n for n, (sweep, _) in enumerate(marks) if sweep == 1 and n + result.sweeps <= len(marks))
    return float(np.median(np.diff([moment for _, moment in marks[last : last + result.sweeps]]))), result


def small(runs, folder):
    truth = simulate(500)
    frame = peers.rounded(truth.data)
    (ours, fit), theirs = best(lambda: MODEL.fit(frame), 7), peers.fdapy(frame, 3, repeats=2)
    check(max(peers.our_errors(fit, truth)) < 0.02, "vmpdsl")
    check(max(peers.squared_errors(theirs["t"], theirs["mean"], theirs["functions"], truth)) < 0.2, "FDApy")
    seconds, plain = best(lambda: MODEL.fit(frame, plain=True), 1)
    rows = [
        HEADER,
        [
            "a whole fit, n = 500, against FDApy",
            "100×",
            f"{theirs['seconds'] / ours:.0f}× ({ours:.3f} s and {theirs['seconds']:.2f} s)",
        ],
    ]
    gap = abs(fit.elbo[-1] - plain.elbo[-1])
    rows.append(
        [
            "the same against `--plain`",
            "one optimum",
            f"{fit.sweeps} sweeps and {plain.sweeps:,} ({seconds:.1f} s); bounds {gap:.0e} apart",
        ]
    )
    medians = [
        f"{np.median([MODEL.fit(simulate(n, seed).data).sweeps for seed in range(5)]):.0f}"
        for n in (100, 500, 2_000, 10_000)
    ]
    rows.append(["median sweeps of 5 seeds, n = 100, 500, 2,000, 10,000", "25", ", ".join(medians)])

    truth = simulate(400, points=(50, 50))
    eta, random = truth.signal - 2, np.random.default_rng(1)
    nodes = np.add.outer(np.linspace(-1, 1, 15), eta)
    own = "density G(x | m, b) = -(x - m) / b - exp(-(x - m) / b) - log(b); y_i ~ G(mu(t) + zeta_i @ psi(t), 1)"
    times = {}
    for name, y, link in (
        ("binary", random.binomial(1, special.expit(eta)), special.expit),
        ("poisson", random.poisson(np.exp(eta)), np.exp),
        ("own", random.gumbel(eta), None),
    ):
        model = vmpdsl.load(f"fpca_{name}", L=2, K=10) if link else vmpdsl.compile(own, L=2, K=10)
        times[name], fit = sweep_time(
            lambda progress, model=model, y=y: model.fit(truth.data.assign(y=y), progress=progress)
        )
        check(abs(fit.eigenvalues[0] - 1) < 0.2, name)
        if link:
            rows.append(
                [
                    f"a {name} sweep, against its link at 15 nodes",
                    "3×",
                    f"{times[name] / best(lambda link=link: link(nodes), 9)[0]:.1f}×",
                ]
            )
    rows.append(
        ["a sweep of a derived Gumbel response, against a binary one", "2×", f"{times['own'] / times['binary']:.1f}×"]
    )

    with tempfile.TemporaryDirectory() as scratch:
        simulate(100).data.to_csv(path := Path(scratch, "small.csv"), index=False)
        whole = best(
            lambda: output_of(
                sys.executable, "-m", "vmpdsl", "fit", "fpca", path, "--no-report", "--out", Path(scratch, "out")
            ),
            5,
        )[0]
        imports = best(lambda: output_of(sys.executable, "-c", "import numpy, scipy.interpolate, pandas"), 5)[0]
    return [*rows, ["the command on a small file, against the imports", "2×", f"{whole / imports:.1f}×"]]


def measured(curves, points, visits, workers):
    """Run apart: seconds, bytes beyond the input, sweeps, and a sweep's time over its two matrix products'."""
    import psutil

    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:workers])
    with tempfile.TemporaryDirectory() as scratch:  # made elsewhere, so that making it is not this process's peak
        apart(save_simulation, scratch, curves, points, visits)
        frame = pd.DataFrame({path.stem: np.load(path) for path in Path(scratch).iterdir()}, copy=False)
    model = vmpdsl.load("fpca_multilevel", L=2, K=10) if visits else MODEL
    before, began = psutil.Process().memory_info().rss, time.perf_counter()
    sweep, fit = sweep_time(
        lambda progress: model.fit(frame, id=["id", "visit"] if visits else "id", workers=workers, progress=progress)
    )
    seconds, peak = time.perf_counter() - began, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    check(fit.converged and abs(fit.eigenvalues[0] - 1) < 0.25, "vmpdsl")
    statistics, coupling, packed = np.ones((55, curves)), np.ones((10, 55)), np.ones((10, curves))
    return [seconds, peak - before, fit.sweeps, sweep / best(lambda: (coupling @ statistics, statistics @ packed.T))[0]]


def save_simulation(folder, curves, points, visits):
    frame = simulate(curves, points=(points * max(visits, 1),) * 2).data
    if visits:
        frame["visit"] = frame.index // points % visits
        own = np.random.default_rng(1).standard_normal((len(frame) // points, 2)).repeat(points, axis=0)
        frame["y"] += 0.7 * own[:, 0] * np.sin(4 * np.pi * frame["t"]) + 0.5 * own[:, 1] * np.cos(
            4 * np.pi * frame["t"]
        )
    for name, column in frame.items():
        np.save(Path(folder, name), column.to_numpy())


def large(runs, folder):
    from matplotlib.figure import Figure

    sizes = {n: apart(measured, n, 25, 0, 1) for n in (1_000, 10_000, 100_000, 1_000_000)}
    seconds, memory, sweeps, products = sizes[1_000_000]
    rows = [HEADER, ["sweeps, n = 100,000 and 1,000,000", "25", f"{sizes[100_000][2]}, {sweeps}"]]
    rows.append(["a sweep over 1,000,000 curves, against its two matrix products", "1.5×", f"{products:.1f}×"])
    rows.append(
        [
            "1,000,000 curves of 25 points: memory beyond the input",
            "1.5 GB",
            f"{memory / 1e9:.2f} GB ({seconds:.0f} s on one core)",
        ]
    )
    rows.append(["the same on two cores", "1.6× faster", f"{seconds / apart(measured, 1_000_000, 25, 0, 2)[0]:.2f}×"])
    pairs = {
        "curves, from 100,000": (sizes[100_000], sizes[1_000_000]),
        "points, from 2,000 × 100": [apart(measured, 2_000, n, 0, 1) for n in (100, 1_000)],
        "visits, from 300 × 10": [apart(measured, 300, 25, n, 1) for n in (10, 100)],
    }
    rows += [
        [f"10× the {name}: time, memory", "12×", f"{b[0] / a[0]:.1f}×, {b[1] / a[1]:.1f}×"]
        for name, (a, b) in pairs.items()
    ]
    figure = Figure(figsize=(7, 2.8), layout="constrained")
    for ax, column, label, unit in zip(
        figure.subplots(1, 2), (0, 1), ("seconds on one core", "MB beyond the input"), (1, 1e6), strict=True
    ):
        ax.loglog(list(sizes), [own[column] / unit for own in sizes.values()], "o-", color="#0072B2")
        ax.set(xlabel="curves of 25 points", ylabel=label)
    figure.savefig(folder / "scaling.png", dpi=110)
    return rows


def grid(runs, folder):
    times, truth = np.linspace(0, 1, 365), simulate(100_000, points=(1, 1))
    matrix = (
        truth.mean(times)
        + truth.scores @ truth.eigenfunctions(times)
        + np.random.default_rng(0).standard_normal((100_000, 365))
    )
    ours, fit = best(lambda: MODEL.fit(matrix, time=times, workers=1), 2)
    numpy, values = best(lambda: np.linalg.eigh(np.cov(matrix.T))[0], 2)
    theirs = peers.run_peer("skfda", y=matrix, t=times, components=3)
    for name, first in (
        ("vmpdsl", fit.eigenvalues[0]),
        ("NumPy", values[-1] / 365),
        ("scikit-fda", theirs["eigenvalues"][0]),
    ):
        check(abs(first - 1) < 0.03, name)
    rows = [
        HEADER,
        ["100,000 curves on a grid of 365: time over `eigh(cov(Y))`'s", "1×", f"{ours / numpy:.1f}× ({ours:.2f} s)"],
    ]
    rows.append(["the same: speed over scikit-fda's", "3×", f"{theirs['seconds'] / ours:.2f}×"])
    with tempfile.TemporaryDirectory() as scratch:
        import pyarrow.csv

        options = pyarrow.csv.WriteOptions(quoting_style="none")
        pyarrow.csv.write_csv(
            pyarrow.table(simulate(400_000, points=(25, 25)).data.round(4)), path := Path(scratch, "long.csv"), options
        )
        reading = best(lambda: MODEL._dataset(path))[0] / best(lambda: pd.read_csv(path))[0]
    return [*rows, ["reading a CSV of 10 million rows, over pandas' time", "1.5×", f"{reading:.1f}×"]]


REAL = [
    ("fpca", "canadian_weather.csv", {"L": 4}, "station", "day", "temperature"),
    ("fpca_multilevel", "dti.csv", {"L": 3}, ["subject", "visit"], "position", "cca"),
    (
        "fpca_multilevel",
        "us_temperature_by_year.csv.gz",
        {"L1": 7, "L2": 14, "K": 16},
        ["state", "year"],
        "day",
        "temperature",
    ),
    ("fpca_multivariate", "gait.csv", {"L": 3}, "subject", "time", ["hip", "knee"]),
    ("fpca_binary", "nhanes_activity.csv", {"L": 3}, "subject", "minute", "active"),
    ("fpca_poisson", "medfly.csv", {"L": 3}, "fly", "day", "eggs"),
    ("fpca_negbin", "medfly.csv", {"L": 3}, "fly", "day", "eggs"),
    ("fosr", "growth.csv", {"L": 3}, "subject", "age", "height"),
]


def real(runs, folder):
    rows, data = [["model", "data", "L", "sweeps", "seconds", "shares of variance, %"]], ROOT.parent / "shared/data"
    for name, file, constants, ids, t, y in REAL if data.is_dir() else ():
        model, frame = (
            vmpdsl.load(name, **{"K": 10, **constants}),
            pd.read_csv(data / file).rename(columns={"sex": "x"}),
        )
        seconds, fit = best(
            lambda model=model, frame=frame, ids=ids, t=t, y=y: model.fit(frame, id=ids, time=t, value=y), 1
        )
        check(fit.converged, name)
        shares = "; ".join(", ".join(f"{100 * share:.0f}" for share in term.explained[:4]) for term in fit.terms)
        rows.append(
            [
                name,
                file,
                ", ".join(str(len(term.explained)) for term in fit.terms),
                str(fit.sweeps),
                f"{seconds:.2f}",
                shares,
            ]
        )
    return rows
