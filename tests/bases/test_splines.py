import numpy as np
import pytest

from vmpdsl.bases.base import quadrature
from vmpdsl.bases.splines import SplineBasis

VALUES = 3 + 40 * np.random.default_rng(0).random(200) ** 2


@pytest.mark.parametrize("period", [None, 50.0])
@pytest.mark.parametrize("size", [3, 10, 25])
def test_penalized_columns_have_orthonormal_second_derivatives(size, period):
    basis = SplineBasis.at_quantiles(VALUES, size, period)
    unit = np.linspace(0, 1, 400_001)
    bends = np.diff(basis.design(basis.low + basis.width * unit), 2, axis=0) / unit[1] ** 2
    assert basis.size == size + basis.free
    assert bends.T @ bends * unit[1] == pytest.approx(np.diag([0] * basis.free + [1] * size), abs=0.02)


def test_the_first_columns_are_a_line_and_the_knots_are_quantiles():
    basis = SplineBasis.at_quantiles(np.repeat(VALUES, np.arange(1, 201)), 10)
    unit = (VALUES - VALUES.min()) / np.ptp(VALUES)
    assert basis.design(VALUES)[:, :2] == pytest.approx(np.column_stack([unit**0, unit]))
    assert basis.breaks == pytest.approx(np.quantile(unit, np.linspace(0, 1, 10)))


def test_a_periodic_basis_repeats_and_a_plain_one_goes_on_as_a_line():
    periodic, plain = SplineBasis.at_quantiles(VALUES, 8, 50.0), SplineBasis.at_quantiles(VALUES, 8)
    assert periodic.design(VALUES + 100) == pytest.approx(periodic.design(VALUES))
    outside = plain.design(VALUES.max() + np.array([-1e-4, 0, 1, 2]))
    assert outside[3] - outside[2] == pytest.approx(outside[2] - outside[1])
    assert outside[2] - outside[1] == pytest.approx((outside[1] - outside[0]) * 1e4, abs=1e-6)


def test_quadrature_is_exact_for_two_bases():
    bases = [SplineBasis.at_quantiles(VALUES, size) for size in (5, 9)]
    low, high = np.quantile(VALUES, [0, 0.8])
    (nodes, weights), fine = quadrature(bases, low, high), np.linspace(low, high, 20_001)
    products = bases[0].design(fine)[:, :, None] * bases[1].design(fine)[:, None]
    assert (bases[0].design(nodes).T * weights) @ bases[1].design(nodes) == pytest.approx(
        np.trapezoid(products, fine, axis=0), abs=1e-6
    )
