"""Stacks of banded matrices, against NumPy's dense linear algebra."""

import numpy as np
import pytest

from vmpdsl.families.banded import Banded, band_of, band_of_product, inner


@pytest.mark.parametrize(
    ("count", "size", "width", "columns"), [(1, 9, 4, 2), (300, 7, 4, 3), (20, 12, 7, 30), (200, 4, 4, 3)]
)
def test_products_inverses_and_traces(count, size, width, columns):
    random = np.random.default_rng(size)
    roots = np.triu(np.tril(random.normal(size=(count, size, size))), 1 - width) + 3 * np.eye(size)
    dense, right = roots @ roots.mT + np.eye(size), random.normal(size=(count, size, columns))
    banded = Banded(band_of_product(roots, roots, width) + (np.arange(width) == 0))
    np.testing.assert_allclose(banded.dense(), dense, atol=1e-12)
    np.testing.assert_allclose(banded.times(right), dense @ right, atol=1e-12)
    inverse = banded.inverse()
    np.testing.assert_allclose(inverse.times(right), np.linalg.solve(dense, right), atol=1e-12)
    np.testing.assert_allclose(inverse.band(width), band_of(np.linalg.inv(dense), width), atol=1e-12)
    np.testing.assert_allclose(inverse.log_det, -np.linalg.slogdet(dense).logabsdet)
    np.testing.assert_allclose(inner(banded.values, inverse.band(width)), size)
