"""Users' own payoffs: their prices, and Greeks through their jumps and kinks."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrates as jxr
from jaxrates.numerics.smoothing import Smoother
from jaxrates.numerics.softening import softened
from tests.catalogue import SOURCES
from tests.support import assert_close, quick

KEY = jax.random.key(5)
ENGINE, HULL_WHITE = jxr.MonteCarlo(KEY), SOURCES["HullWhite"].value


def digital(path, strike):
    return jnp.where(jnp.exp(-path.zero_rates[-1, 0]) > strike, 1.0, 0.0)


def call(path, strike):
    return jnp.maximum(jnp.exp(-path.zero_rates[-1, 0]) - strike, 0)


def on_a_zero(function, strike):
    return jxr.PathPayoff(function, [1, 2.5], terms={"strike": strike}, tenors=[1])


def listed(greeks):
    return np.array([greeks.price, greeks.delta, greeks.gamma, greeks.vega, greeks.theta])


@pytest.mark.parametrize("name", quick(["HullWhite", "CIR"]))
def test_a_kink_and_a_digital_have_the_greeks_of_their_closed_forms(name):
    model = SOURCES[name].value

    def exact(strike):
        return jxr.greeks(model, jxr.BondOption(jxr.ZeroBond(3.5), jxr.European(2.5), strike))

    option, slope = jax.jvp(exact, (0.972,), (-1.0,))  # a digital is −∂call/∂strike
    engine = jxr.MonteCarlo(KEY, 2**18)
    assert_close(
        listed(jxr.greeks(model, on_a_zero(call, 0.972), engine)), listed(option), rtol=5e-3
    )
    greeks = jxr.greeks(model, on_a_zero(digital, 0.972), engine)
    assert_close(listed(greeks), listed(slope), rtol=0.01)
    if slope.key_rates is not None:
        assert_close(greeks.key_rates, slope.key_rates, rtol=2e-3, atol=1e-12)


@pytest.mark.slow
def test_a_range_accrual_and_its_barriers_sensitivities_are_a_strip_of_digitals():
    model, times = SOURCES["Vasicek"].value, np.arange(1, 13) / 4

    def accrual(path, low, high):
        return ((path.short_rate > low) & (path.short_rate <= high)) / 4

    def sampled(model, low, high):
        return jxr.price(
            model, jxr.PathPayoff(accrual, times, terms={"low": low, "high": high}), ENGINE
        )

    def exact(model, low, high):
        """With its own zero bond as numeraire, a short rate's mean is the forward rate."""
        mean, std = jxr.forward_rate(model, times), jxr.short_rate_law(model, times).std
        below = jax.scipy.special.ndtr((jnp.array([[low], [high]]) - mean) / std)
        return jxr.discount(model, times) @ (below[1] - below[0]) / 4

    ours, theirs = (
        jax.tree.leaves(jax.value_and_grad(f, (0, 1, 2))(model, 0.025, 0.06))
        for f in (sampled, exact)
    )
    assert_close(ours, theirs, rtol=0.01)


# fmt: off
PAYOFFS = {
    "comparison": lambda x: 1.0 * (x[0] > 0.3),
    "sign": lambda x: jnp.sign(x[0] - 0.3),
    "kinks": lambda x: jnp.clip(x[0], -0.2, 1.5) + jnp.abs(x[1] - 0.5),
    "relu": lambda x: jax.nn.relu(x[0] + x[1]),
    "a kink by where": lambda x: jnp.where(x[0] > 0.2, x[0] - 0.2, 0),
    "a guarded log": lambda x: jnp.where(x[0] > 1, jnp.log(jnp.where(x[0] > 1, x[0], 1) + 1), 0),
    "all": lambda x: jnp.all(x < 1).astype(float),
    "any, negated": lambda x: jnp.where(~jnp.any(x > 1), x[0], 0),
    "a count": lambda x: jnp.where(jnp.sum(x > 0.5) >= 2, 1.0, 0.0),
    "a curved function of flags": lambda x: jnp.exp(2 * jnp.mean(x > 0, dtype=x.dtype)),
    "a lookback": lambda x: x.max() - jax.lax.cummin(x)[1],
    "a barrier on the maximum": lambda x: 1.0 * (x.max() > 1.2),
    "survival": lambda x: jnp.cumprod(x < 1).sum() * 1.0,
    "already smooth": lambda x: jax.nn.softplus(30 * x[0]) / 30,
}
# fmt: on


