"""Each scheme's bias and order, and the square-root schemes far beyond the Feller condition."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrates as jxr
from jaxrates.core.value import Number, numbers
from jaxrates.models.base import AbstractModel
from jaxrates.numerics.distributions.rectified import rectified_square
from tests.support import assert_close, assert_within_errors, hermite, tuned

KEY = jax.random.key(3)
HUMPED = jxr.CIR(r0=0.02, speed=0.06, level=0.09, sigma=0.5)
MONTHS = np.arange(1, 121) / 12


class Lognormal(AbstractModel):
    """dr = speed (level − r) dt + sigma r dW, which states nothing but that."""

    r0: Number = numbers()
    speed: Number = numbers()
    level: Number = numbers()
    sigma: Number = numbers()

    def initial_state(self):
        return self.r0

    def lowest_state(self):
        return 0.0

    def state_drift(self, t, x):
        return self.speed * (self.level - x)

    def state_diffusion(self, t, x):
        return self.sigma * x


def orders(error_at, counts=(2, 4, 8)):
    return -np.diff(np.log2(np.abs([error_at(steps) for steps in counts])))


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("second_order", 2)])
@pytest.mark.slow
def test_the_weak_order_of_a_general_diffusions_second_moment(scheme, order):
    r0, a, b, sigma = 0.03, 0.25, 0.06, 0.35
    c = 2 * a - sigma**2
    exact = r0**2 * np.exp(-c) + 2 * a * b * (
        b * (1 - np.exp(-c)) / c + (r0 - b) * (np.exp(-a) - np.exp(-c)) / (c - a)
    )

    def error(steps):
        normals, weights = hermite(3, steps)
        paths = jxr.simulate(Lognormal(r0, a, b, sigma), [1], normals=normals, scheme=scheme)
        return weights @ np.asarray(paths.short_rate)[:, 0] ** 2 - exact

    assert_close(orders(error), order, atol=0.15)


@pytest.mark.parametrize(
    ("scheme", "order"),
    [
        pytest.param("euler", 1, marks=pytest.mark.slow),
        ("second_order", 2),
        pytest.param("moment_matched", 2, marks=pytest.mark.slow),
    ],
)
def test_the_weak_order_of_a_discounted_bond(scheme, order):
    model = jxr.CIR(r0=0.1, speed=0.3, level=0.15, sigma=0.12)

    def error(steps):
        normals, weights = hermite(4, steps)
        paths = jxr.simulate(model, [1], normals=normals, scheme=scheme)
        log_a, b = map(float, jxr.affine_coefficients(model, 9, t=1))
        paid = np.asarray(paths.discount) * np.exp(log_a - b * np.asarray(paths.state))
        return weights @ paid[:, 0] - jxr.discount(model, 9)

    assert_close(orders(error), order, atol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["euler", "second_order"])
def test_a_general_diffusion_stays_in_its_domain_and_prices_its_bond(scheme):
    wild = jxr.simulate(Lognormal(0.03, 0.25, 0.06, 3), MONTHS, key=KEY, paths=2000, scheme=scheme)
    humped = jxr.simulate(HUMPED, MONTHS, key=KEY, paths=2000, scheme=scheme)
    for paths in (wild, humped):
        assert np.all(np.isfinite(paths.short_rate) & (paths.short_rate >= 0))
    engine = jxr.MonteCarlo(KEY, scheme=scheme)
    value = jxr.valuation(Lognormal(0.03, 0.25, 0.06, 0.35), jxr.ZeroBond(10), engine)
    assert value.error < 2e-4
    # Ogden's model, on a very fine grid.
    assert_close(
        value.price, 0.6190100, atol=3 * value.error + (5e-4 if scheme == "euler" else 1e-5)
    )


def test_the_rectified_square_has_the_mean_and_variance_asked_of_it():
    z = np.linspace(-9, 9, 200_001)
    weights, ratios = stats.norm.pdf(z) * (z[1] - z[0]), np.array([0, 0.1, 0.299, 0.301, 1, 5, 90])
    drawn = np.asarray(jax.jit(rectified_square)(0.02, 0.02 * ratios[:, None], z)) / 0.02
    assert drawn.min() == 0
    assert_close(drawn @ weights, 1, atol=1e-9)
    assert_close((drawn - 1) ** 2 @ weights, ratios**2, rtol=1e-8, atol=1e-15)


def test_cir_paths_that_reach_zero_price_the_five_year_zero():
    paths = jxr.simulate(HUMPED, MONTHS[:60], key=KEY, paths=50_000)
    assert paths.short_rate.min() == 0
    assert_within_errors(paths.discount[:, -1], 0.910245970885175, 3)


@pytest.mark.slow
def test_cirs_bias_at_monthly_steps_is_under_two_basis_points():
    """A hedge of each step's shock, whose mean is zero, shows the bias to a tenth of that."""
    paths = jxr.simulate(HUMPED, np.append(0, MONTHS), key=KEY, paths=100_000)
    rates, discounts = np.asarray(paths.short_rate), np.asarray(paths.discount)
    log_a, b = map(np.asarray, jxr.affine_coefficients(HUMPED, 10, t=paths.times))
    bonds, loadings = (discounts * np.exp(log_a - b * rates))[:, :-1], b[1:] + 1 / 24
    decay = np.exp(-0.06 / 12)
    kept, inflow = decay * rates[:, :-1], 0.09 * (1 - decay)
    shocks, variances = (
        rates[:, 1:] - kept - inflow,
        0.25 * (1 - decay) / 0.06 * (kept + inflow / 2),
    )
    hedges = bonds * loadings * (loadings / 2 * (shocks**2 - variances) - shocks)
    assert_within_errors(shocks.sum(axis=1), 0)
    assert_within_errors((shocks**2 - variances).sum(axis=1), 0)

    errors = discounts[:, -1] - hedges.sum(axis=1) - float(jxr.discount(HUMPED, 10))
    assert abs(errors.mean()) + 3 * errors.std() / len(errors) ** 0.5 < 1e-4


