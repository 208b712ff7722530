"""Runs answer as the grouping of their items does."""

import numpy as np
import pytest

from vmpdsl.grouping import Grouping, Runs


@pytest.mark.parametrize("seed", range(6))
def test_runs_are_a_grouping_of_their_items(seed):
    random = np.random.default_rng(seed)
    codes = [np.arange(12) // 3, np.arange(12) % 3] if seed == 0 else random.integers(0, 5, (2, 12))
    width = int(random.integers(2, 30))
    size = 12 * width
    runs = Grouping.crossing([Runs(Grouping(own, 6), width) for own in codes], size)
    plain = Grouping.crossing([Grouping(own.repeat(width), 6) for own in codes], size)
    values, is_chosen = random.normal(size=(2, size)), random.random(plain.count) < 0.5
    assert isinstance(runs, Runs)
    for answer in (
        lambda own: [own.count, own.size, own.is_in_equal_runs],
        lambda own: own.codes,
        lambda own: own.sizes,
        lambda own: own.member,
        lambda own: own.at(np.array([0, width, size - 1])).codes,
        lambda own: own.sum(values),
        lambda own: own.dot(*values),
    ):
        np.testing.assert_allclose(answer(runs), answer(plain))
    for own in (runs, plain):
        np.testing.assert_array_equal(own.items_in(is_chosen), np.flatnonzero(is_chosen[plain.codes]))
