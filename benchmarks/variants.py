"""What a sweep of each variant of FPCA costs, and what images cost beside curves."""

import numpy as np
from scipy import special

import vmpdsl
from benchmarks.families import RESPONSES, clustered, drawn, simulated_images
from benchmarks.timing import best_in_turns, check, sweep_time
from vmpdsl.datasets import simulate


def variants(runs, folder):
    """A sweep's time over that of a binary model, on 500 curves of 50 points."""
    truth, random = simulate(500, points=(50, 50)), np.random.default_rng(1)
    frames = {"fpca_binary": truth.data.assign(y=random.binomial(1, special.expit(truth.signal - 2)))}
    frames |= {name: drawn(name, truth, random) for name in RESPONSES} | {"fpca_clusters": clustered(truth, random)}

    def one(name):
        model = vmpdsl.load(name, L=2, K=10)
        seconds, fit = sweep_time(lambda progress: model.fit(frames[name], progress=progress))
        check(fit.converged and abs(fit.eigenvalues[0] - 1) < 0.25, name)
        return seconds, fit.sweeps

    rounds = [{name: one(name) for name in frames} for _ in range(3)]
    times = {name: min(own[name] for own in rounds) for name in frames}
    rows = (
        [name, f"{seconds / times['fpca_binary'][0]:.2f}", str(sweeps)] for name, (seconds, sweeps) in times.items()
    )
    return [["model", "a sweep, over a binary one", "sweeps"], *rows]


def images(runs, folder):
    """500 images of 32 × 32 beside 500 curves of 1,024 points."""
    pixels, curves = simulated_images(500, 32, np.random.default_rng(0))[0], simulate(500, points=(1024, 1024)).data
    curves["t"] = np.tile(np.linspace(0, 1, 1024), 500)
    truth = simulate(500)
    signal = (truth.scores[curves["id"]].T * truth.eigenfunctions(curves["t"].to_numpy())).sum(axis=0)
    curves["y"] = np.random.default_rng(1).normal(signal)
    rows = [["constants", "the images' time, over the curves'"]]
    for constants in ({}, {"L": 3}, {"L": 3, "K": 10}):
        calls = [
            lambda name=name, data=data, own=constants: vmpdsl.load(name, **own).fit(data)
            for name, data in (("fpca_image", pixels), ("fpca", curves))
        ]
        (ours, fit), (theirs, _) = best_in_turns(calls, 3)
        check(abs(fit.eigenvalues[0] - 1) < 0.25, "fpca_image")
        rows.append(
            [", ".join(f"{name} = {value}" for name, value in constants.items()) or "unset", f"{ours / theirs:.1f}"]
        )
    return rows
