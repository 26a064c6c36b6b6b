"""The normal distribution function, against mpmath."""

import jax
import mpmath
import numpy as np
import pytest

from jaxrates.numerics.special import normal_cdf
from tests.support import assert_close


@pytest.mark.parametrize(("dtype", "reach"), [(np.float64, 37), (np.float32, 12)])
def test_it_keeps_its_digits_far_into_the_lower_tail(dtype, reach):
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.uniform(-reach, 9, 1500), rng.normal(size=500), [0]]).astype(dtype)
    with mpmath.workdps(30):
        exact = np.array([float(mpmath.ncdf(float(each))) for each in x])
    found = normal_cdf(x)
    assert found.dtype == dtype
    assert np.all(np.abs(np.float64(found) / exact - 1) <= (4 + x * x) * np.finfo(dtype).eps)


def test_it_has_its_limits_and_passes_on_a_nan():
    x = np.array([-np.inf, -1e300, -40, 0, 40, 1e300, np.inf, np.nan])
    assert np.array_equal(normal_cdf(x), [0, 0, 0, 0.5, 1, 1, 1, np.nan], equal_nan=True)


@pytest.mark.parametrize("x", [-6.0, -1e-9, 0.0, 0.7])
def test_its_derivatives_are_the_densitys_even_where_a_scan_drops_its_rule(x):
    def in_a_scan(x):
        return jax.lax.scan(lambda x, _: (normal_cdf(x), None), x, length=1)[0]

    density = float(mpmath.npdf(x))
    for function in (normal_cdf, in_a_scan):
        slope, curvature = jax.jit(jax.value_and_grad(jax.grad(function)))(x)
        assert_close(slope, density, rtol=1e-14)
        assert_close(curvature, -x * density, atol=1e-14)
