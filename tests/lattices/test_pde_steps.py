"""The difference weights, and the SDIRK, backward Euler and ADI steps that are built on them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxrates.lattices.pde.adi import ADIStep
from jaxrates.lattices.pde.difference_weights import Neighbours, difference_weights
from jaxrates.lattices.pde.solver import Solver
from jaxrates.lattices.pde.stencil import Stencil
from tests.support import assert_close

UNEVEN = np.array([-1.0, -0.7, -0.1, 0.05, 0.5, 1.4, 1.5])


def weights(drift, variance, upwinding):
    gaps, index = np.diff(UNEVEN), np.arange(len(UNEVEN))
    neighbours = Neighbours(index > 0, index < index[-1], np.r_[1, gaps], np.r_[gaps, 1])
    return map(np.asarray, jax.jit(difference_weights)(neighbours, drift, variance, upwinding))


def applied(down, up, values):
    return down * (np.roll(values, 1) - values) + up * (np.roll(values, -1) - values)


@pytest.mark.parametrize("drift", [-0.8, 0.8])
def test_central_weights_are_exact_for_a_quadratic_on_uneven_nodes(drift):
    found = applied(*weights(drift, 0.03, 0.0), 1 - 2 * UNEVEN + 3 * UNEVEN**2)
    assert_close(found[1:-1], (drift * (6 * UNEVEN - 2) + 0.03 * 3)[1:-1], atol=1e-13)


@pytest.mark.parametrize("drift", [-0.8, 0.8])
def test_upwind_weights_are_never_negative_and_keep_the_drift(drift):
    assert np.min([*weights(drift, 0.03, 0.0)]) < -0.1
    down, up = weights(drift, 0.03, 1.0)
    assert np.min([down, up]) > -1e-15
    # An outermost node keeps the drift only if it points inward.
    expected = np.r_[max(drift, 0), np.full(5, drift), min(drift, 0)]
    assert_close(applied(down, up, UNEVEN), expected, atol=1e-14)


def test_upwinding_leaves_positive_weights_alone():
    assert_close([*weights(0.1, 0.5, 1.0)], [*weights(0.1, 0.5, 0.0)])


def heat_stencil(x, variance, interest):
    zero, gaps = jnp.zeros_like(x), jnp.pad(jnp.diff(x), 1, constant_values=1)
    return Stencil(
        (gaps, gaps), zero, zero + variance, zero + interest, zero, zero.astype(int), None
    )


def sine_mode(scheme, waves):
    """sin(kx) on [0, π] is an eigenvector of the second difference, with a known eigenvalue."""
    x = np.linspace(0, np.pi, 17)
    mode, eigenvalue = np.sin(waves * x), (1 - np.cos(waves * x[1])) / x[1] ** 2

    @jax.jit
    def solve(horizon, steps):
        stencil = heat_stencil(x, horizon / steps, 0.05 * horizon / steps)
        return lax.fori_loop(0, steps, lambda _, v: stencil.step_back(v, scheme), mode)

    return solve, mode, eigenvalue + 0.05


@pytest.mark.parametrize(("scheme", "order"), [("second_order", 2), ("implicit", 1)])
def test_a_stencil_converges_at_its_order_in_time(scheme, order):
    solve, mode, rate = sine_mode(scheme, waves=2)
    errors = [np.abs(np.asarray(solve(1.0, n)) - np.exp(-rate) * mode).max() for n in (32, 64)]
    assert_close(np.log2(errors[0] / errors[1]), order, atol=0.03)


@pytest.mark.parametrize("scheme", ["second_order", "implicit"])
def test_a_stencil_is_l_stable(scheme):
    """One long step removes the roughest mode, which Crank-Nicolson would only turn over."""
    solve, _, _ = sine_mode(scheme, waves=15)
    sizes = [np.abs(np.asarray(solve(length, 1))).max() for length in (0.01, 1.0, 100.0, 1e6)]
    assert max(sizes) < 1
    assert sizes[-1] < 1e-6


def test_richardson_extrapolation_removes_an_error_of_second_order():
    assert_close(Solver().richardson(1 + 0.3 * np.array([0.2, 0.1]) ** 2), 1, atol=1e-15)


@pytest.mark.parametrize("correlation", [-0.7, 0.7])
def test_the_adi_step_is_of_second_order_with_a_cross_term(correlation):
    """Away from the edges, a plane wave decays at a rate that its differences give exactly."""
    x, (a, b) = np.linspace(-8, 8, 33), (1.0, 1.5)
    h, wave = x[1] - x[0], np.cos(a * x[:, None] + b * x)
    along_first, along_second, across = ((1 - np.cos(k * h)) / h**2 for k in (a, b, a - b))
    rate = along_first + along_second + correlation * (along_first + along_second - across)
    covariance = np.array([[1, correlation], [correlation, 1]])
    errors = [
        np.abs(np.asarray(adi_solution(x, wave, covariance / 2, n)) - np.exp(-rate / 2) * wave)
        for n in (16, 32)
    ]
    coarse, fine = (error[14:19, 14:19].max() for error in errors)
    assert_close(np.log2(coarse / fine), 2, atol=0.05)


@jax.jit
def adi_solution(x, values, covariance, steps):
    zero = jnp.zeros_like(values)
    step = ADIStep((jnp.stack([x, x]),) * 2, (zero, zero), (0 * x, 0 * x), covariance / steps)
    return lax.fori_loop(0, steps, lambda _, v: step.step_back(v), values)
