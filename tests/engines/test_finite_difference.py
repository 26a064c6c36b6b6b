"""The term-structure equation, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrates as jxr
from tests.catalogue import INSTRUMENTS, SOURCES
from tests.support import assert_close, quick, tuned

BP, ENGINE = 1e-4, jxr.FiniteDifference()
CIR, HULL_WHITE = SOURCES["CIR"].value, SOURCES["HullWhite"].value


def test_zero_is_a_boundary_whether_or_not_it_is_reached_and_drift_may_swamp_diffusion():
    r0, speed, level, sigma = np.transpose(
        [
            (0.02, 0.06, 0.09, 0.5),  # it lingers at zero
            (0.0, 0.2, 0.04, 0.1),  # it starts there, and never returns
            (0.03, 0.3, 0.0, 0.2),  # it stays there
            (0.0, 3.0, 0.12, 0.002),
            (0.2, 5.0, 0.01, 0.0),
        ]
    )
    model = jxr.CIR(r0=r0, speed=speed, level=level, sigma=sigma)[:, None]
    zeros = jxr.ZeroBond([0, 0.01, 5, 30])
    assert_close(jxr.price(model, zeros, ENGINE), jxr.price(model, zeros), atol=0.01 * BP)


def random_models(name, rng, count):
    def spread(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high), count))

    speed, rates = spread(0.03, 5), rng.uniform(0, 0.12, (2, count))
    if name == "HullWhite":
        exact = jxr.HullWhite(curve=HULL_WHITE.curve, speed=speed, sigma=spread(1e-4, 0.02))
        return exact, exact
    r0, level = rates[0] * (rng.random(count) > 0.15), rates[1]
    sigma, gamma = (spread(0.001, 0.5), 0.5) if name == "CIR" else (spread(1e-5, 0.02), 0)
    exact = getattr(jxr, name)(r0=r0, speed=speed, level=level, sigma=sigma)
    return exact, jxr.CKLS(r0=r0, alpha=speed * level, beta=-speed, sigma=sigma, gamma=gamma)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["CIR", "Vasicek", "HullWhite"])
def test_swaptions_are_within_the_promise_and_the_estimate_over_a_wide_range(name):
    rng, count = np.random.default_rng(1), 64
    exact, model = random_models(name, rng, count)
    start = np.exp(rng.uniform(np.log(1 / 365), np.log(30), count))
    dates = {"start": start, "end": start + rng.integers(1, 31, count)}
    forward = jxr.swap_rate(exact, jxr.Swap.regular(**dates, fixed_rate=0))
    strike = forward + 0.005 * rng.uniform(-1, 1, count) * np.minimum(start**0.5, 2)
    swaps = jxr.Swap.regular(**dates, fixed_rate=strike, payer=rng.random(count) < 0.5)
    options = jxr.Swaption(swaps, jxr.European(start))
    result, expected = tuned(jxr.valuation)(model, options, ENGINE), jxr.price(exact, options)
    assert_close(result.price, expected, atol=0.1 * BP)
    assert_close(result.price, expected, atol=result.error + 1e-9)


SWAPS = jxr.Swap.regular(start=3, end=8, fixed_rate=np.linspace(0.035, 0.055, 5))
SWAPTIONS = jxr.Swaption(SWAPS, jxr.European(3))


@pytest.mark.parametrize("name", quick(["CIR", "HullWhite"]))
@pytest.mark.parametrize(("scheme", "order"), [("implicit", 1), ("second_order", 2)])
def test_each_scheme_converges_at_its_order(name, scheme, order):
    model = SOURCES[name].value
    # The implicit method's error in time shows alone once the nodes are many.
    sizes = [(512, 50), (512, 200)] if order == 1 else [(48, 40), (192, 160)]
    engines = (jxr.FiniteDifference(*size, scheme=scheme, extrapolation=False) for size in sizes)
    exact = jxr.price(model, SWAPTIONS)
    coarse, fine = (abs(jxr.price(model, SWAPTIONS, each) - exact).max() for each in engines)
    assert_close(np.log(coarse / fine) / np.log(4), order, atol=0.2)


def test_the_implicit_method_prices_a_cir_zero_and_never_rings():
    """Lyuu (2002), programming assignment 25.2.7."""
    engine, zero = jxr.FiniteDifference(256, 1000, scheme="implicit"), jxr.ZeroBond(5)
    model = jxr.CIR(r0=np.linspace(0, 0.3, 7), speed=0.06, level=0.09, sigma=0.5)
    prices = jxr.price(model, zero, engine)
    assert_close(prices, jxr.price(model, zero), atol=2 * BP)
    assert np.all(np.diff(prices, 2) > 0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["CIR", "HullWhite", "ShiftedCIR"])
def test_greeks_converge_to_the_closed_forms(name):
    model = SOURCES[name].value
    exact = jxr.greeks(model, SWAPTIONS)
    coarse, fine = (jxr.greeks(model, SWAPTIONS, e) for e in (jxr.FiniteDifference(48, 24), ENGINE))
    for field in ("delta", "gamma", "vega", "theta"):
        expected = getattr(exact, field)
        errors = [abs(getattr(each, field) - expected).max() for each in (coarse, fine)]
        assert errors[1] < 1e-4 * abs(expected).max(), field
        assert errors[1] < errors[0] / 10, field


@pytest.mark.slow
def test_a_lognormal_models_greeks_satisfy_the_term_structure_equation():
    model, bermudan = SOURCES["Ogden"].value, INSTRUMENTS["Bermudan"].value
    risk, r = jxr.greeks(model, bermudan), model.r0
    drift, variance = model.speed * (model.level - r), (model.sigma * r) ** 2
    change = risk.theta + drift * risk.delta + variance / 2 * risk.gamma
    assert_close(change, r * risk.price, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["HullWhite", "ShiftedCIR", "BlackKarasinski", "BlackDermanToy"])
def test_forward_induction_reprices_the_curve_on_any_grid(name):
    model, zeros = SOURCES[name].value, jxr.ZeroBond([0.3, 2, 7.7, 30])
    actual = jxr.price(model, zeros, jxr.FiniteDifference(32, 12))
    assert_close(actual, jxr.price(model.curve, zeros), atol=1e-12)


def _digital(rates, strike):
    return rates.short_rate > strike


def _bond_call(rates, strike):
    return jnp.maximum(jnp.exp(-3 * rates.zero_rates[0]) - strike, 0)


def test_a_digital_has_the_forward_measures_price_and_delta():
    strikes = np.linspace(0.0, 0.06, 13)

    def exact(r0):
        # Under Merton's model with no drift, that measure lowers the mean by σ²T²/2.
        bond = jnp.exp(-2 * r0 + 0.01**2 * 8 / 6)
        return bond * jax.scipy.stats.norm.cdf(r0 - 2 * 0.01**2, strikes, 0.01 * 2**0.5)

    def ours(r0):
        option = jxr.EuropeanPayoff(_digital, 2, terms={"strike": strikes})
        return jxr.price(jxr.Merton(r0=r0, drift=0, sigma=0.01), option)

    actual, expected = (jax.jit(lambda f=f: jax.jvp(f, (0.03,), (1.0,)))() for f in (ours, exact))
    assert_close(actual[0], expected[0], atol=0.1 * BP)
    assert_close(actual[1], expected[1], atol=2e-4 * stats.norm.pdf(0, scale=0.01))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["CIR", "HullWhite", "BlackKarasinski", "Ogden", "Constantinides"])
def test_a_payoff_in_the_curve_is_the_bond_option_that_it_spells_out(name):
    model, strikes = SOURCES[name].value, np.array([0.86, 0.88, 0.9])
    option = jxr.EuropeanPayoff(_bond_call, 2, terms={"strike": strikes}, tenors=[3])
    expected = jxr.price(model, jxr.BondOption(jxr.ZeroBond(5), jxr.European(2), strikes))
    assert_close(jxr.price(model, option), expected, atol=0.01 * BP)
    sampled = jxr.valuation(model, option, jxr.MonteCarlo(jax.random.key(0), 2**13))
    assert_close(sampled.price, expected, atol=4 * sampled.error + 0.01 * BP)
    assert sampled.error.max() < 5 * BP


@pytest.mark.slow
@pytest.mark.parametrize("name", ["BlackKarasinski", "DiscreteHoLee", "Dothan", "ShiftedCIR"])
def test_the_short_rate_at_expiry_is_worth_the_forward_rate(name):
    model, times = SOURCES[name].value, np.array([0, 0.8, 6.0])
    paid = jxr.price(model, jxr.EuropeanPayoff(lambda rates: rates.short_rate, times))
    assert_close(paid / jxr.discount(model, times), jxr.forward_rate(model, times), atol=1e-7)


def test_a_payoff_must_be_one_amount():
    option = jxr.EuropeanPayoff(lambda rates: rates.zero_rates, 1, tenors=[1, 2])
    with pytest.raises(ValueError, match=r"one amount, but returns shape \(2,\)"):
        jxr.price(CIR, option)
    with pytest.raises(TypeError, match=r"Engines that can: FiniteDifference\(\), MonteCarlo"):
        jxr.price(CIR, option, jxr.TrinomialTree())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"points": 8}, "points must be .*24"),
        ({"steps": 10**6}, "steps must be"),
        ({"scheme": "explicit"}, "'second_order', 'implicit', but is 'explicit'"),
    ],
)
def test_a_bad_setting_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        jxr.FiniteDifference(**settings)


@pytest.mark.parametrize("mode", [pytest.param(jax.grad, marks=pytest.mark.slow), jax.jacfwd])
def test_a_derivative_follows_the_moving_nodes_in_tuned_machine_code(mode):
    def price(sigma):
        model = jxr.CIR(r0=0.03, speed=0.3, level=0.045, sigma=sigma)
        return jxr.price(model, jxr.ZeroBond(1.3), jxr.FiniteDifference(32, 16, scheme="implicit"))

    sigmas = 0.09 + 1e-5 * np.arange(8)
    prices, vegas = tuned(jax.vmap(lambda sigma: (price(sigma), mode(price)(sigma))))(sigmas)
    assert_close(vegas[1:-1], (prices[2:] - prices[:-2]) / 2e-5, rtol=1e-5)


@pytest.mark.slow
def test_an_option_is_discounted_by_the_models_own_shift_through_steps_in_its_parameters():
    """The call is sure to be exercised, so the curve alone gives its value."""
    speed, sigma = jxr.Piecewise([4.0], [0.2, 0.02]), jxr.Piecewise([2.5, 7.0], [0.02, 0.01, 0.025])
    model = jxr.HullWhite(curve=HULL_WHITE.curve, speed=speed, sigma=sigma)
    call = jxr.BondOption(jxr.ZeroBond(12), jxr.European(10), strike=0.1)
    at_expiry, at_maturity = jxr.discount(model.curve, np.array([10.0, 12.0]))
    assert_close(jxr.price(model, call, ENGINE), at_maturity - 0.1 * at_expiry, atol=0.001 * BP)
