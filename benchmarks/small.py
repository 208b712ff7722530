"""Speed on small data, each figure a ratio within one run. Every timed fit is checked against the truth."""

import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from scipy import special

import vmpdsl
from benchmarks import peers
from benchmarks.timing import best, best_in_turns, check, output_of, sweep_time
from vmpdsl.datasets import simulate

MODEL = vmpdsl.load("fpca", L=3, K=10)
HEADER = ["work", "measured"]
GUMBEL = "density G(x | m, b) = -(x - m) / b - exp(-(x - m) / b) - log(b); y_i ~ G(mu(t) + zeta_i @ psi(t), 1)"


def small(runs, folder):
    truth = simulate(500)
    frame = peers.rounded(truth.data)
    (ours, fit), theirs = best(lambda: MODEL.fit(frame), 7), peers.fdapy(frame, 3, repeats=7)
    check(max(peers.our_errors(fit, truth)) < 0.02, "vmpdsl")
    check(max(peers.squared_errors(theirs["t"], theirs["mean"], theirs["functions"], truth)) < 0.2, "FDApy")
    seconds, plain = best(lambda: MODEL.fit(frame, plain=True), 1)
    speed = f"{theirs['seconds'] / ours:.0f}× ({ours:.3f} s and {theirs['seconds']:.2f} s)"
    gap = abs(fit.elbo[-1] - plain.elbo[-1])
    sweeps = f"{fit.sweeps} sweeps and {plain.sweeps:,} ({seconds:.1f} s); ELBOs {gap:.0e} apart"
    return [
        HEADER,
        ["a whole fit, n = 500: speed over FDApy's", speed],
        ["the same beside `--plain`", sweeps],
        ["the command on a small file: time over the imports'", f"{_command_over_imports():.1f}×"],
    ]


def _command_over_imports():
    with tempfile.TemporaryDirectory() as scratch:
        simulate(100).data.to_csv(path := Path(scratch, "small.csv"), index=False)
        command = "-m", "vmpdsl", "fit", "fpca", path, "--no-report", "--out", Path(scratch, "out")
        imports = "-c", "import numpy, scipy.interpolate, pandas"
        whole, least = best_in_turns([partial(output_of, sys.executable, *own) for own in (command, imports)], 7)
    return whole[0] / least[0]


def responses(runs, folder):
    binary, poisson, gumbel = zip(*map(_response_ratios, (400, 4_000)), strict=True)
    return [
        HEADER,
        *(
            [f"{work}, n = 400; 4,000", "; ".join(f"{ratio:.1f}×" for ratio in ratios)]
            for work, ratios in (
                ("a binary sweep over its link at 15 nodes", binary),
                ("a Poisson sweep over its link at 15 nodes", poisson),
                ("a sweep of a derived Gumbel response over a binary one", gumbel),
            )
        ),
    ]


def _response_ratios(curves):
    truth, random = simulate(curves, points=(50, 50)), np.random.default_rng(1)
    eta = truth.signal - 2

    def seconds(model, y):
        frame = truth.data.assign(y=y)
        found = [sweep_time(lambda progress: model.fit(frame, progress=progress)) for _ in range(3)]
        check(abs(found[0][1].eigenvalues[0] - 1) < 0.2, "a response")
        return min(own for own, _ in found)

    binary = seconds(vmpdsl.load("fpca_binary", L=2, K=10), random.binomial(1, special.expit(eta)))
    poisson = seconds(vmpdsl.load("fpca_poisson", L=2, K=10), random.poisson(np.exp(eta)))
    gumbel = seconds(vmpdsl.compile(GUMBEL, L=2, K=10), random.gumbel(eta))
    nodes = np.add.outer(np.linspace(-1, 1, 15), eta)
    logistic, exponential = (best(partial(link, nodes), 9)[0] for link in (special.expit, np.exp))
    return binary / logistic, poisson / exponential, gumbel / binary
