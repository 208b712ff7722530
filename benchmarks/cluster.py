"""Fits on a local Dask cluster of two processes."""

import logging
import pickle
import tempfile
import time
from pathlib import Path

import dask.dataframe
import numpy as np
from distributed import Client

import vmpdsl
from vmpdsl.datasets import simulate
from vmpdsl.execution.cluster import Cluster

MODEL = vmpdsl.load("fpca", L=2, K=10)
MEMORY = 800e6  # for each worker


def _write(folder, files, curves, points):
    """Every curve has rows in two files. Returns the bytes of the data in memory."""
    for n in range(files // 2):
        frame = simulate(curves, n, (points, points)).data
        frame["id"] += n * curves
        for half in (0, 1):
            frame[half::2].to_parquet(Path(folder, f"{2 * n + half:04}.parquet"), index=False)
    return files // 2 * curves * points * 24


def _fit(folder, **options):
    """The fit, and the bytes that one partition is sent and sends back in a sweep's two visits."""
    moved, both = [], Cluster.both

    def counted(self, task, handles, *arguments):
        kept, sums = both(self, task, handles, *arguments)
        if task.__name__ == "answer":
            moved.append(len(pickle.dumps(arguments)) + len(pickle.dumps(sums[0])))
        return kept, sums

    Cluster.both = counted
    try:
        return MODEL.fit(dask.dataframe.read_parquet(folder), **options), sum(moved[-2:])
    finally:
        Cluster.both = both


def _distance(fit, other):
    return f"eigenvalues within {np.abs(fit.eigenvalues / other.eigenvalues - 1).max():.0e}"


def cluster(runs, folder):
    rows = [["check", "result"]]
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": logging.CRITICAL,
    }
    with (
        tempfile.TemporaryDirectory() as few,
        tempfile.TemporaryDirectory() as many,
        tempfile.TemporaryDirectory() as large,
    ):
        _write(few, 4, 750, 25)
        _write(many, 4, 7_500, 25)
        alone = MODEL.fit(many)
        with Client(**options) as client:
            small_bytes, (fit, large_bytes) = _fit(few)[1], _fit(many)
            rows.append(["15,000 curves, against one graph with exact knots", _distance(fit, alone)])
            killed = []

            def kill(sweep, gap):
                if sweep == 2 and not killed and any("bind" in str(key) for key in client.who_has()):
                    killed.append(next(iter(client.cluster.workers.values())).process.process.kill())

            again = _fit(many, progress=kill)[0]
            rows.append([f"the same with {len(killed)} worker killed in sweep 2", _distance(again, fit)])
            rows.append(
                [
                    "bytes for each partition in a sweep, with 375 and 3,750 curves in it",
                    f"{small_bytes:,} and {large_bytes:,}",
                ]
            )
        size = _write(large, 280, 500, 1_000)
        with Client(**options, memory_limit=MEMORY):
            began, fit = time.perf_counter(), _fit(large)[0]
            seconds = time.perf_counter() - began
        result = (
            f"{'converged' if fit.converged else 'did not converge'} in {fit.sweeps} sweeps and {seconds:.0f} s;"
            f" eigenvalues {fit.eigenvalues.round(3)}"
        )
        rows.append(
            [
                f"{fit.observations:,} readings ({size / 1e9:.2f} GB) on workers with {2 * MEMORY / 1e9:.1f} GB in all",
                result,
            ]
        )
    hours = seconds * 1e9 / fit.observations / 3600
    return [
        *rows,
        [
            "projected for a billion readings in 4,000 partitions",
            f"{4_000 * large_bytes / 1e6:.0f} MB a sweep; {hours:.1f} hours on two workers",
        ],
    ]
