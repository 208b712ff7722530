"""The shortcuts that acceleration takes give what the long ways give."""

import numpy as np
import pytest
from cases import case
from scipy.linalg import expm
from support import graph_for

import vmpdsl
from vmpdsl.acceleration.accelerator import PairedSweep, linearized
from vmpdsl.acceleration.information import information, missing_information
from vmpdsl.acceleration.small import exponential
from vmpdsl.datasets import simulate
from vmpdsl.families.packed import congruent, pack, unpack
from vmpdsl.fragments.quadrature import expected_softplus, gauss_hermite, softplus
from vmpdsl.vmp.rough import RoughFit
from vmpdsl.vmp.start import start

CURVE = "mu(t) + zeta_i @ psi(t)"


def swept(text, name="fpca", sweeps=3):
    graph = graph_for(text, case(name)[1], L=3, K=5)
    q, sweeper = start(graph, RoughFit(graph), 0), PairedSweep(graph)
    for _ in range(sweeps):
        q = sweeper(q)
    return graph, q


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (f"y_i ~ Normal({CURVE}, s)", "fpca"),
        (f"data x2; y_i ~ Normal({CURVE} + x2 * beta(t) + sin(t), s_i)", "fpca"),
        (f"y_i ~ Bernoulli(logistic({CURVE}))", "fpca_binary"),
    ],
)
def test_the_missing_information_by_cell_is_the_general_one(text, name):
    graph, q = swept(text, name)
    general = information(graph, q, next(iter(graph.likelihoods.values())).quadratics(q)).missing[1:, 1:]
    np.testing.assert_allclose(missing_information(graph, q), general, atol=1e-9 * np.abs(general).max())


@pytest.mark.parametrize("sd", [1e-7, 0.3, 3, 45, 200])
def test_softplus_by_pairs_of_nodes_is_the_same_rule(sd):
    random = np.random.default_rng(0)
    mean, variance = random.standard_normal(3000) * np.logspace(-3, 3, 3000), random.random(3000) * sd**2
    paired, plain = expected_softplus(mean, variance), gauss_hermite(softplus, mean, variance)
    rounding = 1e-13 + 1e-15 / sd  # the precision is a difference of slopes, over the sd
    for name in ("value", "slope", "precision"):
        np.testing.assert_allclose(getattr(paired, name), getattr(plain, name), rtol=1e-9, atol=rounding)


def test_a_linearized_graph_sends_the_true_messages_at_its_own_q():
    graph, q = swept(f"y_i ~ NegBinomial(exp({CURVE}), r)", "fpca_negbin")
    held = linearized(graph, q)
    assert held.inexact == {"r"}
    for node in graph.schedule.nodes:
        assert held.elbo(held.update(node, q)) == pytest.approx(graph.elbo(graph.update(node, q)), rel=1e-13)


@pytest.mark.parametrize("size", [1, 3, 12])
def test_a_congruence_of_packed_matrices_is_that_of_whole_ones(size):
    random = np.random.default_rng(size)
    change, roots = random.standard_normal((size, size)), random.standard_normal((size, size, 7))
    matrices = np.einsum("abc,dbc->adc", roots, roots)
    expected = np.einsum("ab,bdc,ed->aec", change, matrices, change)
    np.testing.assert_allclose(unpack(congruent(change, pack(matrices))), expected, atol=1e-10)


def test_the_small_exponential_errs_in_the_fifth_order():
    matrix = np.random.default_rng(0).standard_normal((4, 4))
    errors = [np.abs(exponential(scale * matrix) - expm(scale * matrix)).max() for scale in (0.1, 0.01)]
    assert errors[0] < 1e-5
    assert errors[0] / errors[1] == pytest.approx(1e5, rel=0.3)


@pytest.mark.filterwarnings("ignore:component 3")
def test_a_spare_component_does_not_stall_a_fit_in_partitions():
    model = vmpdsl.load("fpca", L=3, K=10)
    fits = [model.fit(simulate(30_000, seed, (25, 25)).data) for seed in (3, 4, 13)]
    assert all(fit.converged for fit in fits)
    assert np.median([fit.sweeps for fit in fits]) <= 40