@pytest.mark.parametrize(
    "name", quick(PAYOFFS, "comparison", "kinks", "relu", "a count", "a lookback")
)
def test_smoothed_derivatives_are_those_of_the_normal_density(name):
    """Moving the mean of some normals is the same as weighting them by a likelihood ratio."""
    z = stats.norm.ppf(stats.qmc.Sobol(2, seed=0).random(2**18))
    smoother = Smoother(len(z), lambda x: jax.lax.pmean(x, "sample"))

    def mean(shift, z):
        one = lambda x: softened(PAYOFFS[name], x, smoother)  # noqa: E731
        return jax.vmap(one, axis_name="sample")(z + shift).mean()

    def derivatives(z):
        first = lambda shift: jax.jvp(lambda s: mean(s, z), (shift,), (1.0,))  # noqa: E731
        (value, slope), (_, curvature) = jax.jvp(first, (0.0,), (1.0,))
        return jnp.array([value, slope, curvature]), jax.vmap(PAYOFFS[name])(z)

    ours, plain = jax.jit(derivatives)(z)
    score = z.sum(axis=1)
    expected = np.array([np.ones_like(score), score, score**2 - 2]) @ plain / len(z)
    assert_close(ours, expected, atol=np.array([1e-12, 0.01, 0.03]) * max(1, plain.std()))


def knock_out(path):
    def alive(still, rate):
        return still & (rate < 0.05), None

    return jax.lax.scan(alive, True, path.short_rate)[0]


@pytest.mark.parametrize(
    ("function", "operation"),
    [
        (lambda path: jnp.round(path.short_rate, 3), "round"),
        (lambda path: path.discount[jnp.argmax(path.short_rate)], "argmax"),
        (lambda path: (100 * path.short_rate).astype(int), "convert_element_type"),
        (knock_out, "scan"),
    ],
)
def test_a_jump_that_cannot_be_smoothed_has_a_price_but_refuses_its_greeks(function, operation):
    payoff = jxr.PathPayoff(function, [1, 2])
    assert jax.eval_shape(jxr.price, HULL_WHITE, payoff, ENGINE).shape == ()
    with pytest.raises(TypeError, match=f"inside JAX's '{operation}' operation"):
        jax.eval_shape(jax.grad(jxr.price), HULL_WHITE, payoff, ENGINE)


class Coupons(eqx.Module):
    amounts: jax.Array
    chosen: np.ndarray

    def __call__(self, path):
        return self.amounts * self.chosen


def test_a_callable_pytrees_arrays_are_parameters_with_no_batch_axes():
    payoff = jxr.PathPayoff(Coupons(jnp.array([0.1, 0.2, 1.0]), np.array([1, 0, 1])), [1, 2, 3])
    assert payoff.batch_shape == ()
    gradient = jax.grad(jxr.price, 1)(HULL_WHITE, payoff, ENGINE).function.arrays.amounts
    assert_close(gradient, jxr.discount(HULL_WHITE, [1, 2, 3]) * np.array([1, 0, 1]), atol=2e-6)


def test_only_monte_carlo_prices_a_path_and_the_message_says_so():
    payoff = on_a_zero(call, 0.97)
    for engine in (None, jxr.ClosedForm(), jxr.Quadrature(), jxr.TrinomialTree()):
        with pytest.raises(TypeError, match=r"Engines that can: MonteCarlo\(key="):
            jxr.price(HULL_WHITE, payoff, engine)


def test_bad_payoffs_are_refused():
    with pytest.raises(TypeError, match="function must be a function"):
        jxr.PathPayoff(0.05, [1])
    with pytest.raises(ValueError, match=r"terms\['strike'\] must be finite"):
        on_a_zero(call, np.nan)
    with pytest.raises(ValueError, match=r"one for each of its 3 times, but returns shape \(2,\)"):
        jxr.price(HULL_WHITE, jxr.PathPayoff(lambda path: path.state[1:], [1, 2, 3]), ENGINE)
    with pytest.raises(ValueError, match=r"cannot pad PathPayoff\.times from 1 to 2"):
        jxr.stack([jxr.PathPayoff(knock_out, times) for times in ([1], [1, 2])])
