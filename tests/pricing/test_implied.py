"""Black and normal volatilities, to prices and back."""

import jax
import numpy as np
import pytest
from scipy.stats import norm

import jaxrates as jxr
from tests.support import assert_close, quick, run_once

CURVE, FORWARD = jxr.Curve.flat(0.03), np.expm1(0.03)
DEVIATIONS = np.array([0, 1e-9, 0.01, 0.5, 1, 2, 3, 4])
each_kind = pytest.mark.parametrize("kind", ["normal", "black"])


def swaptions(strike, payer):
    swap = jxr.Swap.regular(start=4, end=9, fixed_rate=strike, payer=payer)
    return jxr.Swaption(swap, jxr.European(4))


def away(kind, deviations):
    """A usual volatility, and the strikes that lie this far from the forward."""
    if kind == "normal":
        return 0.008, FORWARD + 0.016 * deviations
    return 0.05, FORWARD * np.exp(0.1 * deviations)


def round_trip(option, volatility, curve=CURVE, **convention):
    price = jxr.price_from_volatility(curve, option, volatility, **convention)
    return jxr.implied_volatility(curve, option, price, **convention)


@each_kind
@pytest.mark.parametrize("side", [1, -1])
def test_the_volatility_is_recovered_in_and_far_out_of_the_money(kind, side):
    volatility, strikes = away(kind, side * np.concatenate([-DEVIATIONS, 6 * DEVIATIONS]))
    assert_close(round_trip(swaptions(strikes, side), volatility, kind=kind), volatility, rtol=1e-9)


@pytest.mark.parametrize(("kind", "low", "high"), [("normal", 1e-7, 0.1), ("black", 1e-6, 3)])
def test_tiny_and_huge_volatilities_are_recovered_at_the_money(kind, low, high):
    volatilities = np.geomspace(low, high, 16)
    recovered = round_trip(swaptions(np.full(16, FORWARD), 1), volatilities, kind=kind)
    assert_close(recovered, volatilities, rtol=1e-8)


@pytest.mark.parametrize("kind", quick(["normal", "black"], "black"))
def test_one_volatility_reprices_a_whole_cap_even_at_negative_rates(kind):
    caps = jxr.Cap.regular(end=[1, 2, 5, 10, 30], strike=[[-0.008], [-0.005], [0], [0.02]])
    volatility = 0.006 if kind == "normal" else 0.3
    recovered = round_trip(caps, volatility, jxr.Curve.flat(-0.005), kind=kind, shift=0.02)
    assert_close(recovered, volatility, rtol=1e-9)


def test_a_gaussian_zero_has_the_black_volatility_of_jamshidians_formula():
    model = jxr.HullWhite(curve=CURVE, speed=0.1, sigma=0.01)
    calls = jxr.BondOption(jxr.ZeroBond(9), jxr.European(3), strike=[0.7, 0.83, 1.1])
    variance = 0.01**2 * -np.expm1(-0.6) / 0.2 * (np.expm1(-0.6) / 0.1) ** 2
    implied = jxr.implied_volatility(CURVE, calls, jxr.price(model, calls), kind="black")
    assert_close(implied, np.sqrt(variance / 3), rtol=1e-10)


@each_kind
def test_intrinsic_value_gives_zero_and_an_impossible_or_missing_price_nan(kind):
    options = swaptions(np.full(16, 0.02), 1)
    intrinsic = np.exp(-0.03 * np.arange(5, 10)).sum() * (FORWARD - 0.02)
    at_zero = jxr.price_from_volatility(CURVE, options, 0.0, kind=kind)
    assert_close(at_zero, intrinsic, rtol=1e-13)
    prices = np.resize([at_zero[0], intrinsic - 1e-6, -1, np.nan, 1e6], 16)
    implied = np.asarray(jxr.implied_volatility(CURVE, options, prices, kind=kind))
    assert implied[0] == 0
    assert np.isnan(implied[1:5]).all()


def test_the_implied_volatilitys_derivative_in_the_price_is_one_over_vega():
    volatility, strikes = away("normal", np.concatenate([-DEVIATIONS, DEVIATIONS]))
    options = swaptions(strikes, 1)
    prices = jxr.price_from_volatility(CURVE, options, volatility, kind="normal")
    slope = jax.grad(lambda p: jxr.implied_volatility(CURVE, options, p, kind="normal").sum())
    vega = np.exp(-0.03 * np.arange(5, 10)).sum() * 2 * norm.pdf((FORWARD - strikes) / 0.016)
    assert_close(run_once(slope, prices), 1 / vega, rtol=1e-8)


def test_blacks_formula_at_negative_rates_asks_for_a_shift():
    with pytest.raises(ValueError, match=r"-0\.01.*shift="):
        jxr.price_from_volatility(CURVE, swaptions(np.full(16, -0.01), 1), 0.2, kind="black")


def test_a_black_number_passed_as_a_normal_volatility_warns():
    with pytest.warns(UserWarning, match=r"0\.1148.*Black"):
        jxr.price_from_volatility(CURVE, swaptions(np.full(16, 0.03), 1), 0.1148, kind="normal")


@pytest.mark.filterwarnings("ignore:jaxrates is running in float32")
@pytest.mark.parametrize("double", [True, False], ids=["float64", "float32"])
def test_rounding_noise_is_no_volatility(double):
    """A payer and a receiver share their volatility, and one of them is out of the money."""
    strikes, sides = FORWARD + 0.0036 * np.linspace(-16, 16, 321), np.array([[1], [-1]])

    def implied():
        curve, options = jxr.Curve.flat(0.03), swaptions(strikes, sides)
        prices = jxr.price(jxr.HullWhite(curve=curve, speed=0.05, sigma=0.002), options)
        return np.asarray(jxr.implied_volatility(curve, options, prices, kind="normal"))

    expected = np.where(strikes > FORWARD, *implied())
    with jax.enable_x64(double):
        actual = implied()
    assert (actual[:, 140:181] > 0).all()
    assert_close(np.where(actual == 0, expected, actual), expected, rtol=0.02)
