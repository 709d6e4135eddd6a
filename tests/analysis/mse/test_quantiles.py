"""Our quantiles against SciPy's."""

import numpy as np
import pytest
from scipy import special

from testbed.analysis.mse._quantiles import gamma_quantile, student_quantile


@pytest.mark.parametrize("p", [0.025, 0.975])
def test_gamma(p):
    shapes = [np.nan, 0, 1e-200, *np.geomspace(1e-9, 1e12, 400), 1, 2000]
    ours = [gamma_quantile(float(shape), p) for shape in shapes]
    np.testing.assert_allclose(ours, special.gammaincinv(shapes, p), rtol=1e-6, atol=1e-300)


def test_student():
    freedoms = [*np.arange(1, 30, 0.5), *np.geomspace(30, 1e7, 30)]
    ours = [student_quantile(freedom, 0.975) for freedom in freedoms]
    np.testing.assert_allclose(ours, special.stdtrit(freedoms, 0.975), rtol=1e-6)
