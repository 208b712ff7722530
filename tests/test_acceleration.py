"""The shortcuts that acceleration takes give what the long ways give."""

import numpy as np
import pytest
from cases import case
from support import bound_graph

from vmpdsl.engine.information import Information, missing_information
from vmpdsl.engine.rough import RoughFit
from vmpdsl.engine.start import start
from vmpdsl.engine.sweeps import Sweeper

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
