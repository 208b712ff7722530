"""Processes, against the dense Gaussian model that they stand for."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.gaussian_process.kernels import Matern
from support import graph_for

import vmpdsl
from vmpdsl.acceleration.scoring import Scoring, average_information, parameters_of
from vmpdsl.bases.process import ProcessBasis
from vmpdsl.families.banded import Banded
from vmpdsl.fragments.markov import Markov
from vmpdsl.fragments.matern import correlation
from vmpdsl.vmp.rough import RoughFit
from vmpdsl.vmp.start import start
from vmpdsl.vmp.sweep import Sweep


def covariance(basis, scale, smoothness):
    bands = Markov(basis).precisions(lambda d: correlation(d, np.array([scale]), np.array([smoothness]))).bands
    return np.linalg.inv(Banded(bands).dense()[0])


@pytest.mark.parametrize(("smoothness", "error"), [(0.5, 1e-6), (1, 0.05), (1.5, 0.05), (2.5, 0.2)])
@pytest.mark.parametrize("spacing", [np.linspace(0, 1, 40), np.linspace(0, 1, 40) ** 1.5])
def test_the_banded_precision_has_the_matern_correlation(smoothness, error, spacing):
    """Exactly for ν = ½. Otherwise the approximation is close within its band, and drifts at longer distances."""
    basis = ProcessBasis.at_quantiles(3 + 10 * spacing, 40)
    errors = np.abs(covariance(basis, 1.0, smoothness) - Matern(1.0, nu=smoothness)(10 * basis.centres[:, None]))
    assert errors.diagonal(1).max() < error / 2
    assert errors.max() < error


def test_a_periodic_process_is_as_correlated_across_the_seam_as_anywhere():
    basis = ProcessBasis.at_quantiles(np.arange(30.0), 29, period=30.0)
    columns = basis.design(np.arange(30.0))
    found = columns @ covariance(basis, 4.0, 1.5) @ columns.T
    next_door = found[np.arange(30), np.roll(np.arange(30), 1)]
    assert np.ptp(next_door) < 0.01 * next_door.mean()


def table(times, seed=0):
    """Five subjects with one to three visits. One visit has no values."""
    random = np.random.default_rng(seed)
    visits = [(i, j) for i in range(5) for j in range(1 + i % 3)]
    frame = pd.DataFrame([(i, j, t) for i, j in visits for t in np.linspace(0, 2, 9)], columns=["i", "j", "t"])
    frame["x"], frame["y"] = random.normal(size=len(visits)).repeat(9), random.normal(1, 1, len(frame))
    if times == "scattered":
        frame["t"] = random.uniform(0, 2, len(frame))
    frame.loc[((frame["i"] == 2) & (frame["j"] == 1)) | frame.index.isin([3, 70]), "y"] = np.nan
    return frame


PROCESSES = {  # each with its plates, multiplier, variance, range and period
    "one level": {"e_ij": ("ij", 1, 0.8, 0.5, None)},
    "an outer level alone": {"e_i": ("i", 1, 0.8, 0.5, None)},
    "two levels": {"e_i": ("i", 1, 0.8, 0.5, None), "f_ij": ("ij", 1, 0.3, 0.2, None)},
    "a slope": {"e_i": ("i", 1, 0.8, 0.5, None), "g_i": ("i", "x", 0.4, 1, None), "f_ij": ("ij", 1, 0.3, 0.2, None)},
    "periodic": {"e_ij": ("ij", 1, 0.8, 0.5, 2.5)},
    "one for each visit's number": {"e_j": ("j", 1, 0.8, 0.5, None), "f_ij": ("ij", 1, 0.3, 0.2, None)},
}


@pytest.mark.parametrize("times", ["grid", "scattered"])
@pytest.mark.parametrize("name", PROCESSES)
def test_known_processes_give_the_exact_posterior_and_evidence(name, times):
    frame, processes = table(times), PROCESSES[name]
    terms = " + ".join(f"{multiplier} * {e}(t)" for e, (_, multiplier, *_) in processes.items())
    priors = [
        f"{e} ~ Matern({variance}, range={scale}, smoothness=1.5, K=7{f', period={period}' if period else ''})"
        for e, (_, _, variance, scale, period) in processes.items()
    ]
    text = f"data x; y_ij ~ Normal(b + c * x + {terms}, 0.2); b ~ Normal(0, 4); c ~ Normal(0, 1); {'; '.join(priors)}"
    fit = vmpdsl.compile(text).fit(frame, id=["i", "j"], tol=1e-10)

    seen, x = frame["y"].notna().to_numpy(), frame["x"].to_numpy()
    prior = 4 + np.outer(x, x)
    for plates, multiplier, variance, scale, period in processes.values():
        basis, units = (
            ProcessBasis.at_quantiles(frame["t"][seen].to_numpy(), 7, period),
            frame.groupby([*plates]).ngroup().to_numpy(),
        )
        columns = basis.design(frame["t"].to_numpy()) * (x[:, None] if multiplier == "x" else 1)
        prior += variance * columns @ covariance(basis, scale, 1.5) @ columns.T * (units[:, None] == units)
    total = prior[seen][:, seen] + 0.2 * np.eye(seen.sum())
    gain = np.linalg.solve(total, prior[seen]).T
    np.testing.assert_allclose(fit.fitted["fitted"], gain @ frame["y"][seen], atol=1e-5)
    assert fit.elbo[-1] == pytest.approx(stats.multivariate_normal(cov=total).logpdf(frame["y"][seen]), abs=1e-6)
    sds = (fit.fitted["upper"] - fit.fitted["lower"]) / (2 * stats.norm.ppf(0.975))
    np.testing.assert_allclose(sds, np.sqrt((prior - gain @ prior[seen]).diagonal()), atol=1e-5)


TWO_LEVELS = "mu(t) + zeta_i @ psi(t) + e_i(t) + xi_ij @ phi(t) + f_ij(t)"


@pytest.mark.parametrize("times", ["grid", "scattered"])
@pytest.mark.parametrize("response", ["Normal({}, s)", "Normal({}, s_i)", "Poisson(exp({}))", "StudentT(4, {}, s)"])
def test_each_nodes_messages_are_the_gradient_of_the_elbo(response, times):
    """The processes' priors reach the other nodes by way of the likelihood, so all are checked as one."""
    frame, random = table(times).assign(y=lambda f: np.round(f["y"].abs())), np.random.default_rng(0)
    text = f"y_ij ~ {response.format(TWO_LEVELS)}; e_i ~ Matern(a, K=5); f_ij ~ Matern(b_j, K=6)"
    graph = graph_for(text, frame, ["i", "j"], L=2, K=3)
    q = start(graph, RoughFit(graph), 0)
    for _ in range(3):
        q = Sweep(graph)(q)
    q = graph.update(graph.schedule.nodes[0], q)
    for node in graph.schedule.nodes[1:]:
        density, step = q[node.name], random.standard_normal(len(q[node.name].coordinates()))
        other = density.moved(step / np.linalg.norm(density.whiten(step)))
        ahead, behind = (density.toward([m * 1.2 for m in other.natural()], side * 1e-4) for side in (1, -1))
        change = graph.elbo({**q, node.name: ahead}) - graph.elbo({**q, node.name: behind})
        claimed = sum(ahead.expect(m) - behind.expect(m) for m in graph.messages(node, q))
        assert claimed + ahead.entropy - behind.entropy == pytest.approx(change, rel=1e-3, abs=1e-8), node.name


