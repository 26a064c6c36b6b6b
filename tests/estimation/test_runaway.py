"""A fit that has no optimum says so, and why."""

import jax
import numpy as np
import pytest

import jaxrates as jxr
from tests.support import assert_close

# Each rate lies on the other side of the mean from the one before.
ZIGZAG = np.array([310, 304, 312, 306, 309, 303, 311, 307, 308, 302, 313, 305, 309, 306, 310]) / 1e4
WANDERING = (
    np.array([310, 311, 313, 312, 315, 316, 314, 311, 309, 310, 307, 306, 308, 309, 311]) / 1e4
)
STRAIGHT = 0.03 + 1e-4 * np.arange(15)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("model", "method"),
    [(jxr.Vasicek, "mle"), slow(jxr.Vasicek, "ols"), slow(jxr.CIR, "mle"), slow(jxr.CKLS, "gmm")],
)
def test_a_series_with_no_memory_has_no_speed(model, method):
    with pytest.warns(UserWarning, match="no optimum at index 1. No rate is positively correlated"):
        fit = jxr.estimate(model, [WANDERING, ZIGZAG], dt=1 / 250, method=method)
    assert fit.converged.tolist() == [True, False]
    assert fit.reason[0] == ""
    assert "no finite speed" in fit.reason[1]


def test_a_series_with_no_surprises_has_no_volatility():
    with pytest.warns(UserWarning, match="can pass through every observation"):
        fit = jxr.estimate(jxr.Vasicek, [WANDERING, STRAIGHT], dt=1 / 250)
    assert fit.converged.tolist() == [True, False]


@pytest.mark.slow
def test_a_speed_that_is_fixed_does_not_run_away():
    """So fast a rate is white noise, whose level is the mean of all but the first."""
    guess = jxr.Vasicek(r0=0.03, speed=5000, level=0.03, sigma=0.01)
    fit = jxr.estimate(guess, ZIGZAG, dt=1 / 250, fixed="speed")
    assert fit.converged
    assert_close(fit.parameters["level"], ZIGZAG[1:].mean(), atol=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:jaxrates is running in float32")
def test_it_is_flagged_under_jit_and_in_float32():
    with jax.enable_x64(False):
        fit = jax.jit(lambda rates: jxr.estimate(jxr.Vasicek, rates, dt=1 / 250))(ZIGZAG)
    assert not fit.converged
    assert "no finite speed" in fit.reason


@pytest.mark.slow
def test_a_panel_of_pure_noise_or_of_none_has_no_maximum():
    rng, maturities = np.random.default_rng(0), np.array([1.0, 5, 20])
    true = jxr.Vasicek(r0=0.04, speed=0.3, level=0.05, sigma=0.01)
    rates = 0.04 + 1e-3 * rng.normal(size=(40, 1)).cumsum(axis=0)
    exact = jxr.zero_rate(true, maturities, t=0.0, state=rates)
    noise = 1e-4 * rng.normal(size=(40, 3))
    swings = 0.04 + 1e-3 * (-1) ** np.arange(40)[:, None] / maturities
    with pytest.warns(UserWarning, match="no optimum at index 1"):
        fit = jxr.estimate_panel(
            jxr.Vasicek, maturities, [exact + noise, exact, swings + noise], dt=1 / 12
        )
    assert fit.converged.tolist() == [True, False, False]
    assert "noise goes to zero" in fit.reason[1]
    assert "no finite speed" in fit.reason[2]


@pytest.mark.slow
def test_no_price_of_risk_takes_cir_to_negative_rates():
    history = jxr.RealWorld(jxr.CIR(r0=0.03, speed=0.2, level=0.04, sigma=0.08))
    quotes = jxr.ZeroRateQuotes([1, 5, 10], np.array([[0.035], [-0.01], [0]]) * np.ones(3))
    with pytest.warns(UserWarning, match="at index 1. No finite market price of risk"):
        fit = jxr.fit_market_price_of_risk(history, quotes)
    assert fit.converged.tolist() == [True, False, False]
