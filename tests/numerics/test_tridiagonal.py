"""A CPU only ever takes one of the two methods, so the other is checked here."""

import jax
import numpy as np
import pytest
from scipy.linalg import solve_banded

from jaxrates.numerics.linalg.tridiagonal import by_elimination, by_reduction
from tests.support import assert_close


@pytest.mark.parametrize("method", [by_elimination, by_reduction])
@pytest.mark.parametrize("rows", [1, 2, 64, 385])
def test_stiff_systems_agree_with_lapack(method, rows):
    rng = np.random.default_rng(rows)
    before, after = -(10 ** rng.uniform(-2, 4, (2, rows, 3)))
    diagonal, right = 1 - before - after, rng.normal(size=(rows, 3))
    bands = np.stack([np.roll(after, 1, 0), diagonal, np.roll(before, -1, 0)])
    expected = np.transpose([solve_banded((1, 1), bands[..., n], right[:, n]) for n in range(3)])
    actual = jax.jit(method)(before, diagonal, after, right)
    assert_close(actual, expected, atol=1e-11 * abs(expected).max())