def test_range_and_smoothness_are_learned_and_the_steps_curvature_is_the_elbos():
    random, t = np.random.default_rng(0), np.linspace(0, 50, 40)
    curves = random.multivariate_normal(0 * t, 2 * Matern(8.0, nu=1.5)(t[:, None]) + 0.05 * np.eye(40), 300)
    frame = pd.DataFrame({"id": np.arange(300).repeat(40), "t": np.tile(t, 300), "y": curves.ravel()})
    text = "y_i ~ Normal(e_i(t), s); e_i ~ Matern(v, K=118)"
    posterior, truth = vmpdsl.compile(text).fit(frame).posterior, {"s": 0.05, "v": 2, "range_e": 8, "smoothness_e": 1.5}
    found = {name: own.mean for name, own in posterior.items()}
    assert found == pytest.approx(truth, rel=0.2)
    assert all(abs(own.mean - truth[name]) < 3 * own.sd < 0.3 * truth[name] for name, own in posterior.items())

    graph = graph_for(text, frame, ["id"])
    q, nodes = start(graph, RoughFit(graph), 0), parameters_of(graph)
    for name, value in found.items():
        q[name] = q[name].of(np.full((1, 1), 1e4), np.full((1, 1), 1e4 / value ** q[name].power))

    def gradient(name, step):
        moved = graph.update(graph.schedule.nodes[0], {**q, name: q[name].moved(np.array([step]))})
        return np.concatenate([Scoring(graph)._gradient(node, moved) for node in nodes])

    curvature = [(gradient(node.name, -1e-3) - gradient(node.name, 1e-3)) / 2e-3 for node in nodes]
    np.testing.assert_allclose(
        average_information(graph, graph.update(graph.schedule.nodes[0], q), nodes), curvature, rtol=0.1
    )
