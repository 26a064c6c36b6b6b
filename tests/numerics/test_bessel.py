"""The non-central χ² log-density, far into its tails."""

import itertools

import jax
import mpmath as mp
import numpy as np

from jaxrates.numerics.distributions.bessel import log_density
from tests.support import assert_close, run_once


def exact(y, shape, x):
    series = mp.hyp0f1(shape, x * y, maxterms=10**6, maxprec=10**5) / mp.gamma(shape)
    return mp.log(series) + (shape - 1) * mp.log(y) - x - y


def test_it_and_its_derivatives_are_mpmaths_on_both_sides_of_the_switch():
    sizes = [1e-6, 0.7, 9.9, 10.1, 300, 20_000]
    cases = np.array(list(itertools.product(sizes, [0.01, 1, 2.5, 20.9, 21.1, 400], [0, *sizes])))
    slope = jax.vmap(jax.value_and_grad(log_density, 1))
    values, slopes = run_once(slope, *cases.T)
    with mp.workdps(40):
        points = [list(map(mp.mpf, case)) for case in cases]
        expected = [exact(*point) for point in points]
        bumped = [exact(y, shape + mp.mpf("1e-15"), x) for y, shape, x in points]
        differences = [1e15 * (b - a) for a, b in zip(expected, bumped, strict=True)]
    assert_close(values, expected, atol=3e-11, rtol=1e-13, cases=cases)
    assert_close(slopes, differences, atol=1e-9, rtol=1e-10, cases=cases)
