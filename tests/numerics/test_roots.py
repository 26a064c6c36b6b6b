"""Roots of one equation and of a system, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import logsumexp

from jaxrates.numerics.solvers.exponential_sum_root import exponential_sum_root
from jaxrates.numerics.solvers.roots import find_root, safeguarded_newton, with_slope
from jaxrates.numerics.solvers.systems import damped_newton
from tests.support import assert_close, run_once


def test_bisection_rescues_newtons_method_where_it_would_diverge():
    # On an arctangent, Newton's method diverges from any start more than 1.4 from the root.
    def solve(guess):
        return safeguarded_newton(with_slope(lambda x: jnp.arctan(x - 0.3)), guess, -50.0, 50.0)

    assert_close(run_once(jax.vmap(solve), np.array([-40.0, -2, 0.3, 5, 49])), 0.3, atol=1e-13)


def cube_root(a):
    return find_root(lambda x: x**3 - a, jnp.ones_like(a), 0.5, 3.0)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_root_has_two_derivatives_in_what_its_function_closes_over_and_none_at_a_limit(mode):
    def figures(a):
        slope = mode(lambda a: cube_root(a)[0])
        return *cube_root(a), slope(a), mode(slope)(a)

    a = np.array([0.2, 5, 0.01, 100])  # the last two roots lie beyond the limits
    inside = np.array([True, True, False, False])
    root, found, first, second = run_once(jax.vmap(figures), a)
    assert np.array_equal(found, inside)
    assert_close(root, np.clip(np.cbrt(a), 0.5, 3), rtol=1e-12)
    assert_close(first, inside * a ** (-2 / 3) / 3, rtol=1e-11)
    assert_close(second, inside * -2 / 9 * a ** (-5 / 3), rtol=1e-11)


def test_the_root_of_a_sum_of_exponentials_is_a_bonds_yield():
    times, flows = np.arange(6.0), np.array([-0.93, 0.04, 0.04, 0.04, 0.04, 1.04])
    expected = brentq(lambda y: flows @ np.exp(-times * y), -1, 1, xtol=1e-15)
    root, found, sign = run_once(exponential_sum_root, flows, times, 0 * times, -1.0, 1.0)
    assert_close(root, expected, atol=1e-13)
    assert found
    assert sign == 1  # at a lower yield the bond is worth more than its price


@pytest.mark.parametrize("terms", [2, 3, 40])
@pytest.mark.parametrize("accuracy", [0.6, 0.8])
def test_a_sum_of_exponentials_has_its_root_found_at_every_scale(terms, accuracy):
    """Slopes of 1e-4 to 30 cover both the two quick steps and the loop that takes over."""
    rng, count = np.random.default_rng(terms), 400
    slopes = np.sort(rng.uniform(0, 1, (count, terms))) * 10 ** rng.uniform(-4, 1.5, (count, 1))
    is_late = np.arange(terms) >= rng.integers(1, terms, (count, 1))
    sizes, offsets = 10 ** rng.uniform(-3, 0, (count, terms)), slopes**2 / 2
    signs, roots = rng.choice([-1.0, 1.0], count), rng.uniform(-6, 6, count)
    logs = np.log(sizes) - slopes * roots[:, None] - offsets
    early, late = (logsumexp(logs, 1, each, keepdims=True) for each in (~is_late, is_late))
    balanced = np.where(is_late, sizes, -sizes * np.exp(late - early)) * signs[:, None]

    def solve(*terms):
        return exponential_sum_root(*terms, -80.0, 40.0, accuracy)

    root, found, sign = run_once(jax.vmap(solve), balanced, slopes, offsets)
    gap = np.where(is_late, slopes, np.inf).min(1) - np.where(is_late, 0, slopes).max(1)
    rounding = 1e-14 * (1 + np.abs(logs).max(1)) / gap
    assert np.all(np.abs(root - roots) < 3 * np.finfo(float).eps ** accuracy + rounding)
    assert found.all()
    assert np.array_equal(sign, signs)


def test_a_sum_of_exponentials_with_no_root_keeps_its_sign_up_to_the_limit():
    weights = np.array([[1.0, 2, 0], [0, -1, -3], [-1, 0, 1e-9], [-1e-9, 1, 1], [0, 0, 0]])
    slopes = np.array([0, 0.01, 0.02])
    solve = jax.vmap(lambda row: exponential_sum_root(row, slopes, 0 * slopes, -40.0, 40.0))
    root, found, sign = run_once(solve, weights)
    assert not found[:4].any()
    assert np.array_equal((sign * root / 40)[:4], [1, -1, -1, 1])  # the sum's sign at z = 0
    assert np.isfinite(root[4])


@pytest.mark.parametrize("longest_step", [None, 0.5])
def test_damped_newton_solves_a_system_on_which_full_steps_would_diverge(longest_step):
    mixing, root = np.array([[2.0, 1], [-1, 3]]), np.array([0.4, -0.7])

    def solve(guess):
        def errors(x):
            return jnp.arctan(mixing @ (x - root))

        return damped_newton(errors, guess, jnp.linalg.solve, longest_step=longest_step)

    x, error = run_once(solve, np.array([2.0, 1.0]))
    assert_close(x, root, atol=1e-15)
    assert error < 1e-15


def test_damped_newton_reports_the_error_that_is_left_where_there_is_no_root():
    x, error = run_once(
        lambda guess: damped_newton(lambda x: x * x + 1, guess, jnp.linalg.solve), np.array([3.0])
    )
    assert_close(error, x[0] ** 2 + 1, rtol=1e-15)
    assert 1 <= error < 1.01
