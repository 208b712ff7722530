"""The bound against exact evidence, and its rise under every update."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from support import graph_for

import vmpdsl
from vmpdsl import library
from vmpdsl.acceleration.accelerator import PairedSweep, whole_plan
from vmpdsl.acceleration.rotation import rotations
from vmpdsl.acceleration.shear import Shear
from vmpdsl.datasets import simulate
from vmpdsl.execution.loop import run
from vmpdsl.vmp.algorithm import Options
from vmpdsl.vmp.rough import RoughFit
from vmpdsl.vmp.start import start

RANDOM = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {"id": np.arange(24) // 6, "visit": np.arange(24) // 2 % 3, "t": RANDOM.random(24), "y": RANDOM.normal(1, 2, 24)}
)
Y, T = FRAME["y"].to_numpy(), FRAME["t"].to_numpy()


def test_a_linear_model_gives_the_exact_posterior_and_evidence():
    fit = vmpdsl.compile("y ~ Normal(a + b * t, 2); a ~ Normal(1, 3); b ~ Normal(a / 2, 5)").fit(FRAME)
    design, mean, cov = np.column_stack([T**0, T]), np.array([1, 0.5]), np.array([[3, 1.5], [1.5, 5.75]])
    marginal = design @ cov @ design.T + 2 * np.eye(24)
    gain = cov @ design.T @ np.linalg.inv(marginal)
    assert fit.elbo[-1] == pytest.approx(stats.multivariate_normal(design @ mean, marginal).logpdf(Y), abs=1e-8)
    assert [fit.posterior[n].mean for n in "ab"] == pytest.approx(mean + gain @ (Y - design @ mean))
    assert [fit.posterior[n].sd for n in "ab"] == pytest.approx(np.sqrt(np.diag(cov - gain @ design @ cov)))


@pytest.mark.parametrize("prior", ["InvChiSq(6, 4)", "InvGamma(3, 2)"])
def test_a_variance_gives_the_exact_posterior_and_evidence(prior):
    fit = vmpdsl.compile(f"y ~ Normal(1, v); v ~ {prior}").fit(FRAME)
    shape, rate = 3 + 12, 2 + ((Y - 1) ** 2).sum() / 2
    evidence = (
        3 * np.log(2) - special.gammaln(3) + special.gammaln(shape) - shape * np.log(rate) - 12 * np.log(2 * np.pi)
    )
    assert fit.elbo[-1] == pytest.approx(evidence, abs=1e-8)
    assert fit.posterior["v"].mean == pytest.approx(rate / (shape - 1))


def test_nested_scores_share_one_exact_q():
    spec = "y_ij ~ Normal(u_i @ [1, t] + v_ij, 2); u_i ~ Normal(0, [[2, 1], [1, 3]]); v_ij ~ Normal(u_i[1] / 2, 0.7)"
    fit = vmpdsl.compile(spec).fit(FRAME, id=["id", "visit"])
    subject, visit = (FRAME[name].to_numpy()[:, None] == FRAME[name].to_numpy() for name in ("id", "visit"))
    design = np.column_stack([1.5 * T**0, T])
    marginal = subject * (design @ [[2, 1], [1, 3]] @ design.T + 0.7 * visit) + 2 * np.eye(24)
    assert fit.elbo[-1] == pytest.approx(stats.multivariate_normal(0 * Y, marginal).logpdf(Y), abs=1e-8)


@pytest.mark.parametrize(("prior", "df"), [("HalfCauchy(0.5)", 1), ("HalfT(5, 0.5)", 5)])
def test_a_half_t_prior_is_on_the_standard_deviation(prior, df):
    fit = vmpdsl.compile(f"y ~ Normal(1, v); v ~ {prior}").fit(FRAME)
    joint = integrate.quad(
        lambda s: np.exp(stats.norm.logpdf(Y, 1, s).sum() + 55) * 2 * stats.t.pdf(s, df, scale=0.5), 0.3, 12
    )[0]
    assert 0 < np.log(joint) - 55 - fit.elbo[-1] < 0.05


def curves(n=30):
    frame = simulate(2 * n, seed=1, points=(6, 12)).data
    return frame.assign(
        subject=frame["id"] // 2, visit=frame["id"] % 2, x=frame["id"] % 5 / 2, x1=frame["t"], x2=frame["id"]
    )


CONJUGATE = [
    "fpca",
    "fpca_multilevel",
    "fpca_multivariate",
    "fpca_periodic",
    "fpca_heteroscedastic",
    "fpca_robust",
    "fosr",
    "additive",
    "linear_mixed",
]


def graph_of(name):
    ids = ("subject", "visit") if "multi" in name else ("id",)
    return graph_for(library.find(name).text, curves(), ids)


@pytest.mark.parametrize("name", CONJUGATE)
def test_no_update_of_a_node_lowers_the_bound(name):
    graph = graph_of(name)
    q = start(graph, RoughFit(graph), 0)
    bounds = [graph.elbo(q)]
    for node in graph.schedule.nodes * 15:
        q = graph.update(node, q)
        bounds.append(graph.elbo(q))
    assert np.diff(bounds).min() > -1e-8
    assert bounds[-1] > bounds[0] + 1


@pytest.mark.parametrize("name", [name for name in CONJUGATE if name != "additive"])
def test_expansion_changes_no_fitted_value_and_raises_the_bound(name):
    graph = graph_of(name)
    rough, sweep = RoughFit(graph), PairedSweep(graph)
    q = before = sweep(sweep(start(graph, rough, 0)))
    for product in graph.schedule.products:
        for move in [
            Shear(graph, rough, product.scores),
            *rotations(graph, graph, product),
        ]:
            q = move(q)
    predictor = graph.likelihoods[0].predictor
    assert np.array(predictor.moments(q)) == pytest.approx(np.array(predictor.moments(before)), abs=1e-6)
    assert graph.elbo(PairedSweep(graph, [n for n in graph.schedule.nodes if 0 not in n.factors])(q)) > graph.elbo(
        before
    )


@pytest.mark.parametrize("name", ["fpca", "fosr", "linear_mixed"])
def test_tuned_and_plain_sweeps_reach_one_optimum(name):
    tuned, plain = (vmpdsl.load(name, L=2).fit(curves(15), plain=plain, tol=1e-9) for plain in (False, True))
    assert tuned.converged and plain.converged
    assert tuned.elbo[-1] == pytest.approx(plain.elbo[-1], abs=1e-4)
    assert tuned.sweeps < plain.sweeps / 2
    assert tuned.eigenvalues == pytest.approx(plain.eigenvalues, rel=1e-3, abs=1e-8)


@pytest.mark.parametrize("name", ["fpca", "fosr", "fpca_multilevel", "fpca_robust"])
def test_each_q_that_a_tuned_run_keeps_has_a_higher_bound_than_the_last(name):
    """The record of bounds is a running maximum, so they are worked out again, by a graph of their own."""
    graph, judge, kept = graph_of(name), graph_of(name), []
    rough = RoughFit(graph)
    done = run(graph, whole_plan(graph, rough), start(graph, rough, 0), Options(checkpoint=kept.append))
    bounds = [judge.elbo(own.q) for own in (*kept, done)]
    assert len(bounds) > 5 and np.diff(bounds).min() > -1e-9
    assert bounds == pytest.approx([own.elbos[-1] for own in (*kept, done)], abs=1e-8)
