"""Greeks against identities and against bumps."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxrates as jxr
from tests.catalogue import INSTRUMENTS, INTERPOLATIONS, MODELS, PILLARS, RATES, curve
from tests.support import assert_close, difference, quick

BOND, SWAPTION = (INSTRUMENTS[name].value for name in ("Bond", "Swaption"))
QUICK_PAIRS = [("CIR", "Bond"), ("Steps", "Swaption"), ("Vasicek", "Consol")]
SLOW_PAIRS = [
    ("HoLee", "Swap"),
    ("CIR", "BondOption"),
    ("ShiftedCIR", "Cap"),
    ("ShiftedCIR", "Floater"),
    ("HullWhite", "Consol"),
    ("HullWhite", "Floor"),
    ("Merton", "BondOption"),
]


@pytest.mark.parametrize(
    ("name", "contract"),
    QUICK_PAIRS + [pytest.param(*pair, marks=pytest.mark.slow) for pair in SLOW_PAIRS],
)
def test_theta_delta_and_gamma_satisfy_the_term_structure_equation(name, contract):
    model, instrument = MODELS[name], INSTRUMENTS[contract].value
    result, rate = jxr.greeks(model, instrument), jxr.zero_rate(model, 0.0)
    speed = getattr(model.speed, "values", np.atleast_1d(model.speed))[0]
    drift, variance = (
        jxr.drift_theta(model, 0.0) - speed * rate,
        jxr.yield_volatility(model, 0.0) ** 2,
    )
    income = instrument.coupon if contract == "Consol" else 0
    change = result.theta + drift * result.delta + variance / 2 * result.gamma + income
    assert_close(change, rate * result.price, atol=1e-13)
    assert_close(result.duration * result.price, -result.delta, rtol=1e-14)
    assert_close(result.convexity * result.price, result.gamma, rtol=1e-14)


@pytest.mark.parametrize("name", quick(MODELS, "CIR"))
def test_a_zeros_duration_is_b_and_a_coupon_bonds_is_the_weighted_mean(name):
    model = MODELS[name]
    b = np.asarray(jxr.affine_coefficients(model, BOND.times)[1])
    zeros, bond = jxr.greeks(model, jxr.ZeroBond(BOND.times)), jxr.greeks(model, BOND)
    assert_close([zeros.duration, zeros.convexity], [b, b**2], rtol=1e-13)
    weights = BOND.amounts * zeros.price / bond.price
    assert_close([bond.duration, bond.convexity], [weights @ b, weights @ b**2], rtol=1e-13)


def test_cirs_delta_and_vega_are_the_derivatives_in_r0_and_sigma():
    model = MODELS["CIR"]
    result = jxr.greeks(model, BOND)

    def bumped(name):
        def price(h):
            return jxr.price(dataclasses.replace(model, **{name: getattr(model, name) + h}), BOND)

        return difference(price, 1e-4)

    assert_close([result.delta, result.vega], [bumped("r0"), bumped("sigma")], rtol=1e-8)
    for name in ("r0", "speed", "level", "sigma"):
        assert_close(getattr(result.model, name), bumped(name), rtol=1e-8)
    assert result.key_rates is None


def test_vega_shifts_every_step_of_sigma_and_key_rates_bump_one_zero_rate_each():
    model = MODELS["Steps"]
    result = jxr.greeks(model, SWAPTION)

    def price(shift=0.0, bumps=0.0):
        sigma = jxr.Piecewise(model.sigma.times, model.sigma.values + shift)
        moved = jxr.Curve.from_zero_rates(PILLARS, np.add(RATES, bumps))
        return jxr.price(dataclasses.replace(model, sigma=sigma, curve=moved), SWAPTION)

    assert_close(result.vega, difference(price, 1e-5), rtol=1e-8)
    expected = [difference(lambda h, row=row: price(bumps=h * row), 1e-5) for row in np.eye(4)]
    assert_close(result.key_rates, expected, atol=1e-8)


def test_each_member_of_a_batch_has_its_own_key_rates_though_the_curve_is_shared():
    times = np.asarray(BOND.times)
    result = jxr.greeks(MODELS["HullWhite"], jxr.ZeroBond(times))
    assert result.key_rates.shape == (times.size, len(PILLARS))
    assert_close(result.key_rates.sum(axis=-1), -times * result.price, rtol=1e-13)
    assert_close(result.vega, 0, atol=1e-15)


def test_on_a_flat_curve_duration_is_macaulays():
    result = jxr.greeks(jxr.Curve.flat(0.05), BOND, order=1)
    values = BOND.amounts * np.exp(-0.05 * BOND.times)
    assert_close(result.duration, values @ BOND.times / values.sum(), rtol=1e-14)
    assert_close(jxr.classical_duration(BOND, result.price), result.duration, rtol=1e-13)
    modified = jxr.classical_duration(BOND, result.price, compounding="annual")
    assert_close(modified, result.duration * np.exp(-0.05), rtol=1e-13)
    assert_close(result.theta, 0.05 * result.price, rtol=1e-13)
    assert (result.vega, result.gamma, result.convexity) == (None, None, None)


def test_a_price_that_no_yield_gives_has_none():
    assert np.isnan(jxr.yield_to_maturity(BOND, [0, -1, np.nan])).all()


@pytest.mark.parametrize("interpolation", quick(INTERPOLATIONS, "log_linear"))
def test_par_key_rates_agree_with_bumping_each_par_yield(interpolation):
    pillars, yields = [0.5, 2, 3, 5, 10], np.array([0.025, 0.031, np.nan, 0.036, 0.038])

    def model(bumps):
        built = jxr.Curve.from_par_yields(pillars, yields + bumps, 1, interpolation=interpolation)
        return jxr.HullWhite(curve=built, speed=0.08, sigma=0.01)

    expected = difference(lambda h: jxr.price(model(h * np.eye(5)), SWAPTION), 1e-6)
    risk = jxr.par_key_rates(model(np.zeros((5, 5)))[0], SWAPTION, frequency=1)
    assert_close(risk, expected, atol=1e-7)
    assert risk[2] == 0


def test_a_par_bond_has_risk_to_its_own_par_yield_alone():
    coupon = jxr.par_yield(curve(), 5.0)
    risk = jxr.par_key_rates(curve(), jxr.Bond.fixed_rate(maturity=5, coupon=coupon))
    annuity = (1 - jxr.discount(curve(), 5.0)) / coupon
    assert_close(risk, [0, 0, -annuity, 0], atol=1e-12)


@pytest.mark.parametrize(("name", "exposure"), [("Vasicek", 0.012), ("CIR", 0.09 * 0.03)])
def test_a_bond_is_expected_to_earn_the_short_rate_plus_the_reward_for_its_risk(name, exposure):
    b = jxr.affine_coefficients(MODELS[name], BOND.times)[1]
    returns = jxr.expected_return(MODELS[name], jxr.ZeroBond(BOND.times), -0.3)
    assert_close(returns, 0.03 + 0.3 * exposure * b, rtol=1e-13)


@pytest.mark.parametrize("speed", [0, 0.1])
@pytest.mark.parametrize(("strike", "expiry"), [(19, [1, 1]), (1, [0, 1]), (1, [0, 0])])
def test_greeks_are_finite_for_worthless_expired_and_certain_options(speed, strike, expiry):
    model = jxr.HullWhite(curve=jxr.Curve.flat(0), speed=speed, sigma=[0.01, 0])
    result = jxr.greeks(model, jxr.BondOption(jxr.ZeroBond(5), jxr.European(expiry), strike=strike))
    assert_close(result.price, 0)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))


def test_greeks_print_their_numbers_and_make_a_table():
    result = jxr.greeks(MODELS["HullWhite"], jxr.ZeroBond(BOND.times))
    table = result.to_pandas()
    assert len(table) == len(BOND.times)
    assert_close(table["duration"], result.duration)
    assert_close(table["key_rates_3"], result.key_rates[:, 3])
    assert f"{float(result.price[0]):.6g}" in repr(result)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.price = 1.0


@pytest.mark.slow
def test_thetas_own_gradient_sees_the_shift_move_with_the_parameters():
    def theta(speed):
        model = jxr.ShiftedCIR(curve=curve(), r0=0.03, speed=speed, level=0.045, sigma=0.09)
        return jxr.greeks(model, BOND, order=1).theta

    assert_close(jax.grad(theta)(0.3), difference(lambda h: theta(0.3 + h), 1e-3), rtol=1e-7)


@pytest.mark.slow
def test_a_caps_padding_has_no_gamma():
    model = jxr.HullWhite(curve=curve(), speed=0.05, sigma=0.01)
    caps = jxr.Cap(np.array([[1, 2, 2], [1, 1.5, 2]]), 0.04)
    alone = jxr.greeks(model, jxr.Cap([1, 2], 0.04))
    assert_close(jxr.greeks(model, caps).gamma[0], alone.gamma, rtol=1e-12)
