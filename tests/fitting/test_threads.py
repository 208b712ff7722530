"""Fits that overlap in threads leave the process's settings as they found them."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import numpy as np
import pytest
import threadpoolctl
from cases import case
from matplotlib.figure import Figure

import vmpdsl
from vmpdsl.report.graph import rendered
from vmpdsl.sklearn import FPCA

_PATIENCE = 60  # seconds, so that a fault ends the test


def overlapping(work):
    """The first starts, the second starts, the first ends, the second ends. Each calls its argument midway."""
    first_in, second_in, first_out = (threading.Event() for _ in range(3))
    with ThreadPoolExecutor(2) as threads:
        first = threads.submit(work, lambda *_: (first_in.set(), second_in.wait(_PATIENCE)))
        assert first_in.wait(_PATIENCE)
        second = threads.submit(work, lambda *_: (second_in.set(), first_out.wait(_PATIENCE)))
        first.result()
        first_out.set()
        second.result()


def limit(count):
    """For good. Newer threadpoolctl would otherwise heed only this thread from now on."""
    threadpoolctl.threadpool_limits(count, "blas")
    getattr(threadpoolctl.OpenBLASController, "clear_controlling_thread", lambda: None)()


def test_blas_gets_its_threads_back():
    (model, frame, _), during = case("fpca"), set()

    def counts():
        return {own["num_threads"] for own in threadpoolctl.threadpool_info() if own["user_api"] == "blas"}

    model.fit(frame)  # which loads every library
    before = counts()
    try:
        limit(2)
        if counts() != {2}:
            pytest.skip("this BLAS cannot be given two threads")
        overlapping(lambda pause: model.fit(frame, progress=lambda *_: (during.update(counts()), pause())))
        assert 1 in during and counts() == {2}
    finally:
        limit(max(before))


def test_the_transformer_leaves_no_warning_filter(monkeypatch):
    matrix, fit, own = np.random.default_rng(0).normal(size=(10, 6)), vmpdsl.Model.fit, threading.local()
    FPCA(1).fit(matrix)  # imports may add filters
    monkeypatch.setattr(vmpdsl.Model, "fit", lambda *given, **options: fit(*given, **options, progress=own.pause))

    def work(pause):
        own.pause = pause
        FPCA(1).fit(matrix)

    warnings.simplefilter("always", vmpdsl.FitWarning)
    before = list(warnings.filters)
    overlapping(work)
    assert warnings.filters == before


def test_pictures_leave_no_setting():
    def draw(_):
        figure = Figure(figsize=(1, 1))
        figure.subplots().set_title("曲線")
        return rendered(figure, "svg")

    expected = draw(0)
    before = dict(matplotlib.rcParams.copy()), list(warnings.filters)
    with ThreadPoolExecutor(4) as threads:
        assert set(threads.map(draw, range(12))) == {expected}
    assert (dict(matplotlib.rcParams.copy()), warnings.filters) == before