@pytest.mark.parametrize(
    ("model", "months", "precision"),
    [
        pytest.param(
            jxr.CIR(r0=0.04, speed=0.2, level=0.04, sigma=0.1), 120, 0.02, id="Feller holds"
        ),
        pytest.param(
            jxr.CIR(r0=0.0, speed=0.2, level=0.04, sigma=0.18), 120, 0.02, id="reaches zero"
        ),
        pytest.param(HUMPED, 60, 0.03, id="humped, five years"),
        pytest.param(HUMPED, 120, 0.1, id="humped, ten years"),
    ],
)
@pytest.mark.slow
def test_every_cir_parameters_gradient_is_the_closed_forms(model, months, precision):
    def zero(model, key):
        paths = jxr.simulate(model, MONTHS[:months], key=key, paths=2**15, steps=months)
        return paths.discount[:, -1].mean()

    # Beside zero the gradients are noisy: one key's, in sigma, is a quarter of its mean.
    keys = jax.random.split(KEY, 384 if model is HUMPED and precision < 0.1 else 32)
    gradient = tuned(jax.grad(zero))
    samples = np.array([jax.tree.leaves(gradient(model, key)) for key in keys])
    exact = np.array(jax.tree.leaves(jax.grad(jxr.discount)(model, months / 12)))
    assert_within_errors(samples, exact, 3)
    assert_close(samples.mean(axis=0), exact, rtol=precision)


@pytest.mark.slow
@pytest.mark.parametrize("level", [0.09, 0, 4e-1])
def test_exact_sampling_has_the_chi_square_law_in_one_step(level):
    model = jxr.CIR(r0=0.02, speed=0.06, level=level, sigma=0.5)
    paths = jxr.simulate(model, [0.5], key=KEY, paths=100_000, steps=1, scheme="exact")
    edges = np.array([1e-9, 1e-3, 0.02, 0.1, 0.3])
    assert_within_errors(
        np.asarray(paths.short_rate) <= edges, jxr.short_rate_law(model, 0.5).cdf(edges)
    )
    assert_within_errors(paths.discount, jxr.discount(model, 0.5))


def test_exact_sampling_says_what_it_cannot_differentiate():
    def mean_rate(sigma, shift):
        curve = jxr.Curve.flat(shift)
        model = jxr.ShiftedCIR(curve=curve, r0=0.02, speed=0.06, level=0.09, sigma=sigma)
        return jnp.mean(jxr.simulate(model, [1], key=KEY, paths=9, scheme="exact").short_rate)

    with pytest.raises(TypeError, match="no derivatives in r0, speed, level, sigma"):
        jax.eval_shape(jax.grad(mean_rate), 0.5, 0.03)
    assert jax.eval_shape(jax.grad(mean_rate, 1), 0.5, 0.03).shape == ()


def test_steps_end_where_a_parameter_jumps():
    knots = np.array([[0.02, 0.33, 0.99], [0.5, 1.0, 1.01], [0.77, 1.99, 5.0]])
    values, times = np.array([0.01, -0.02, 0.03, 0.005]), np.array([1.0, 2.0])
    model = jxr.Affine(r0=0.03, alpha=0, beta=jxr.Piecewise(knots, values), gamma=0, delta=0)
    paths = jxr.simulate(model, times, key=KEY, paths=1, steps=16, scheme="euler")
    after = np.maximum(times[:, None] - knots[:, None], 0)
    assert_close(paths.short_rate[:, 0], 0.03 + 0.01 * times + after @ np.diff(values), atol=1e-14)
