"""Greeks through the grids converge to their true values."""

import functools

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxrates as jxr
from tests.support import assert_close, run_once

CURVE = jxr.Curve.from_zero_rates([1, 2, 5, 10], [0.042, 0.041, 0.041, 0.043])
STRIKES = np.linspace(0.035, 0.055, 9)  # so that the kink falls all over a cell
SWAP = jxr.Swap.regular(start=3, end=8, fixed_rate=STRIKES)
EUROPEAN, BERMUDAN = (jxr.Swaption(SWAP, e) for e in (jxr.European(3), jxr.Bermudan(range(3, 8))))
VASICEK = jxr.Vasicek(r0=0.04, speed=0.1, level=0.05, sigma=0.012)
STEPS = jxr.Piecewise([0.7, 2.1], [0.012, 0.006, 0.01])
MODELS = {
    "HullWhite": jxr.HullWhite(curve=CURVE, speed=0.05, sigma=0.01),
    "Steps": jxr.HullWhite(curve=CURVE, speed=0.05, sigma=STEPS),
    "CIR": jxr.CIR(r0=0.04, speed=0.2, level=0.05, sigma=0.08),
}
# Each with the share of a Greek's size by which it may be out.
ENGINES = {
    "quadrature": (jxr.Quadrature(points=96), 1e-4),
    "trinomial": (jxr.TrinomialTree(steps=800), 2e-3),
    "binomial": (jxr.BinomialTree(steps=800), 1e-2),
}
FOR_FACTORS = {
    **{name: ENGINES[name] for name in ("trinomial", "binomial")},
    "differences": (jxr.FiniteDifference(), 1e-4),
}
NAMES = ("delta", "gamma", "vega", "theta")


def assert_near(actual, expected, share):
    assert_close(actual, expected, atol=share * np.abs(expected).max())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "engine"),
    [(m, e) for m in MODELS for e in ENGINES if (m, e) != ("CIR", "quadrature")],
)
def test_a_europeans_greeks_are_those_of_its_closed_form(model, engine):
    (engine, share), exact = ENGINES[engine], jxr.greeks(MODELS[model], EUROPEAN)
    risk = jxr.greeks(MODELS[model], EUROPEAN, engine)
    for name in NAMES + ("key_rates",) * (exact.key_rates is not None):
        assert_near(getattr(risk, name), getattr(exact, name), share)


def vasicek_price(option, engine, r0=VASICEK.r0, sigma=VASICEK.sigma):
    model = eqx.tree_at(lambda m: (m.r0, m.sigma), VASICEK, (r0, sigma))
    return jxr.price(model, option, engine)


def delta_and_gamma(option, engine):
    def delta(r0):
        return jax.jvp(functools.partial(vasicek_price, option, engine), (r0,), (1.0,))[1]

    return run_once(lambda r0: jax.jvp(delta, (r0,), (1.0,)), VASICEK.r0)


def test_smoothing_gives_a_tree_the_gamma_that_autodiff_would_miss():
    exact = delta_and_gamma(EUROPEAN, None)
    smooth, raw = (
        delta_and_gamma(EUROPEAN, jxr.TrinomialTree(steps=24, smoothing=on)) for on in (True, False)
    )
    assert_near(smooth[0], exact[0], 1e-3)
    assert_near(smooth[1], exact[1], 1e-3)
    assert np.abs(raw[1] - exact[1]).max() > np.abs(exact[1]).max() / 2


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
def test_a_bermudans_greeks_are_those_of_wide_bumps_on_a_very_fine_grid(engine):
    moves, fine = np.arange(-2, 3)[:, None], jxr.Quadrature(points=1024)
    first, second = np.array([1, -8, 0, 8, -1]) / 12, np.array([-1, 16, -30, 16, -1]) / 12
    by_rate = vasicek_price(BERMUDAN, fine, r0=VASICEK.r0 + 1e-3 * moves)
    by_sigma = vasicek_price(BERMUDAN, fine, sigma=VASICEK.sigma + 5e-4 * moves)
    engine, share = ENGINES[engine]
    risk = jxr.greeks(VASICEK, BERMUDAN, engine)
    assert_near(risk.delta, first @ by_rate / 1e-3, share)
    assert_near(risk.gamma, second @ by_rate / 1e-6, share)
    assert_near(risk.vega, first @ by_sigma / 5e-4, share)


@pytest.mark.slow
def test_an_americans_greeks_are_those_of_wide_bumps():
    bond = jxr.Bond.fixed_rate(maturity=8, coupon=STRIKES[::4])
    callable_bond = jxr.CallableBond(bond, jxr.American(1, 8))
    moves, fine = np.arange(-1, 2)[:, None], jxr.TrinomialTree(steps=4000)
    by_rate = vasicek_price(callable_bond, fine, r0=VASICEK.r0 + 1e-3 * moves)
    by_sigma = vasicek_price(callable_bond, fine, sigma=VASICEK.sigma + 5e-4 * moves)
    risk = jxr.greeks(VASICEK, callable_bond)
    assert_near(risk.delta, (by_rate[2] - by_rate[0]) / 2e-3, 1e-3)
    assert_near(risk.gamma, np.diff(by_rate, 2, axis=0)[0] / 1e-6, 1e-2)
    assert_near(risk.vega, (by_sigma[2] - by_sigma[0]) / 1e-3, 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("engine", FOR_FACTORS)
def test_a_factor_models_greeks_are_those_of_the_same_model_in_closed_form(engine):
    exact = jxr.greeks(jxr.HoLee(curve=CURVE, sigma=0.01), EUROPEAN)
    engine, share = FOR_FACTORS[engine]
    risk = jxr.greeks(jxr.DiscreteHoLee(curve=CURVE, sigma=0.01), EUROPEAN, engine)
    for name in (*NAMES, "key_rates"):
        assert_near(getattr(risk, name), getattr(exact, name), share)


@pytest.mark.slow
@pytest.mark.parametrize("engine", FOR_FACTORS)
def test_a_lognormal_models_greeks_satisfy_the_term_structure_equation(engine):
    # On a flat curve θ(0) = speed·ln r − ½σ² to first order, so the rate itself has no drift.
    rate, sigma = 0.045, 0.25
    model = jxr.BlackKarasinski(curve=jxr.Curve.flat(rate), speed=0.1, sigma=sigma)
    engine, share = FOR_FACTORS[engine]
    risk = jxr.greeks(model, BERMUDAN, engine)
    assert_near(risk.theta, rate * risk.price - (sigma * rate) ** 2 / 2 * risk.gamma, 5 * share)


@pytest.mark.slow
@pytest.mark.parametrize(
    "engine", [None, jxr.TrinomialTree(), jxr.BinomialTree(steps=800)], ids=str
)
def test_a_windows_ends_have_their_true_derivatives_even_on_a_slice(engine):
    def value(ends, engine):
        bond = jxr.Bond.fixed_rate(maturity=5, coupon=0.05)
        callable_bond = jxr.CallableBond(bond, jxr.American(ends[..., 0], ends[..., 1]), 1.01)
        return jxr.price(MODELS["HullWhite"], callable_bond, engine)

    ends, moves = np.array([1.2, 3.2]), 0.03 * np.eye(2)
    expected = (value(ends + moves, None) - value(ends - moves, None)) / 0.06
    assert_near(jax.jacfwd(value)(ends, engine), expected, 0.03)
