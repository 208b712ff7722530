import os
import subprocess
import sys
import zipfile

from support import ROOT, command


def test_a_wheel_finds_its_grammar_library_and_data(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    script = """
import vmpdsl, vmpdsl.datasets
fit = vmpdsl.load("fpca").fit(vmpdsl.datasets.el_nino(), id="year", time="month", value="temperature")
page = vmpdsl.load("spline_regression").explain("html", data=vmpdsl.datasets.simulate(5).data)
print(vmpdsl.__file__, len(fit.scores), fit.converged and "<math" in page)"""
    environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True, check=True
    )
    assert done.stdout.strip() == f"{tmp_path / 'site/vmpdsl/__init__.py'} 61 True"
    assert (tmp_path / "site/vmpdsl/py.typed").exists()


def test_a_fragment_in_another_package_is_found_by_its_entry_point(tmp_path):
    source = (ROOT / "docs/fragments.md").read_text(encoding="utf-8").split("```python\n")[1].split("print(")[0]
    (tmp_path / "plugged.py").write_text(source.replace("@register\n", ""))
    (tmp_path / "plugged-1.dist-info").mkdir()
    (tmp_path / "plugged-1.dist-info/METADATA").write_text("Name: plugged\nVersion: 1\n")
    (tmp_path / "plugged-1.dist-info/entry_points.txt").write_text("[vmpdsl.fragments]\nlogistic = plugged:Logistic\n")
    (tmp_path / "model.vmp").write_text("y ~ Logistic(mu(t), 1)")
    done = command("explain", tmp_path / "model.vmp", env={**os.environ, "PYTHONPATH": str(tmp_path)})
    assert done.returncode == 0 and "w_i = " in done.stdout
