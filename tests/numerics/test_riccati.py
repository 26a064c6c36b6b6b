"""The Riccati solvers, against closed forms, SciPy and mpmath."""

import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from jaxrates.numerics.solvers.riccati import Coefficients, solve_in_steps, solve_riccati
from tests.support import assert_close, difference

TERMS = np.array([0, 1e-3, 0.7, 5, 30, 150, 1e4, 2.0**30])


def two_factors(drift=0, slopes=0, covariance=0, covariance_slopes=0, rate_slopes=1):
    given = (drift, slopes, covariance, covariance_slopes, 0, rate_slopes)
    shapes = ((2,), (2, 2), (2, 2), (2, 2, 2), (), (2,))
    return Coefficients(*(a + np.zeros(shape) for a, shape in zip(given, shapes, strict=True)))


def independent_roots(speeds, inflows, sigmas, **others):
    slopes = np.einsum("i,ij,ik->ijk", np.square(sigmas), np.eye(2), np.eye(2))
    return two_factors(np.array(inflows), -np.diag(speeds), 0, slopes, **others)


@jax.jit
def solve_constant(coefficients, terms):
    return solve_riccati(lambda *_: coefficients, jnp.zeros_like(terms), terms)


def cir(speed, inflow, sigma, term):
    """ln A and B as Cox, Ingersoll and Ross (1985) give them."""
    with mpmath.workdps(50):
        a, variance, term = mpmath.mpf(speed), mpmath.mpf(sigma) ** 2, mpmath.mpf(term)
        g = mpmath.sqrt(a * a + 2 * variance)
        below = (g + a) * mpmath.expm1(g * term) + 2 * g
        log = 2 * inflow / variance * (mpmath.log(2 * g / below) + (a + g) * term / 2)
        return float(log), float(2 * mpmath.expm1(g * term) / below)


@pytest.mark.parametrize("speeds", [(0.3, 0.05), (20, 0.001), (-0.5, 0)])
def test_independent_square_root_factors_multiply(speeds):
    inflows, sigmas = (0.01, 0.002), (0.3, 0.01)
    factors = zip(speeds, inflows, sigmas, strict=True)
    expected = np.array([[cir(*factor, term) for term in TERMS] for factor in factors])
    constant, loadings = solve_constant(independent_roots(speeds, inflows, sigmas), TERMS)
    assert_close(constant, expected[..., 0].sum(axis=0), atol=1e-12, rtol=1e-11)
    assert_close(loadings, expected[..., 1].T, rtol=1e-11)


def test_correlated_gaussian_factors_add_half_their_variance():
    speeds, covariance = np.array([2.0, 0.03]), np.array([[4, -1.5], [-1.5, 1]]) * 1e-4

    def decayed(speed):
        return -np.expm1(-speed * TERMS[:, None, None]) / speed

    a, b = speeds[:, None], speeds
    overlap = (TERMS[:, None, None] - decayed(a) - decayed(b) + decayed(a + b)) / (a * b)
    constant, loadings = solve_constant(two_factors(0, -np.diag(speeds), covariance), TERMS)
    assert_close(constant, (covariance * overlap).sum(axis=(1, 2)) / 2, atol=1e-12, rtol=1e-11)
    assert_close(loadings, decayed(b)[:, 0], rtol=1e-11)


@pytest.mark.parametrize("inflow", [0, 0.01])
def test_past_a_pole_there_is_no_number(inflow):
    # B′ = −1 − B²/50 gives −√50·tan(τ/√50), whose pole is at 11.1 years.
    growing = independent_roots((0, 0), (inflow, 0), (0.2, 0), rate_slopes=np.array([-1, 0]))
    constant, loadings = solve_constant(growing, TERMS)
    assert_close(loadings[:4, 0], -(50**0.5) * np.tan(TERMS[:4] / 50**0.5), rtol=1e-11)
    assert np.isnan(constant[4:]).all()
    assert np.isnan(loadings[4:]).all()


def stochastic_volatility(time, since, xp=jnp, weight=0.3, knot=4.0):
    """A rate that reverts to a moving level, and has a square-root variance."""
    speed = 0.5 + weight * xp.sin(time) + xp.where(since >= knot, 1.0, 0.0)
    covariance = xp.array([[1, 0, -0.004], [0, 0, 0], [-0.004, 0, 1e-4]])
    return Coefficients(
        drift=xp.array([0, 0.004 + 0.001 * xp.cos(3 * time), 2e-4]),
        drift_slopes=xp.array([[-speed, speed, -0.5], [0, -0.1, 0], [0, 0, -2.0]]),
        covariance=xp.diag(xp.array([0, 1e-4 * xp.exp(-time / 10), 0])),
        covariance_slopes=xp.stack([0 * covariance, 0 * covariance, covariance]),
        rate=0.001 * xp.tanh(time),
        rate_slopes=xp.array([1.0, 0, 0]),
    )


def by_scipy(t, maturity, weight=0.3, knot=4.0, settled=40.0):
    def slope(time, y, since):
        c, b = stochastic_volatility(min(time, settled), since, np, weight, knot), y[1:]
        constant = c.rate + c.drift @ b - b @ c.covariance @ b / 2
        return [constant, *(c.covariance_slopes @ b @ b / 2 - c.rate_slopes - b @ c.drift_slopes)]

    y, edges = np.zeros(4), [maturity, *(k for k in (settled, knot) if t < k < maturity), t]
    for late, early in itertools.pairwise(edges):
        options = {"args": (early,), "method": "DOP853", "rtol": 3e-14, "atol": 1e-15}
        y = solve_ivp(slope, (late, early), y, **options).y[:, -1]
    return y


