"""Long work names each of its stages."""

import io
import logging
import time

import vmpdsl
from vmpdsl.cli import progress
from vmpdsl.datasets import simulate
from vmpdsl.process import STAGES


def test_each_stage_is_logged_in_order(caplog, tmp_path):
    with caplog.at_level(logging.INFO, "vmpdsl"):
        vmpdsl.load("fpca").fit(simulate(30).data).save(tmp_path, report=False)
    stages = iter(caplog.messages)
    for words in ("reading the data", "L = 6", "fitting", "checking", "intervals", "scores", "writing fitted.csv"):
        assert any(words in stage for stage in stages), words


def test_the_bar_appears_in_a_stage_that_has_no_sweeps(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr("sys.stderr", terminal)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    with progress.progress_bar(1e-5):
        STAGES.info("writing [bold].csv")
        for _ in range(1_000):
            if "writing [bold].csv" in terminal.getvalue():
                break
            time.sleep(0.01)
    assert "writing [bold].csv" in terminal.getvalue() and not STAGES.handlers
