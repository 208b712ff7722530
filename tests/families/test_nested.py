"""The scores' q on many units, against NumPy's own linear algebra."""

import numpy as np
import pytest

from vmpdsl.families.base import Improper
from vmpdsl.families.gaussian import Form
from vmpdsl.families.nested import Level, NestedGaussian
from vmpdsl.grouping import Grouping

UNITS = 5_003


def updated(forms):
    level = Level(1, 4, Grouping(np.zeros(UNITS, dtype=np.intp), 1))
    return NestedGaussian((level,), (), 0.0).updated([Form(forms.transpose(1, 2, 0), None, 0)])


@pytest.mark.parametrize("scale", [1e-40, 1, 1e20, 1e40])
def test_the_entropy_at_any_scale(scale):
    roots = np.random.default_rng(0).normal(size=(UNITS, 4, 6))
    forms = scale * roots @ roots.swapaxes(1, 2)
    exact = -np.linalg.slogdet(forms[:, 1:, 1:] / (2 * np.pi * np.e))[1].sum() / 2
    assert updated(forms).entropy == pytest.approx(exact, rel=1e-12)


def test_negative_variances_do_not_cancel():
    with pytest.raises(Improper):
        updated(np.tile(np.diag([1.0, 1, -1, -1]), (UNITS, 1, 1)))
