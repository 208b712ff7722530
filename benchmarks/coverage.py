"""The paper's simulation study, the coverage of the intervals, and the choice of L."""

import time
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

import vmpdsl
from vmpdsl.datasets import simulate


@dataclass(frozen=True)
class Design:
    curves: int
    model: str = "fpca"
    points: tuple[int, int] = (20, 30)
    components: int = 3


DESIGNS = {f"n = {n}": Design(n) for n in (10, 36, 50, 100, 250, 500)} | {
    "sparse": Design(200, points=(3, 8)),
    "multilevel": Design(100, "fpca_multilevel", components=2),
    "binary": Design(200, "fpca_binary", (40, 50), 2),
    "Poisson": Design(100, "fpca_poisson", components=2),
    "function on scalar": Design(100, "fosr", components=2),
}


def draw(design, seed):
    """The paper's curves, changed to suit the model: a frame, each row's true mean response, and the truth."""
    is_nested = design.model == "fpca_multilevel"
    truth = simulate(design.curves, seed, tuple(3 * n for n in design.points) if is_nested else design.points)
    frame, random = truth.data.copy(), np.random.default_rng([seed, 1])
    t, signal = frame["t"].to_numpy(), truth.signal
    if is_nested:
        frame["visit"] = frame.index % 3
        own = (random.standard_normal((design.curves, 3, 2)) * np.sqrt([0.5, 0.125]))[frame["id"], frame["visit"]]
        signal = signal + np.sqrt(2) * (own[:, 0] * np.sin(4 * np.pi * t) + own[:, 1] * np.cos(4 * np.pi * t))
    if design.model == "fosr":
        frame["x"] = random.standard_normal(design.curves)[frame["id"]]
        signal = signal + frame["x"].to_numpy() * np.cos(np.pi * t)
    if design.model == "fpca_binary":
        return frame.assign(y=random.binomial(1, mean := special.expit(signal - 2))), mean, truth, -2
    if design.model == "fpca_poisson":
        return frame.assign(y=random.poisson(mean := np.exp(signal - 2))), mean, truth, -2
    return frame.assign(y=frame["y"] - truth.signal + signal), signal, truth, 0


def covered(table, truth):
    return float(((table["lower"] <= truth) & (truth <= table["upper"])).mean())


def one_run(design, seed, intervals="calibrated"):
    frame, response, truth, shift = draw(design, seed)
    ids = ["id", "visit"] if "visit" in frame else "id"
    fit = vmpdsl.load(design.model, L=design.components, K=10).fit(frame, id=ids, intervals=intervals)
    t = fit.mean["t"].to_numpy()
    found = {"mean": covered(fit.mean, truth.mean(t) + shift), "curves": covered(fit.fitted, response)}
    found["ISE mean"] = np.trapezoid((fit.mean["value"] - truth.mean(t) - shift) ** 2, t)
    hits = []
    for n, psi in enumerate(truth.eigenfunctions(t), 1):
        table = fit.eigenfunctions[fit.eigenfunctions["component"] == n]
        sign = np.sign(table["value"].to_numpy() @ psi)
        found |= {
            f"psi {n}": covered(table, sign * psi),
            f"ISE psi {n}": np.trapezoid((table["value"] - sign * psi) ** 2, t),
        }
        hits.append(np.abs(fit.scores[f"score_{n}"] - sign * truth.scores[:, n - 1]) < 1.96 * fit.scores[f"sd_{n}"])
    low, high = fit.terms[0].eigenvalue_intervals[:2].T
    found |= {
        "scores": np.mean(hits),
        "eigenvalues": np.mean((low < [1, 0.25]) & (high > [1, 0.25])),
        "lambda 2": fit.eigenvalues[1],
    }
    return found | ({"beta": covered(fit.effects, np.cos(np.pi * t))} if fit.effects is not None else {})


def coverage(runs, folder):
    results = {name: pd.DataFrame([one_run(design, seed) for seed in range(runs)]) for name, design in DESIGNS.items()}
    results["n = 100, mean-field"] = pd.DataFrame(
        [one_run(DESIGNS["n = 100"], seed, "mean-field") for seed in range(runs)]
    )
    shares = ["mean", "psi 1", "psi 2", "curves", "scores", "eigenvalues", "beta"]
    rows = [["design", *shares, "mean of eigenvalue 2 (0.25)"]]
    for name, table in results.items():
        rows.append(
            [
                name,
                *(f"{table[share].mean():.1%}" if share in table else "" for share in shares),
                f"{table['lambda 2'].mean():.3f}",
            ]
        )
    _box_plots({n: results[f"n = {n}"] for n in (10, 50, 100, 250, 500)}, folder / "simulation.png")
    return rows


def _box_plots(results, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3), layout="constrained")
    for ax, (column, title) in zip(
        figure.subplots(1, 3, sharey=True), {"mean": "μ", "psi 1": "ψ₁", "psi 2": "ψ₂"}.items(), strict=True
    ):
        ax.boxplot(
            [table[f"ISE {column}"] for table in results.values()],
            tick_labels=list(results),
            flierprops={"markersize": 2},
        )
        ax.set(yscale="log", xlabel="curves", title=title)
    figure.axes[0].set_ylabel("integrated squared error")
    figure.savefig(path, dpi=110)


def selection(runs, folder):
    rows = [["true score variances", "runs that chose the true L", "time over one fit at that L"]]
    for variances in ((), (1,), (1, 1 / 4), (1, 1 / 4, 1 / 9, 1 / 16)):
        models = vmpdsl.load("fpca"), vmpdsl.load("fpca", L=max(1, len(variances)), K=10)
        right, seconds = 0, np.zeros(2)
        for seed in range(1000, 1000 + runs):
            frame = simulate(100, seed, variances=variances).data
            for n, model in enumerate(models):
                began, fit = time.perf_counter(), model.fit(frame)
                seconds[n] += time.perf_counter() - began
                right += n == 0 and fit.choice["L"]["kept"] == len(variances)
        rows.append(
            [
                ", ".join(f"{v:.3g}" for v in variances) or "none",
                f"{right} of {runs}",
                f"{seconds[0] / seconds[1]:.1f}×",
            ]
        )
    return rows