def by_us(t, maturity, weight=0.3, knot=4.0):
    constant, loadings = solve_riccati(
        lambda time, since: stochastic_volatility(time, since, jnp, weight, knot),
        t,
        maturity,
        kinks=jnp.array([knot]),
        settled=40.0,
    )
    return jnp.concatenate([constant[..., None], loadings], axis=-1)


def test_three_coupled_factors_that_change_with_time():
    pairs = np.array([[0, 0.1], [0, 4], [4, 9], [1.5, 30], [3, 70], [45, 50]])
    expected = [by_scipy(*pair) for pair in pairs]
    assert_close(jax.jit(by_us)(*pairs.T), expected, atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_in_the_times_a_weight_and_a_kink(mode):
    point = np.array([1.0, 12.0, 0.0, 4.0])  # at this weight the solution itself has no ripple
    expected = [difference(lambda h, e=e: by_scipy(*point + h * e), 1e-3) for e in np.eye(4)]
    assert_close(jax.jit(mode(lambda p: by_us(*p)))(point).T, expected, atol=1e-9)


@pytest.mark.slow
def test_second_derivatives_at_maturity_are_those_of_the_equation():
    # B = ρ₁τ + K₁ᵀρ₁τ²/2 + …
    def first_loading(times):
        return by_us(*times)[1]

    speed, change = 0.5 + 0.3 * np.sin(2), np.array([-1, 1])
    assert_close(jax.jit(jax.grad(first_loading))(np.full(2, 2.0)), change, atol=1e-13)
    hessian = jax.jit(jax.jacrev(jax.grad(first_loading)))(np.full(2, 2.0))
    assert_close(hessian, -speed * np.outer(change, change), atol=1e-12)


def in_steps_by_mpmath(pieces):
    """B, ∫B and ∫B² over pieces (α, γ, length), by quadrature of the linearised solution."""
    loading, areas = mpmath.mpf(0), []
    for alpha, gamma, length in reversed(pieces):
        g = mpmath.sqrt(mpmath.mpc(alpha**2 + 2 * gamma))

        def at(s, alpha=alpha, gamma=gamma, g=g, start=loading):
            tanh = mpmath.tanh(g * s / 2) / g if g else s / 2
            return (
                (start + (2 + alpha * start) * tanh) / (1 + (gamma * start - alpha) * tanh)
            ).real

        edges = [0, *(length / 4**n for n in range(4, -1, -1))]
        areas.append([mpmath.quad(lambda s, n=n: at(s) ** n, edges) for n in (1, 2)])
        loading = at(length)
    return [loading, *(sum(column) for column in zip(*areas, strict=True))]


@jax.jit
def in_steps(alpha, gamma, maturity):
    knots, t = jnp.array([3], alpha.dtype), jnp.zeros_like(maturity)
    loading, areas, squares = solve_in_steps(knots, alpha, gamma, t, maturity)
    return jnp.array([loading, areas.sum(), squares.sum()])


HARD_PIECES = [
    ((0, 0), (0, 0), 30),
    ((-1e-9, 1e-7), (1e-14, 0), 30),
    ((-5, 0), (0, 0), 100),  # B starts far above its limit
    ((0, 0), (0.25, 0), 100),
    ((0.5, 0.3), (0, 0), 20),  # exponential growth
    ((0.5, 0.5), (1e-6, 1e-6), 12),
    ((0.5, 0.5), (1e-6, 1e-6), 60),  # which has levelled off
    ((-0.33, -0.34), (1e-4, 0.01), 6),  # either side of the change of formula
]


@pytest.mark.parametrize(("alpha", "gamma", "maturity"), HARD_PIECES)
def test_steps_are_exact_where_the_textbook_formula_cancels(alpha, gamma, maturity):
    with mpmath.workdps(30):
        pieces = zip(map(mpmath.mpf, alpha), gamma, (3, maturity - 3), strict=True)
        expected = in_steps_by_mpmath(list(pieces))
    actual = in_steps(*(np.array(each, float) for each in (alpha, gamma, maturity)))
    assert_close(actual, expected, rtol=1e-12)


@pytest.mark.slow
def test_both_solvers_have_the_same_derivatives_at_those_points():
    def exact(p, maturity):
        return in_steps(p[:2], p[2:], maturity)[:2].prod()

    def stepped(p, maturity):
        def coefficients(time, since):
            alpha, gamma = jnp.where(since < 3, p[::2], p[1::2])[:, None, None]
            one = jnp.ones(1)
            return Coefficients(-one, alpha, 0 * alpha, gamma[None], 0 * one[0], one)

        area, loading = solve_riccati(coefficients, 0 * maturity, maturity, kinks=jnp.array([3.0]))
        return area * loading[0]

    points = np.array([[*alpha, *gamma] for alpha, gamma, _ in HARD_PIECES], float)
    maturities = np.array([maturity for *_, maturity in HARD_PIECES], float)
    ours, other = (jax.jit(jax.vmap(jax.hessian(f)))(points, maturities) for f in (exact, stepped))
    scale = abs(ours).max(axis=(1, 2), keepdims=True)
    assert_close(other / scale, ours / scale, atol=1e-8)


@pytest.mark.slow
def test_single_precision_keeps_five_digits():
    factors = (5, 0.05), (0.1, 0.002), (0.3, 0.02)
    terms = TERMS.astype(np.float32)
    expected = np.array([[cir(*f, float(t)) for t in terms] for f in zip(*factors, strict=True)])
    coefficients = jax.tree.map(np.float32, independent_roots(*factors))
    constant, loadings = solve_constant(coefficients, terms)
    assert constant.dtype == loadings.dtype == np.float32
    assert_close(constant, expected[..., 0].sum(axis=0), rtol=1e-5)
    assert_close(loadings, expected[..., 1].T, rtol=1e-5)
