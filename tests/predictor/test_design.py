"""Each way of summing a design's rows gives the sums of the dense design."""

import numpy as np
import pytest

from vmpdsl.bases.splines import SplineBasis
from vmpdsl.grouping import Grouping
from vmpdsl.predictor import design as designs
from vmpdsl.predictor.design import Block, Design

ROWS, CELLS = 900, 20


def assert_dense_sums(design, w, h):
    c, cells = design.dense(), design.cells.codes == np.arange(CELLS)[:, None]
    found = np.vstack([design.statistics(w, h), np.zeros(CELLS)])[design.entry]
    np.testing.assert_allclose(found[:-1, :-1], np.einsum("pr,qr,cr->pqc", c * w, c, cells), atol=1e-11)
    np.testing.assert_allclose(found[-1, :-1], -(c * h) @ cells.T, atol=1e-11)


@pytest.mark.parametrize("period", [None, 7.0])
@pytest.mark.parametrize("penalized", [3, 12])
@pytest.mark.parametrize("weights", [1, ROWS])
def test_rows_in_chunks_give_the_statistics(period, penalized, weights, monkeypatch):
    monkeypatch.setattr(designs, "_CHUNK", 250)
    random = np.random.default_rng(penalized)
    t = 2000 + random.exponential(10, ROWS)
    cells = Grouping(np.sort(random.choice(np.delete(np.arange(CELLS), 4), ROWS)), CELLS)
    basis = SplineBasis.at_quantiles(t, penalized, period)
    assert_dense_sums(Design([Block(np.ones(1), basis, t)], cells), random.random(weights), random.normal(size=ROWS))


@pytest.mark.parametrize("points", [np.arange(30.0), 1e9 + np.sqrt(np.arange(30)), np.geomspace(1e-9, 1, 30)])
@pytest.mark.parametrize("weights", [1, ROWS])
def test_a_grid_with_gaps_and_repeats_gives_them(points, weights):
    random = np.random.default_rng(0)
    t, cells = random.choice(points[1:-1], ROWS), Grouping(random.integers(CELLS, size=ROWS), CELLS)
    t[[1, 2]] = points[[0, -1]]  # rare times, outside the others
    design = Design([Block(np.ones(1), SplineBasis.at_quantiles(np.unique(t), 3), t)], cells)
    assert design.grid.scattered(np.tile(design.grid.points, (design.grid.cells, 1))).tolist() == t.tolist()
    assert_dense_sums(design, random.random(weights), random.normal(size=ROWS))


@pytest.mark.parametrize("groups", [np.arange(CELLS), np.delete(np.arange(CELLS), [4, CELLS - 1])])
@pytest.mark.parametrize("order", [np.sort, np.asarray])
def test_groups_in_runs_or_not_have_their_sizes_and_sums(groups, order):
    random = np.random.default_rng(0)
    cells, values = Grouping(order(random.choice(groups, ROWS)), CELLS), random.normal(size=(2, 3, ROWS))
    belongs = cells.codes[:, None] == np.arange(CELLS)
    assert cells.sizes.tolist() == belongs.sum(axis=0).tolist()
    assert cells.codes[cells.member[groups]].tolist() == groups.tolist()
    np.testing.assert_allclose(cells.sum(values), values @ belongs)


@pytest.mark.parametrize(("reach", "order"), [(1.2, np.sort), (1, np.asarray)])
def test_rows_past_the_range_or_out_of_order_give_them_too(reach, order):
    random = np.random.default_rng(0)
    t, cells = random.uniform(-1, 1, ROWS), Grouping(order(random.integers(CELLS, size=ROWS)), CELLS)
    design = Design([Block(np.ones(1), SplineBasis.at_quantiles(t, 6), reach * t)], cells)
    assert_dense_sums(design, random.random(ROWS), random.normal(size=ROWS))
