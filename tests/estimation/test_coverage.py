"""Over many simulated histories, estimates centre on the truth and their errors cover it."""

import jax
import numpy as np
import pytest

import jaxrates as jxr
from tests.references import histories
from tests.support import assert_close, assert_within_errors, tuned

pytestmark = pytest.mark.slow
COUNT = 400


def estimate(model, rates, **options):
    return tuned(lambda rates: jxr.estimate(model, rates, **options))(rates)


def assert_covers(fit, truth):
    """A 95% interval's share of hits has a standard error of 1.1% in 400 histories."""
    assert fit.converged.all()
    for name, value in truth.items():
        scores = np.asarray((fit.parameters[name] - value) / fit.standard_errors[name])
        assert_close(np.mean(np.abs(scores) < 1.96, axis=0), 0.95, atol=0.04)
        assert_close(np.median(scores, axis=0), 0, atol=0.45)  # the speed's bias is 0.3 of these


@pytest.mark.parametrize(
    ("name", "method", "usual", "length"),
    [
        ("Vasicek", "mle", 1 / 12, 1200),
        ("Vasicek", "ols", 1 / 250, 20_000),
        ("CIR", "mle", 1 / 12, 1200),
        ("CIR", "ols", 1 / 250, 20_000),
        ("CKLS", "mle", 1 / 52, 4000),
        ("CKLS", "gmm", 1 / 100, 20_000),
    ],
)
def test_each_estimator_recovers_the_truth_on_uneven_dates_with_gaps(name, method, usual, length):
    truth, (gaps, times) = getattr(histories, name.upper()), histories.uneven(length, usual)
    rates = getattr(histories, name.lower())(gaps, COUNT, **truth)
    rates[np.random.default_rng(2).random(rates.shape) < 0.03] = np.nan
    if method != "mle":  # these fit the discrete model, whose sigma is lower by speed × dt/2
        truth = truth | {"sigma": truth["sigma"] * (1 - 0.8 * gaps.mean() / 2)}
    assert_covers(estimate(getattr(jxr, name), rates, times=times, method=method), truth)


def test_cir_is_recovered_where_it_keeps_reaching_zero():
    truth = {"speed": 0.8, "level": 0.02, "sigma": 0.3}
    rates = histories.cir(np.full(1800, 1 / 12), COUNT, **truth)
    assert_covers(estimate(jxr.CIR, rates, dt=1 / 12), truth)


def test_a_diffusions_weights_are_recovered():
    drift = jax.tree_util.Partial(lambda w, t, r: w[0] + w[1] * r, np.zeros(2))
    diffusion = jax.tree_util.Partial(lambda w, t, r: w[0] * r ** w[1], np.array([0.1, 0.5]))
    rates = histories.ckls(np.full(5000, 1 / 52), COUNT, **histories.CKLS)
    fit = estimate(jxr.Diffusion(r0=0.03, drift=drift, diffusion=diffusion), rates, dt=1 / 52)
    assert_covers(fit, {"drift": np.array([0.04, -0.8]), "diffusion": np.array([0.3, 1.0])})


def test_the_nested_tests_reject_a_true_model_one_time_in_twenty_and_a_false_one_always():
    rates = histories.cir(np.full(10_000, 1 / 100), COUNT, **histories.CIR)
    tests = estimate(jxr.CKLS, rates, dt=1 / 100, method="gmm").tests
    assert_close(np.mean(tests["CIR"].p_value < 0.05), 0.05, atol=0.04)
    assert all((test.p_value < 0.05).all() for name, test in tests.items() if name != "CIR")


@pytest.mark.parametrize(
    ("name", "method"), [("Vasicek", "mle"), ("CIR", "mle"), ("Vasicek", "ols")]
)
def test_the_speed_is_too_high_by_about_four_over_the_years_until_corrected(name, method):
    truth = getattr(histories, name.upper())
    rates = getattr(histories, name.lower())(np.full(240, 1 / 12), 2000, **truth)
    plain, corrected = (
        estimate(getattr(jxr, name), rates, dt=1 / 12, method=method, correct_bias=flag)
        for flag in (False, True)
    )
    speed = 12 * -np.expm1(-0.8 / 12) if method == "ols" else 0.8
    assert_close(np.mean(plain.parameters["speed"]) - speed, 4 / 20, rtol=0.25)
    assert_within_errors(corrected.parameters["speed"], speed, bias=0.02)  # of order 1/years²
    assert_close(corrected.parameters["level"], plain.parameters["level"], rtol=1e-12)


@pytest.mark.parametrize("name", ["Vasicek", "CIR"])
def test_a_panel_recovers_both_worlds_and_its_bands_cover_the_short_rate(name):
    real, risk_price, maturities = getattr(histories, name.upper()), -0.5, [0.25, 1, 3, 10]
    gaps, times = histories.uneven(900, 1 / 12)
    rates = getattr(histories, name.lower())(gaps, COUNT, **real)
    model = jxr.to_risk_neutral(jxr.RealWorld(getattr(jxr, name)(r0=0.04, **real)), risk_price)
    constant, loading = jxr.affine_coefficients(model, maturities)
    rng = np.random.default_rng(3)
    yields = np.array((loading * rates[..., None] - constant) / np.array(maturities))
    yields += np.where(rng.random(yields.shape) < 0.1, np.nan, rng.normal(0, 5e-4, yields.shape))
    fit = tuned(lambda y: jxr.estimate_panel(type(model), maturities, y, times=times))(yields)
    truth = {"market_price_of_risk": risk_price, "noise": 5e-4}
    truth |= {key: getattr(model, key) for key in real}
    assert_covers(fit, truth | {f"real_world_{key}": real[key] for key in ("speed", "level")})
    for state, deviation in (fit.filtered, fit.filtered_std), (fit.smoothed, fit.smoothed_std):
        assert_close(np.mean(np.abs(state - rates) < 1.96 * deviation), 0.95, atol=0.01)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_kernel_regressions_bands_cover_the_true_curves(order):
    gaps, times = histories.uneven(6000, 1 / 250)
    rates = histories.cir(gaps, COUNT, **histories.CIR)
    fit = jxr.estimate_nonparametric(rates, times=times, order=order, points=16, bandwidth=0.002)
    inner = (fit.rates > 0.025) & (fit.rates < 0.06)
    truths = {"drift": 0.8 * (0.04 - fit.rates), "diffusion": 0.1 * fit.rates**0.5}
    for name, truth in truths.items():
        covers = (getattr(fit, f"{name}_lower") < truth) & (truth < getattr(fit, f"{name}_upper"))
        assert_close(np.mean(covers[inner]), 0.95, atol=0.03)
