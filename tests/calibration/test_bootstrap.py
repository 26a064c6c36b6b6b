"""Bootstrapped volatilities, checked on trees that are built here in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxrates as jxr
from jaxrates.calibration.bootstrap import bootstrap_bdt, bootstrap_ho_lee
from tests.support import assert_close, difference, run_once

YEARS = [1, 2, 3, 4, 5]
YIELDS = np.array([0.10, 0.11, 0.12, 0.125, 0.13])
VOLS = np.array([0.20, 0.19, 0.18, 0.17, 0.16])
NAN = np.nan


def annual_curve(yields):
    return jxr.Curve.from_zero_rates(YEARS, yields, compounding="annual")


def sigmas(yields, vols):
    return bootstrap_bdt(annual_curve(yields), YEARS, vols, dt=1).sigma.values


def bdt_tree(discounts, sigma, dt, period):
    """The rows of rates and the yield volatilities. Rates compound every `period` (0: always)."""

    def discount(rates):
        return (1 + rates * period) ** (-dt / period) if period else np.exp(-rates * dt)

    def error(level, prices, shape, target):
        return prices @ discount(level * shape) - target

    prices, rows, vols = np.ones((3, 1)), [], []  # from the root, the down node and the up node
    for i, target in enumerate(discounts):
        shape = np.exp(sigma[i] * np.sqrt(dt) * (2 * np.arange(i + 1) - i))
        rows.append(shape * brentq(error, 0, 1, (prices[0], shape, target), xtol=1e-18))
        held = prices * discount(rows[-1])
        prices = (np.pad(held, [(0, 0), (0, 1)]) + np.pad(held, [(0, 0), (1, 0)])) / 2
        if i == 0:
            prices[1:] = np.eye(2)
        else:
            rates = -np.log(held[1:].sum(axis=1)) / (i * dt)
            down, up = np.expm1(rates * period) if period else rates
            vols.append(np.log(up / down) / (2 * np.sqrt(dt)))
    return rows, np.array(vols)


def test_the_tree_of_black_derman_and_toy():
    model = bootstrap_bdt(annual_curve(YIELDS), YEARS, VOLS, dt=1)
    sigma = np.asarray(model.sigma.values)
    assert model.compounding == "periodic"
    assert_close(model.sigma.times, [1, 2, 3, 4])
    assert sigma[0] == sigma[1]
    rows, vols = bdt_tree((1 + YIELDS) ** -np.array(YEARS), sigma, 1, 1)
    printed = [10, 9.7916, 14.3180, 9.7600, 13.7669, 19.4187, 8.7172, 11.8303, 16.0552, 21.7888]
    printed += [8.6534, 11.3405, 14.8619, 19.4767, 25.5246]
    assert_close(100 * np.concatenate(rows), printed, atol=5e-5)
    assert_close(vols, VOLS[1:], atol=1e-13)


def test_sigma_is_held_after_the_last_quote():
    sigma = sigmas([0.05] * 5, [NAN, 0.20, 0.18, NAN, NAN])
    assert_close(sigma, [0.2, 0.2, 0.160337, 0.160337, 0.160337], atol=5e-7)


def test_missing_quotes_are_interpolated_and_flat_before_the_first():
    assert_close(sigmas(YIELDS, [0.9, 0.19, NAN, NAN, 0.16]), sigmas(YIELDS, VOLS), atol=1e-13)
    flat = sigmas(YIELDS, [0.18, 0.18, 0.18, 0.17, 0.16])
    assert_close(sigmas(YIELDS, [NAN, NAN, 0.18, 0.17, 0.16]), flat, atol=1e-13)


def test_no_yield_volatility_is_no_short_rate_volatility():
    assert_close(sigmas(YIELDS, np.zeros(5)), 0, atol=1e-14)


@pytest.mark.parametrize(("vol", "fault"), [(0.05, "low"), (0, "low"), (0.8, "high"), (4, "high")])
def test_the_first_volatility_that_no_tree_has_is_named(vol, fault):
    with pytest.raises(ValueError, match=f"volatility of {vol} at 3 years. It is too {fault}"):
        sigmas([0.05] * 5, [0.2, 0.2, vol, 0.01, 2.0])


def test_a_negative_forward_rate_is_the_curves_fault():
    with pytest.raises(ValueError, match=r"positive forward rates.*between 2 and 3 years"):
        sigmas([0.05, 0.05, 0.02, 0.03, 0.04], VOLS)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("compounding", "period"), [("continuous", 0), ("periodic", 1 / 12), (2, 0.5)]
)
def test_monthly_steps_over_thirty_years_recover_a_known_sigma(compounding, period):
    times = np.arange(1, 361) / 12
    curve = annual_curve([0.002, 0.01, 0.03, 0.028, 0.032])
    sigma = 0.12 + 0.3 * np.exp(-times / 5) + 0.05 * (times > 12)
    _, vols = bdt_tree(np.asarray(jxr.discount(curve, times)), sigma, 1 / 12, period)
    model = bootstrap_bdt(curve, times[1:], vols, dt=1 / 12, compounding=compounding)
    assert_close(model.sigma.values[1:], sigma[1:], atol=1e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:jaxrates is running in float32")
def test_float32_keeps_three_digits_over_thirty_years():
    def solve(dtype):
        curve, vols = annual_curve(np.asarray(YIELDS / 3, dtype)), np.array([0.2, 0.11], dtype)
        curve = jax.tree.map(lambda leaf: leaf.astype(dtype), curve)
        return bootstrap_bdt(curve, [1, 30], vols, dt=1 / 12).sigma.values

    single = solve(np.float32)
    assert single.dtype == np.float32
    assert_close(single, solve(np.float64), atol=1e-3)


@pytest.mark.slow
def test_a_traced_failure_spoils_only_its_own_member():
    vols = np.array([VOLS, [0.2, 0.2, 0.05, 0.1, 0.1], [0.2, 0.2, 2, 2, 2], [NAN] * 5, -VOLS])
    yields = np.array([YIELDS, [0.05, 0.05, 0.02, 0.03, 0.04]])
    result = np.array(run_once(sigmas, yields[:, None], vols))
    assert_close(result[0, 0], sigmas(YIELDS, VOLS), atol=1e-13)
    assert np.isnan(result.reshape(10, 5)[1:]).all()


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2])
def test_derivatives_match_differences_despite_missing_quotes(order):
    def total(x):
        vols = np.array([0.2, 0.19, NAN, 0.17, NAN]) + x * np.array([1, -1, 1, 2, 1])
        return sigmas(YIELDS + x * np.arange(5), vols).sum()

    function = total if order == 1 else jax.jit(jax.jacfwd(total))
    assert_close(run_once(jax.grad(function), 0.0), difference(function, 1e-4), rtol=1e-7)


@pytest.mark.slow
def test_a_long_gradient_matches_differences():
    def total(x):
        curve, vols = annual_curve(YIELDS / 3 + x / 10), jnp.array([0.2, 0.15, NAN]) + x
        return bootstrap_bdt(curve, [1, 8, 10.6], vols, dt=0.1).sigma.values.mean()

    assert_close(jax.grad(total)(0.0), difference(total, 1e-4), rtol=1e-7)


@pytest.mark.parametrize("up", [0.5, 0.3])
def test_a_ho_lee_tree_has_the_quoted_volatilities(up):
    dt, maturities, vols = 0.5, [1.5, 2, 3.2], [0.012, 0.011, 0.0115]
    sigma = np.asarray(bootstrap_ho_lee(annual_curve(YIELDS), maturities, vols, dt=dt).sigma.values)
    assert len(sigma) == 6
    for n in range(2, 7):
        prices = np.ones(n + 1)
        for i in range(n - 1, 0, -1):
            rates = 0.03 + sigma[i] * np.sqrt(dt / (up * (1 - up))) * np.arange(i + 1)
            prices = np.exp(-rates * dt) * ((1 - up) * prices[:-1] + up * prices[1:])
        gap = np.log(prices[0] / prices[1]) / ((n - 1) * dt)
        expected = np.interp(n * dt, maturities, vols)
        assert_close(np.sqrt(up * (1 - up) / dt) * gap, expected, atol=1e-14)


def test_ho_lee_volatilities_may_fall_only_as_fast_as_a_mean_can():
    def solve(vols):
        return bootstrap_ho_lee(annual_curve(YIELDS), [2, 3, 4], vols, dt=1).sigma.values

    vols = np.array([[0.01, 0.01 / 2, 0.01 / 3], [0.01, 0.009, 0.005]])
    with pytest.raises(ValueError, match=r"0\.005 at 4 years in batch member 1\. It is too low"):
        solve(vols)
    result = np.asarray(run_once(solve, vols))
    assert_close(result[0], [0.01, 0.01, 0, 0], atol=1e-17)
    assert np.isnan(result[1]).all()


@pytest.mark.parametrize("bootstrap", [bootstrap_bdt, bootstrap_ho_lee])
@pytest.mark.parametrize(
    ("maturities", "vols", "dt", "message"),
    [
        ([2, 3], [0.01, 0.01], 0, "dt must be positive"),
        ([2, 3], [0.01, 0.01], [1, 2], "dt must be one number"),
        ([2, 3], [0.01, 0.01], 1e-4, "at most 5000 steps, but would take 30000"),
        ([2, 3], [0.01, 0.01], 2, r"quote at two steps \(4 years\)"),
        ([1, 3], [0.01, NAN], 1, "quote at two steps"),
        ([], [], 1, "quote at two steps"),
        ([3, 2], [0.01, 0.01], 1, "maturities must be strictly increasing"),
        ([2, 3], [0.01], 1, "as many vols as maturities"),
        ([2, 3], [0.01, -0.01], 1, "vols must be zero or more"),
    ],
)
def test_bad_input_is_refused(bootstrap, maturities, vols, dt, message):
    with pytest.raises(ValueError, match=message):
        bootstrap(annual_curve(YIELDS), maturities, vols, dt=dt)


def test_what_decides_the_steps_must_be_concrete():
    with pytest.raises(TypeError, match=r"dt .* must be concrete"):
        jax.jit(lambda dt: bootstrap_bdt(annual_curve(YIELDS), YEARS, VOLS, dt=dt))(1.0)
