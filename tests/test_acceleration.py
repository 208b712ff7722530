"""The shortcuts that acceleration takes give what the long ways give."""

import numpy as np
import pytest
from cases import case
from support import bound_graph

from vmpdsl.engine.information import Information, missing_information
from vmpdsl.engine.rough import RoughFit
from vmpdsl.engine.start import start
from vmpdsl.engine.sweeps import Sweeper
from vmpdsl.fragments.quadrature import expected_softplus, gauss_hermite, softplus

CURVE = "mu(t) + zeta_i @ psi(t)"


def swept(text, name="fpca", sweeps=3):
    graph = bound_graph(text, case(name)[1], L=3, K=5)
    q, sweeper = start(graph, RoughFit(graph), 0), Sweeper(graph, paired=True)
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
    general = Information(graph, q, next(iter(graph.likelihoods.values())).quadratics(q)).missing[1:, 1:]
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
    held = graph.linearized(q)
    assert held.inexact == {"r"}
    for node in graph.schedule.nodes:
        assert held.bound(held.update(node, q)) == pytest.approx(graph.bound(graph.update(node, q)), rel=1e-13)
