"""Default fits beside those of the R package refund, in CPU seconds on one thread. Each answer is checked."""

import shutil
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import psutil
from numpy.polynomial import Legendre

import vmpdsl
from benchmarks.effects import DATA
from benchmarks.timing import ROOT, apart, check, output_of, peak_memory
from vmpdsl.datasets import simulate

MINUTES = np.linspace(0, 1, 1_440)
SDS = np.sqrt(0.5 ** np.arange(4))


class Case(NamedTuple):
    curves: np.ndarray
    times: np.ndarray
    subjects: np.ndarray | None  # each curve's, if there are two levels
    firsts: list  # each level's first eigenfunction: the true one, or else that of the sample covariance
    theirs: str


def waves(t, count):
    return np.sqrt(2) * np.array([(np.sin, np.cos)[n % 2](2 * np.pi * t * (1 + n // 2)) for n in range(count)])


def paper():
    truth, times = simulate(500), np.linspace(0, 1, 101)
    table = truth.data.assign(t=(100 * truth.data["t"]).round()).pivot_table("y", "id", "t")
    return Case(table.reindex(columns=range(101)).to_numpy(), times, None, [truth.eigenfunctions(times)[0]], "fpca.sc")


def one_level():
    random, shapes = np.random.default_rng(0), waves(MINUTES, 4)
    curves = random.normal(3 * np.sin(np.pi * MINUTES) + random.normal(0, SDS, (1_000, 4)) @ shapes)
    return Case(curves, MINUTES, None, [shapes[0]], "fpca.face")


def two_levels(count):
    random, subjects = np.random.default_rng(0), np.arange(count).repeat(7)
    polynomials = [np.sqrt(2 * n + 1) * Legendre.basis(n, (0, 1))(MINUTES) for n in range(4)]
    shapes = np.vstack([waves(MINUTES, 4), *polynomials])
    scores = np.hstack([random.normal(0, SDS, (count, 4))[subjects], random.normal(0, SDS, (7 * count, 4))])
    curves = random.standard_normal((7 * count, len(MINUTES)))
    for rows in (slice(start, start + 1_000) for start in range(0, len(curves), 1_000)):  # so as to need no more memory
        curves[rows] += 3 * np.sin(np.pi * MINUTES) + scores[rows] @ shapes
    return Case(curves, MINUTES, subjects, [shapes[0], shapes[4]], "mfpca.face")


def real(curves, subjects):
    """Within subjects, real curves have no clear first component, so only the outer level's is checked."""
    means = pd.DataFrame(curves).groupby(np.arange(len(curves)) if subjects is None else subjects).mean()
    first = np.linalg.svd((means - means.mean()).fillna(0), full_matrices=False)[2][0]
    return Case(
        curves, np.arange(1.0, curves.shape[1] + 1), subjects, [first], "m" * (subjects is not None) + "fpca.face"
    )


def actigraphy(levels):
    table = pd.read_csv(DATA / "actigraphy.csv.gz")
    return real(np.log1p(table.iloc[:, 2:].to_numpy(float)), table["subject"].factorize()[0] if levels == 2 else None)


def dti():
    table = pd.read_csv(DATA / "dti.csv").pivot_table("cca", ["subject", "visit"], "position")
    return real(table.to_numpy(), table.index.get_level_values(0).factorize()[0])


SIMULATED = {
    "the paper's simulation, n = 500, times rounded to 0.01": (paper, 7),
    "1,000 × 1,440, four components": (one_level, 7),
    "200 subjects × 7 days × 1,440, four at each level": (partial(two_levels, 200), 5),
    "10,000 subjects × 7 days × 1,440": (partial(two_levels, 10_000), 1),
}
REAL = {
    "actigraphy as log(1 + count), 275 × 1,440": (partial(actigraphy, 1), 3),
    "the same, days within 50 subjects": (partial(actigraphy, 2), 3),
    "DTI, 382 visits of 142 subjects × 93, with gaps": (dti, 3),
}
CASES = SIMULATED | REAL


def _check(case, found, who):
    for first, own in zip(case.firsts, found, strict=False):
        check(abs(first @ own) > 0.9 * np.linalg.norm(first) * np.linalg.norm(own), who)


def ours(name):
    """The least CPU time, the memory beyond the input as a multiple of it, and the numbers of components."""
    make, repeats = CASES[name]
    case, seconds = make(), []
    model, data, naming = "fpca", case.curves, {"time": case.times}
    if case.subjects is not None:
        model, data = "fpca_multilevel", pd.DataFrame(case.curves, columns=case.times, copy=False)
        data.insert(0, "subject", case.subjects)
        data.insert(1, "visit", data.groupby("subject").cumcount())
        naming = {"id": ["subject", "visit"], "wide": True}
    before = psutil.Process().memory_info().rss
    for _ in range(repeats):
        began = time.process_time()
        fit = vmpdsl.load(model).fit(data, workers=1, **naming)
        _ = fit.mean, [(term.eigenfunctions, term.scores) for term in fit.terms]
        seconds.append(time.process_time() - began)
    memory = (peak_memory() - before) / case.curves.nbytes
    firsts = [term.eigenfunctions.query("component == 1") for term in fit.terms]
    _check(case, [np.interp(case.times, own["t"], own["value"]) for own in firsts], "vmpdsl")
    return min(seconds), memory, [len(term.eigenvalues) for term in fit.terms]


def theirs(name, rscript):
    make, repeats = CASES[name]
    case = make()
    with tempfile.TemporaryDirectory() as scratch:
        np.ascontiguousarray(case.curves).tofile(Path(scratch, "curves"))
        subjects = np.arange(len(case.curves)) if case.subjects is None else case.subjects
        (subjects + 1.0).tofile(Path(scratch, "subjects"))
        output_of(rscript, Path(__file__).with_suffix(".R"), case.theirs, scratch, *case.curves.shape, repeats)
        answer = np.fromfile(Path(scratch, "answer"))
    _check(case, answer[1:].reshape(-1, len(case.times)), case.theirs)
    return answer[0], case.theirs


def find_rscript():
    """One that has refund, or else why there is none."""

    def has_refund(path):
        return path and not subprocess.run([path, "-e", "library(refund)"], capture_output=True, check=False).returncode

    folder = ROOT / ".bench/refund"
    for path in (shutil.which("Rscript"), shutil.which("Rscript", path=folder / "bin")):
        if has_refund(path):
            return path, None
    if not shutil.which("micromamba"):
        return None, "no Rscript has refund, and there is no micromamba to install it with"
    command = "micromamba", "create", "--quiet", "--yes", "--prefix", folder, "--channel", "conda-forge", "r-refund"
    if subprocess.run(command, capture_output=True, check=False).returncode:
        return None, "micromamba could not install r-refund from conda-forge"
    return str(folder / "bin/Rscript"), None


def refund(runs, folder):
    rscript, reason = find_rscript()
    rows = [["data", "components", "vmpdsl, s", "refund, s", "our speed over refund's", "memory over the input's"]]
    for name in CASES:
        if rscript is None or (name in REAL and not DATA.exists()):
            rows.append([name, f"skipped: {reason or 'the data are not at hand'}", "", "", "", ""])
            continue
        (seconds, memory, lengths), (peer, function) = apart(ours, name), apart(theirs, name, rscript)
        shown = f"{memory:.1f}×" if CASES[name][1] == 1 else ""  # on small data it is mostly that of the imports
        times = f"{seconds:.3g}", f"{peer:.3g} (`{function}`)", f"{peer / seconds:.2g}×"
        rows.append([name, ", ".join(map(str, lengths)), *times, shown])
    return rows
