"""Each way of summing a design's rows gives the sums of the dense design."""

import numpy as np
import pytest

from vmpdsl.edges import powers
from vmpdsl.edges.design import Block, Design
from vmpdsl.grouping import Grouping
from vmpdsl.splines import Basis

ROWS, CELLS = 900, 20


def assert_dense_sums(design, w, h):
    c, cells = design.dense(), design.cells.codes == np.arange(CELLS)[:, None]
    found = np.vstack([design.statistics(w, h), np.zeros(CELLS)])[design.entry]
    np.testing.assert_allclose(found[:-1, :-1], np.einsum("pr,qr,cr->pqc", c * w, c, cells), atol=1e-11)
    np.testing.assert_allclose(found[-1, :-1], -(c * h) @ cells.T, atol=1e-11)


@pytest.mark.parametrize("period", [None, 7.0])
@pytest.mark.parametrize("penalized", [3, 12])
@pytest.mark.parametrize("weights", [1, ROWS])
def test_sums_of_powers_give_the_statistics(period, penalized, weights, monkeypatch):
    monkeypatch.setattr(powers, "_FEWEST_ROWS", 0)
    monkeypatch.setattr(powers, "_CHUNK", 250)
    random = np.random.default_rng(penalized)
    t = 2000 + random.exponential(10, ROWS)
    cells = Grouping(np.sort(random.choice(np.delete(np.arange(CELLS), 4), ROWS)), CELLS)
    basis = Basis.at_quantiles(t, penalized, period)
    assert powers.suits(basis, t, cells)
    assert_dense_sums(Design([Block(np.ones(1), basis, t)], cells), random.random(weights), random.normal(size=ROWS))


@pytest.mark.parametrize(("reach", "order"), [(1.2, np.sort), (1, np.asarray)])
def test_rows_past_the_range_or_out_of_order_give_them_too(reach, order, monkeypatch):
    monkeypatch.setattr(powers, "_FEWEST_ROWS", 0)
    random = np.random.default_rng(0)
    t, cells = random.uniform(-1, 1, ROWS), Grouping(order(random.integers(CELLS, size=ROWS)), CELLS)
    design = Design([Block(np.ones(1), Basis.at_quantiles(t, 6), reach * t)], cells)
    assert_dense_sums(design, random.random(ROWS), random.normal(size=ROWS))
