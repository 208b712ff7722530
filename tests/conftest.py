import os
import sys

import pytest

# The matrices are small, and the test processes already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command line in this process, in a folder with data.csv. Returns its code and output."""
    # NumPy is to be imported only after the settings above.
    from vmpdsl.cli.app import main
    from vmpdsl.datasets import simulate

    monkeypatch.chdir(tmp_path)
    simulate(12, points=(8, 8)).data.to_csv("data.csv", index=False)

    def run(line):
        monkeypatch.setattr(sys, "argv", ["vmpdsl", *line.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code or 0, *capsys.readouterr()

    return run
