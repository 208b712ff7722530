"""A wrong response is named, with a remedy that works; a right one passes in silence."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import graph_for, real, split

import vmpdsl
from vmpdsl import library
from vmpdsl.datasets import simulate
from vmpdsl.diagnostics import remedies, residuals
from vmpdsl.fragments.likelihood import Verdict
from vmpdsl.posterior.curves import Curves
from vmpdsl.selection.restarts import best_run
from vmpdsl.vmp.algorithm import Options

TRUTH = simulate(80)
ETA, IDS, TIMES = TRUTH.signal, TRUTH.data["id"].to_numpy(), TRUTH.data["t"].to_numpy()
CURVES = "mu(t) + zeta_i @ psi(t)"
GUMBEL = f"density G(x | m, b) = -(x - m) / b - exp(-(x - m) / b) - log(b); y_i ~ G({CURVES}, 1)"
COUNTS = f"density P(x | m) = x * log(m) - m - lgamma(x + 1); y_i ~ P(exp({CURVES}))"


def drawn(draw):
    return TRUTH.data.assign(y=draw(np.random.default_rng(5)))


def warnings(model, frame, **naming):
    make = vmpdsl.compile if "~" in model else vmpdsl.load
    return make(model, L=2, K=8).fit(frame, **naming).warnings


def overdispersed(random):
    return random.poisson(np.exp(ETA) * random.gamma(2, 1 / 2, len(ETA)))


def growing(random):
    return random.normal(ETA, np.exp(0.4 * (ETA - 2)))


@pytest.mark.parametrize(
    ("spec", "draw"),
    [
        (f"y_i ~ Normal({CURVES}, v)", lambda random: random.normal(ETA)),
        (f"y_i ~ Poisson(exp({CURVES}))", lambda random: random.poisson(np.exp(ETA))),
        (f"y_i ~ Bernoulli(logistic({CURVES}))", lambda random: random.binomial(1, special.expit(ETA))),
        (GUMBEL, lambda random: random.gumbel(ETA)),
        (COUNTS, lambda random: random.poisson(np.exp(ETA))),
    ],
    ids=["normal", "poisson", "binary", "written", "written counts"],
)
def test_residuals_are_standard_normal_under_a_right_model(spec, draw):
    graph = graph_for(spec, drawn(draw), L=2, K=8)
    q, (factor,) = best_run(graph, Options(tol=1e-2), 1)[0].q, graph.likelihoods
    (own,) = residuals.residuals(graph, q, factor, Curves(graph, q).verdicts()["y"])
    assert len(own.z) >= 1_000
    assert stats.kstest(own.z, "norm").pvalue > 0.01


def test_residuals_allow_for_what_the_fit_has_taken_from_the_data():
    """With three points and two scores for each curve, those from the posterior mean would have an sd near 0.8."""
    graph = graph_for(f"y_i ~ Normal({CURVES}, v)", simulate(600, points=(3, 3)).data, L=2, K=8)
    q, (factor,) = best_run(graph, Options(tol=1e-2), 1)[0].q, graph.likelihoods
    (own,) = residuals.residuals(graph, q, factor, Verdict())
    assert own.z.std() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("model", "draw", "words", "remedy"),
    [
        ("fpca", lambda r: ETA + r.standard_t(3, len(ETA)), "heavy tails", "fpca_robust"),
        ("fpca", lambda r: r.normal(ETA, r.lognormal(0, 0.5, 80)[IDS]), "between curves", "fpca_heteroscedastic"),
        ("fpca", lambda r: r.poisson(np.exp(ETA / 2)), "grows with the mean", "fpca_negbin"),
        ("fpca_poisson", overdispersed, "overdispersed", "fpca_negbin"),
    ],
)
def test_a_wrong_response_is_named_and_the_model_that_is_advised_passes(model, draw, words, remedy):
    assert remedy in next(warning for warning in warnings(model, drawn(draw)) if words in warning)
    assert warnings(remedy, drawn(draw)) == []


def test_too_many_zeros_are_placed_in_time():
    is_lost = (TIMES > 0.4) & (TIMES < 0.6) & (np.arange(len(ETA)) % 3 == 0)
    (warning,) = warnings("fpca_negbin", drawn(lambda r: overdispersed(r) * ~is_lost))
    first, last = map(float, re.search(r"too many zeros.* 't' is ([\d.]+) to ([\d.]+)\. ", warning).groups())
    assert 0.4 < first < last < 0.6


def test_a_written_density_is_checked_too():
    assert any(
        "overdispersed" in warning for warning in warnings(GUMBEL, drawn(lambda random: random.gumbel(ETA, 1.6)))
    )


def test_only_the_column_at_fault_is_named():
    frame = drawn(growing).assign(even=TRUTH.data["y"])
    (warning,) = warnings("fpca_multivariate", frame, value=["even", "y"])
    assert warning.startswith("the noise in 'y' grows with the mean")


@pytest.mark.parametrize("has_gaps", [False, True])
def test_a_sample_of_the_rows_finds_the_same(monkeypatch, has_gaps):
    monkeypatch.setattr(residuals, "_ROWS", 700)
    monkeypatch.setattr(residuals, "_CURVES", 50)
    gaps = np.where(has_gaps & (np.arange(len(ETA)) % 7 == 0), np.nan, 0)
    assert warnings("fpca", drawn(lambda random: random.normal(ETA) + gaps)) == []
    assert "grows with the mean" in warnings("fpca", drawn(lambda random: growing(random) + gaps))[0]


def test_a_fit_in_partitions_is_checked_on_its_pilot(monkeypatch):
    split(monkeypatch)
    (warning,) = warnings("fpca", drawn(growing))
    assert "grows with the mean" in warning
    assert "a sample of the curves" in warning


def test_rare_events_are_not_separation():
    assert warnings("fpca_poisson", drawn(lambda random: random.poisson(np.exp(ETA - 5)))) == []


@pytest.mark.parametrize(("value", "words"), [(0, "0"), (1, "as high as it can be")])
def test_separated_times_are_named_as_the_table_has_them(value, words):
    days = (TIMES * 20).astype(int)
    frame = drawn(lambda random: np.where(days < 6, value, random.binomial(1, special.expit(ETA - 2))))
    frame["t"] = pd.Timestamp("2024-03-01") + pd.to_timedelta(days, "D")
    assert f"'y' is always {words} where 't' is 2024-03-01 to 2024-03-06." in " ".join(warnings("fpca_binary", frame))


def test_the_noise_in_soybean_growth_asks_for_logarithms():
    frame, model = real("holdout/soybean.csv"), vmpdsl.load("fpca")
    assert any(re.search("grows with the mean.*logarithms", warning) for warning in model.fit(frame).warnings)
    assert not any("the noise" in warning for warning in model.fit(frame.assign(y=np.log(frame["y"]))).warnings)


def test_the_medflies_overshoot_is_the_one_in_the_fitted_table():
    fit = vmpdsl.load("fpca_negbin", L=3, K=10).fit(real("medfly.csv"), id="fly", time="day", value="eggs", tol=0.1)
    said = " ".join(fit.warnings)
    assert "too many zeros" in said
    reached = float(re.search(r"'eggs' reach (\S+) where .* from 0 to 140\.", said)[1])
    assert reached == pytest.approx(fit.fitted["fitted"].max(), rel=0.005)


def test_every_model_that_is_advised_is_in_the_library():
    with open(remedies.__file__, encoding="utf-8") as file:
        assert {"fpca"} < set(re.findall(r"\bfpca\w*", file.read())) <= set(library.models())


def test_close_eigenvalues_are_a_mark_and_no_warning(tmp_path):
    fit = vmpdsl.load("fpca", L=3, K=10).fit(simulate(100, variances=(4, 0.5, 0.5)).data)
    assert fit.warnings == []
    fit.save(tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text())["terms"][0]["close_to_next"] == [False, True, False]
    lines = str(vmpdsl.load_fit(tmp_path)).splitlines()
    top = next(n for n, line in enumerate(lines) if line.endswith("close to"))
    assert [line[len(lines[top]) - len("close to") :].strip() for line in lines[top + 1 : top + 4]] == ["", "3", "2"]
    assert lines[top + 4].strip().startswith("close to: ")
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<th>close to</th>" in report
    assert "close to: " in report
    assert "calibrated" not in report + str(fit)
    assert "close to" not in str(vmpdsl.load("fpca", L=2, K=10).fit(TRUTH.data))
