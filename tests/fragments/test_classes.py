"""Latent classes: against exact sums, numerical gradients, known truths and published references."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import real, shared, sparse_curves

import vmpdsl
from vmpdsl.binding.mixture import in_classes
from vmpdsl.compiler.driver import compile_source
from vmpdsl.execution.mixed import Mixed
from vmpdsl.language.source import Source
from vmpdsl.vmp.gradients import example_graph
from vmpdsl.vmp.rough import RoughFit
from vmpdsl.vmp.start import start
from vmpdsl.vmp.sweep import Sweep

CLASSES = "; c_i ~ Categorical(p); p[1:G] ~ Dirichlet(1)"
ETA, POOLED = "mu[c_i](t) + zeta_i @ psi(t)", "mu(t) + zeta_i @ psi(t)"
SPECS = {
    "means": f"y_i ~ Normal({ETA}, s)",
    "noise": f"y_i ~ Normal({POOLED}, s[c_i])",
    "components": "y_i ~ Normal(mu(t) + zeta_i @ psi[c_i](t), s)",
    "scores": f"y_i ~ Normal({POOLED}, s); zeta_i[1:L] ~ Normal(m[c_i], 1); m[1:L] ~ Normal(0, 4)",
    "counts": f"y_i ~ NegBinomial(exp({ETA}), r[c_i]); r ~ Gamma(2, 1)",
    "ordinal": f"y_i ~ Ordinal({ETA}, cuts); cuts[1:3] ~ Normal(0, 9)",
    "skewed": f"y_i ~ SkewT(df, {ETA}, s, a); df ~ Gamma(8, 1); a ~ Normal(1, 1)",
    "second predictor": f"y_i ~ Normal({POOLED}, exp(h[c_i](t)))",
    "remainder": f"y_i ~ Normal({ETA} + e_i(t), s); e_i ~ Matern(v)",
    "rates": "y_i ~ Poisson(rate[c_i]); rate ~ Gamma(1, 1)",
}


@pytest.mark.parametrize("name", SPECS)
def test_a_mixtures_messages_are_the_gradient_of_its_elbo_and_no_update_lowers_it(name):
    random = np.random.default_rng(0)
    given = example_graph(
        compile_source(Source("<spec>", SPECS[name] + CLASSES), {"L": 2, "K": 3, "G": 2}).schedule, random
    )
    first = Sweep(given)(start(given, RoughFit(given), 0))
    mixed = Mixed.under(given, in_classes(given.schedule, given.data, given.training), first, 2)
    graph, name = mixed.graph, mixed.graph.class_node.name
    q = {**mixed.q, name: type(mixed.q[name])(random.normal(size=(2, 8)))}  # every unit is in doubt
    for node in (own for own in graph.schedule.nodes if own.name not in graph.local.nodes):
        density, messages = q[node.name], graph.messages(node, q)
        step = random.standard_normal(len(density.coordinates()))
        other = density.moved(0.8 * step / np.linalg.norm(density.whiten(step)))
        ahead, behind = (density.toward([own * 1.1 for own in other.natural()], side * 1e-4) for side in (1, -1))
        numerical = graph.elbo({**q, node.name: ahead}) - graph.elbo({**q, node.name: behind})
        claimed = sum(ahead.expect(own) - behind.expect(own) for own in messages) + ahead.entropy - behind.entropy
        assert claimed == pytest.approx(numerical, rel=1e-4, abs=1e-8), node.name
    sweep = Sweep(graph)
    bounds = [graph.elbo(q := sweep.update(node, q)) for node in graph.schedule.nodes * 2]
    assert np.diff(bounds).min() > -1e-6


def test_the_elbo_is_just_below_the_evidence_summed_over_every_way_to_sort_the_units():
    y, ids = np.array([0.0, 1, 0, 2, 9, 7, 1, 1, 8, 12, 0, 3]), np.arange(12) // 2
    logs = []
    for labels in map(np.array, product((0, 1), repeat=6)):
        logs.append(np.log([0.7, 0.3])[labels].sum() - special.gammaln(y + 1).sum())
        for own in (y[labels[ids] == n] for n in (0, 1)):
            logs[-1] += np.log(0.2) + special.gammaln(1 + own.sum()) - (1 + own.sum()) * np.log(0.2 + len(own))
    fit = vmpdsl.compile("y_i ~ Poisson(r[c_i]); r ~ Gamma(1, 0.2); c_i ~ Categorical([0.7, 0.3])").fit(
        {"id": ids, "y": y}
    )
    mirror = np.log1p((0.3 / 0.7) ** 2)  # the same sorting with the names exchanged, which one q cannot hold too
    assert 0 < special.logsumexp(logs) - mirror - fit.elbo[-1] < 0.01


def test_overlapping_classes_widen_the_intervals_to_those_of_the_likelihood():
    random = np.random.default_rng(0)
    y = random.normal(2.0 * (random.random(2000) < 0.35))
    fit = vmpdsl.compile("y_i ~ Normal(m[c_i], 1); m ~ Normal(0, 1e4)" + CLASSES, G=2).fit({"y": y})
    centre, steps = np.append(fit.posterior["m"].mean, fit.posterior["p"].mean[0]), 1e-3 * np.eye(3)

    def height(at):
        return np.log(at[2] * stats.norm.pdf(y, at[0]) + (1 - at[2]) * stats.norm.pdf(y, at[1])).sum()

    hessian = [
        [
            height(centre + a + b) - height(centre + a - b) - height(centre - a + b) + height(centre - a - b)
            for a in steps
        ]
        for b in steps
    ]
    sds = np.sqrt(np.linalg.inv(-np.array(hessian) / 4e-6).diagonal())
    assert np.append(fit.posterior["m"].sd, fit.posterior["p"].sd[0]) == pytest.approx(sds, rel=0.03)


IS_SECOND = np.arange(90) % 3 == 0
CURVES = sparse_curves(90, 20)[1]
WAVE = CURVES["signal"] + np.where(IS_SECOND[CURVES["id"]], 1.5, -1) * np.cos(4 * np.pi * CURVES["t"])
DRAWS = {
    f"y_i ~ Bernoulli(logistic({ETA}))": lambda random: random.binomial(1, special.expit(2 * WAVE)),
    f"y_i ~ Poisson(exp({ETA}))": lambda random: random.poisson(np.exp(1 + WAVE / 2)),
    f"y_i ~ StudentT(4, {ETA}, s)": lambda random: WAVE + 0.3 * random.standard_t(4, len(WAVE)),
    SPECS["noise"]: lambda random: random.normal(CURVES["signal"], 0.3 + IS_SECOND[CURVES["id"]]),
    SPECS["components"]: lambda random: np.where(
        IS_SECOND[CURVES["id"]],
        random.normal(np.sin(9 * CURVES["t"]) * random.choice([-2, 2], 90)[CURVES["id"]], 0.3),
        CURVES["y"],
    ),
    SPECS["rates"]: lambda random: random.poisson(2 + 3 * IS_SECOND[CURVES["id"]]),
}


@pytest.mark.parametrize("text", DRAWS)
def test_the_default_start_finds_the_classes_and_the_optimum_of_ten(text):
    model, frame = (
        vmpdsl.compile(text + CLASSES, L=2, K=10, G=2),
        CURVES.assign(y=DRAWS[text](np.random.default_rng(0))),
    )
    fit = model.fit(frame)
    assert (fit.classes["class"] == 1 + IS_SECOND).mean() > 0.93
    assert fit.elbo[-1] > model.fit(frame, starts=10, seed=1).elbo[-1] - 0.01
    assert fit.predict(frame[:100]).classes["p_2"].to_numpy() == pytest.approx(fit.classes["p_2"][:5], abs=1e-3)


def test_held_out_values_choose_the_number_of_classes_and_a_spare_one_is_named(run):
    frame = CURVES.assign(y=WAVE + CURVES["y"] - CURVES["signal"])
    frame.to_csv("curves.csv", index=False)
    code, out, _ = run("compare fpca_clusters:G=1 fpca_clusters:G=2 curves.csv --set L=2 --set K=10")
    one, two = (
        float(line.split()[1])
        for line in out.splitlines()
        if line.lstrip().startswith("fpca_clusters:G=") and "−" not in line and " - " not in line
    )
    assert code == 0 and two > one + 0.1
    fit = vmpdsl.load("fpca_clusters", G=4).fit(frame)
    assert fit.constants["L"] == 2 and fit.warnings and all(own.startswith("class ") for own in fit.warnings)


def test_two_normals_match_their_reference():
    posterior = vmpdsl.load(shared("specs/new/two_normals.vmp")).fit(real("classic/two_normals.csv")).posterior
    assert [*posterior["m"].mean, posterior["p"].mean[0]] == pytest.approx([-2.734, 2.870, 0.622], abs=0.004)
    assert [*posterior["m"].sd, posterior["p"].sd[0]] == pytest.approx([0.042, 0.055, 0.015], rel=0.05)


def test_two_classes_of_children_with_one_component_are_the_sexes():
    growth = real("growth.csv")
    fit = vmpdsl.load("fpca_clusters", L=1).fit(growth, id="subject", time="age", value="height")
    table = fit.classes.merge(growth[["subject", "sex"]].drop_duplicates())
    assert pd.crosstab(table["class"], table["sex"]).max(axis=1).sum() > 0.95 * len(table)


def test_a_checkpoint_and_plain_sweeps_reach_the_same_optimum(tmp_path):
    model, frame = vmpdsl.load("fpca_clusters", L=2, K=8), CURVES.assign(y=WAVE + CURVES["y"] - CURVES["signal"])
    whole = model.fit(frame, tol=1e-8)
    assert not model.fit(frame, checkpoint=tmp_path / "kept", max_sweeps=1, tol=1e-8).converged
    for other in (model.fit(frame, checkpoint=tmp_path / "kept", tol=1e-8), model.fit(frame, plain=True, tol=1e-3)):
        assert other.elbo[-1] == pytest.approx(whole.elbo[-1], abs=0.01)


def test_vague_priors_do_not_empty_a_class_that_the_data_show():
    random = np.random.default_rng(0)
    fit = vmpdsl.load("gaussian_mixture").fit({"y": random.normal(4.0 * (np.arange(80) < 30))})
    assert fit.posterior["m"].mean == pytest.approx([0, 4], abs=0.4) and not fit.warnings


def test_on_a_common_grid_a_curves_share_of_the_elbo_does_not_depend_on_the_other_curves():
    frame = pd.DataFrame({"id": np.arange(240) // 12, "t": np.arange(240) % 12})
    frame["y"] = np.random.default_rng(0).normal(np.sin(frame["t"] / 3) * frame["id"] / 5 + frame["id"] % 2 * 0.3)
    fit = vmpdsl.compile(SPECS["remainder"] + CLASSES, L=1, K=4, G=2).fit(frame)
    alone, together = (fit.predict(own).classes["p_1"][0] for own in (frame[:12], frame))
    assert special.logit(alone) == pytest.approx(special.logit(together), abs=1e-5)
