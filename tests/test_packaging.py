import os
import subprocess
import sys
import zipfile

from support import ROOT


def test_a_wheel_finds_its_grammar_library_and_data(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    script = """
import vmpdsl, vmpdsl.datasets
fit = vmpdsl.load("fpca").fit(vmpdsl.datasets.el_nino(), id="year", time="month", value="temperature")
print(vmpdsl.__file__, len(fit.scores), fit.converged)"""
    environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True, check=True
    )
    assert done.stdout.strip() == f"{tmp_path / 'site/vmpdsl/__init__.py'} 61 True"
    assert (tmp_path / "site/vmpdsl/py.typed").exists()
