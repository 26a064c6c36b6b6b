"""Fits to option prices and to volatilities."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import export

import jaxrates as jxr
from benchmarks import market
from jaxrates.core import cores

CURVE = market.our_curve()


def at_the_money(curve, expiry, end):
    strike = jxr.swap_rate(curve, jxr.Swap.regular(start=expiry, end=end, fixed_rate=0))
    return jxr.Swaption(
        jxr.Swap.regular(start=expiry, end=end, fixed_rate=strike), jxr.European(expiry)
    )


def test_the_swaption_grid_gives_quantlibs_parameters_from_any_guess():
    # QuantLib 1.44 minimises relative errors, and counts a volatility's time in days/365.
    days = np.array([market.MONTHS.date(years) - market.TODAY for years in market.EXPIRIES])
    vols = market.NORMAL_VOLS * np.sqrt(days / 365 / market.EXPIRIES)
    quotes = jxr.NormalVolQuotes(market.our_swaption_grid(), vols, weights=vols**-2)
    guess = jxr.HullWhite(curve=CURVE, speed=[0.1, 0, 3, -0.2, 9], sigma=[0.01, 0, 1e-4, 0.1, 0.1])
    fit = jxr.calibrate(guess, quotes)
    assert fit.converged.all()
    np.testing.assert_allclose(fit.model.speed, 0.04563, atol=5e-6)
    np.testing.assert_allclose(fit.model.sigma, 0.010312, atol=5e-7)
    assert fit.model.curve.batch_shape == ()


def test_the_speed_can_be_held_against_one_black_volatility():
    curve = jxr.Curve.flat(0.022)
    quotes = jxr.BlackVolQuotes(at_the_money(curve, 1, 6), 0.2913)
    fit = jxr.calibrate(jxr.HullWhite(curve=curve, speed=0.03, sigma=0.01), quotes, fixed=["speed"])
    assert fit.model.speed == 0.03
    assert fit.model.sigma == pytest.approx(0.00689531, abs=5e-9)


def test_piecewise_volatility_matches_coterminal_swaptions():
    curve = jxr.Curve.flat(0.03)
    quotes = jxr.NormalVolQuotes(at_the_money(curve, [1, 5, 9], 10), [0.008, 0.009, 0.0085])
    guess = jxr.HullWhite(curve=curve, speed=0.03, sigma=jxr.Piecewise([1, 5, 9], [0.02] * 4))
    fit = jxr.calibrate(guess, quotes, fixed=["speed"])
    # No quote depends on the last value, so it keeps the guess.
    expected = [0.00894019, 0.01033775, 0.00893738, 0.02]
    np.testing.assert_allclose(fit.model.sigma.values, expected, atol=5e-9)
    np.testing.assert_array_equal(fit.model.sigma.times, [1, 5, 9])
    assert fit.converged


@pytest.mark.slow
def test_ho_lee_is_recovered_from_a_list_of_quotes():
    true, caps = (
        jxr.HoLee(curve=CURVE, sigma=0.007),
        jxr.Cap.regular(start=1, end=[2, 3], strike=0.05),
    )
    quotes = [
        jxr.PriceQuotes(caps, jxr.price(true, caps)),
        jxr.YieldVolQuotes([1, 5], [0.007, np.nan]),
    ]
    fit = jxr.calibrate(jxr.HoLee(curve=CURVE, sigma=0.0), quotes)
    assert fit.model.sigma == pytest.approx(0.007, rel=1e-9)
    np.testing.assert_allclose(fit.residuals, [0, 0, 0, np.nan], atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["normal", "black"])
def test_hull_white_is_recovered_from_cap_volatilities_at_negative_rates(kind):
    curve = jxr.Curve.flat(-0.004)
    true = jxr.HullWhite(curve=curve, speed=-0.02, sigma=0.005)
    caps = jxr.Cap.regular(
        start=0.5, end=[2, 5, 10, 10], strike=[0, -0.005, 0.01, 0.03], frequency=2
    )
    vols = jxr.implied_volatility(curve, caps, jxr.price(true, caps), kind=kind, shift=0.03)
    quotes = (
        jxr.BlackVolQuotes(caps, vols, 0.03) if kind == "black" else jxr.NormalVolQuotes(caps, vols)
    )
    fit = jxr.calibrate(jxr.HullWhite(curve=curve, speed=0.5, sigma=0.05), quotes)
    np.testing.assert_allclose([fit.model.speed, fit.model.sigma], [-0.02, 0.005], rtol=1e-7)


@pytest.mark.slow
def test_many_volatility_steps_are_recovered():
    expiries = np.arange(1, 12)
    values = np.random.default_rng(0).uniform(0.005, 0.012, 11)
    true = jxr.HoLee(curve=CURVE, sigma=jxr.Piecewise(expiries[:-1], values))
    swaptions = at_the_money(CURVE, expiries, 12)
    guess = jxr.HoLee(curve=CURVE, sigma=jxr.Piecewise(expiries[:-1], np.full(11, 0.01)))
    fit = jxr.calibrate(guess, jxr.PriceQuotes(swaptions, jxr.price(true, swaptions)))
    np.testing.assert_allclose(fit.model.sigma.values, values, rtol=1e-8)


TERMS = np.array([1.0, 2, 5, 10, 30])
VOLS = 0.012 * -np.expm1(-0.08 * TERMS) / (0.08 * TERMS)
NOISY = VOLS * np.array([1.05, 0.97, 1.02, 0.96, 1.08])


def fit_vols(vols, **options):
    guess = jxr.HullWhite(curve=jxr.Curve.flat(0.03), speed=0.5, sigma=0.03)
    return jxr.calibrate(guess, jxr.YieldVolQuotes(TERMS, vols), **options)


def speed_of(vols):
    return fit_vols(vols).model.speed


@pytest.mark.parametrize(
    "optimizer",
    [
        None,
        optax.lbfgs(),
        optax.adam(0.02),
        optax.chain(optax.clip(1), optax.sgd(0.1, momentum=0.9)),
    ],
    ids=["default", "lbfgs", "adam", "sgd"],
)
def test_yield_volatilities_give_the_speed_and_sigma(optimizer):
    fit = fit_vols(VOLS, optimizer=optimizer)
    assert fit.converged
    np.testing.assert_allclose([fit.model.speed, fit.model.sigma], [0.08, 0.012], rtol=1e-5)


def test_a_fit_that_stops_short_says_so():
    fit = fit_vols(VOLS, optimizer=optax.set_to_zero(), max_steps=3)
    assert not fit.converged
    assert fit.steps == 3


def test_a_bound_that_binds_is_reported():
    fit = fit_vols(0.005 * np.exp(0.1 * TERMS) / 2, bounds={"speed": (0, 1)})
    assert fit.converged
    assert fit.model.speed == 0
    assert {name: bool(flag) for name, flag in fit.at_bound.items()} == {
        "speed": True,
        "sigma": False,
    }


@pytest.mark.slow
def test_both_modes_and_second_derivatives_match_refitting():
    bumps = 1e-6 * np.eye(5)
    differences = (jax.vmap(speed_of)(NOISY + bumps) - jax.vmap(speed_of)(NOISY - bumps)) / 2e-6
    gradient = jax.jit(jax.grad(speed_of))
    np.testing.assert_allclose(gradient(NOISY), differences, rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(jax.jacfwd(speed_of)(NOISY), gradient(NOISY), rtol=1e-10)
    second = np.array([gradient(NOISY + bump) - gradient(NOISY - bump) for bump in bumps]) / 2e-6
    np.testing.assert_allclose(jax.hessian(speed_of)(NOISY), second, rtol=1e-2, atol=1)


def test_a_traced_bad_quote_spoils_only_its_market():
    vols = np.stack([VOLS, -VOLS])
    fit = jax.jit(fit_vols)(vols)
    np.testing.assert_array_equal(fit.converged, [True, False])
    np.testing.assert_allclose(fit.model.speed, [0.08, np.nan], rtol=1e-8)


def curve_fit(yields):
    guess = jxr.CIR(r0=0.03, speed=0.3, level=0.04, sigma=0.08)
    return jxr.calibrate(guess, jxr.ParYieldQuotes(TERMS, yields))


def option_fit(vols):
    swaptions = jxr.Swaption(
        jxr.Swap.regular(start=TERMS, end=TERMS + 5, fixed_rate=0.03), jxr.European(TERMS)
    )
    guess = jxr.HullWhite(curve=jxr.Curve.flat(0.03), speed=0.5, sigma=0.03)
    return jxr.calibrate(guess, jxr.NormalVolQuotes(swaptions, vols))


FITS = [(curve_fit, np.array([0.02, 0.026, 0.033, 0.04, 0.043])), (option_fit, NOISY)]


@pytest.mark.parametrize(("fit", "quotes"), FITS, ids=["curve", "options"])
@pytest.mark.export
def test_a_fit_and_its_gradient_export_for_cuda(fit, quotes):
    function = jax.jit(jax.value_and_grad(lambda quotes: fit(quotes).model.sigma))
    assert export.export(function, platforms=["cuda"])(jnp.asarray(quotes)).platforms == ("cuda",)


@pytest.mark.filterwarnings("ignore:jaxrates is running in float32")
@pytest.mark.parametrize(
    ("fit", "quotes"),
    [(fit_vols, NOISY), *(pytest.param(*pair, marks=pytest.mark.slow) for pair in FITS)],
    ids=["yield_vols", "curve", "options"],
)
def test_float32_finds_the_same_fit(fit, quotes):
    with jax.enable_x64(False):
        single = jax.device_get(fit(quotes))
    assert single.rmse.dtype == np.float32
    assert single.converged
    assert single.rmse == pytest.approx(float(fit(quotes).rmse), abs=1e-6)


def test_black_numbers_passed_as_normal_volatilities_are_noticed():
    cap = jxr.Cap.regular(start=1, end=3, strike=0.04)
    with pytest.warns(UserWarning, match=r"0.1148.*Black volatility"):
        jxr.NormalVolQuotes(cap, 0.1148)
    with pytest.warns(UserWarning, match=r"29.13.*not percent"):
        jxr.BlackVolQuotes(cap, 29.13)
    with pytest.raises(TypeError, match="Swaption, Cap, Floor or BondOption, not ZeroBond"):
        jxr.NormalVolQuotes(jxr.ZeroBond(1), 0.01)
    with pytest.raises(ValueError, match=r"as many vols as instruments.*2 and 1"):
        jxr.NormalVolQuotes(cap, [0.01, 0.01])


def test_a_black_volatility_at_a_negative_forward_asks_for_a_shift():
    guess = jxr.HoLee(curve=jxr.Curve.flat(-0.01, compounding="annual"), sigma=0.01)
    with pytest.raises(ValueError, match=r"-0\.01 .*shift="):
        jxr.calibrate(guess, jxr.BlackVolQuotes(jxr.Cap([1, 2], 0.01), 0.2))


@pytest.mark.slow
def test_a_batch_that_is_shared_among_cores_recovers_each_model_on_one_curve(monkeypatch):
    monkeypatch.setattr(cores, "core_count", lambda: 2)
    curve, ends = jxr.Curve.from_zero_rates([1, 10], [0.03, 0.04]), np.array([3, 5, 8, 12])
    swaps = jxr.Swap.regular(start=ends // 2, end=ends, fixed_rate=0.04)
    swaptions = jxr.Swaption(swaps, jxr.European(ends // 2))
    true = jxr.HullWhite(
        curve=curve, speed=np.linspace(0.01, 0.2, 67), sigma=np.linspace(0.012, 0.006, 67)
    )
    quotes = jxr.PriceQuotes(swaptions, jxr.price(true[:, None], swaptions))
    fit = jxr.calibrate(jxr.HullWhite(curve=curve, speed=0.1, sigma=0.01), quotes)
    assert fit.converged.all()
    assert fit.model.curve.batch_shape == ()
    np.testing.assert_allclose(fit.model.speed, true.speed, rtol=1e-6)
    np.testing.assert_allclose(fit.model.sigma, true.sigma, rtol=1e-6)
