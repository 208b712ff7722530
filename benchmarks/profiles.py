"""Where the time of a small fit goes, from samples of the call stack."""

import signal
import time
import traceback
from collections import Counter
from functools import partial

import numpy as np

import vmpdsl
from benchmarks import peers
from benchmarks.small import MODEL
from vmpdsl.datasets import simulate

# A sample counts for the first stage that has one of these functions on the stack.
STAGES = {
    "Newton's step, with its Hessian": ["Newton.__call__"],
    "shear and rotation": ["Accelerator._expanded"],
    "Anderson mixing and the variances' longer steps": ["Accelerator._proposals"],
    "the ELBO": ["FactorGraph.elbo"],
    "the updates": ["Sweep.__call__"],
    "the start, and setting up the acceleration": ["best_run"],
    "reading, the basis and the Gram matrices": ["opened", "Shape.dataset", "bind"],
    "the check of K, the orthogonalization and the rest": [],
}
SECONDS = 10


def shares(work):
    counts = Counter()

    def sample(number, frame):
        stack = {own.f_code.co_qualname for own, _ in traceback.walk_stack(frame)}
        counts[next(stage for stage, names in STAGES.items() if not names or stack.intersection(names))] += 1

    work()
    signal.signal(signal.SIGPROF, sample)
    signal.setitimer(signal.ITIMER_PROF, 1e-3, 1e-3)
    end = time.perf_counter() + SECONDS
    while time.perf_counter() < end:
        work()
    signal.setitimer(signal.ITIMER_PROF, 0)
    return [f"{100 * counts[stage] / counts.total():.0f}" for stage in STAGES]


def profile(runs, folder):
    truth = simulate(400, points=(50, 50))
    counts = truth.data.assign(y=np.random.default_rng(1).poisson(np.exp(truth.signal - 2)))
    gaussian = shares(partial(MODEL.fit, peers.rounded(simulate(500).data)))
    poisson = shares(partial(vmpdsl.load("fpca_poisson", L=2, K=10).fit, counts))
    return [
        ["% of a fit's time", "Gaussian, n = 500", "Poisson, n = 400"],
        *zip(STAGES, gaussian, poisson, strict=True),
    ]
