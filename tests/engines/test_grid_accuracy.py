"""The grid engines' default accuracy, their estimates of error, and their orders."""

import numpy as np
import pytest

import jaxrates as jxr
from tests.references import grid
from tests.support import assert_close, quick, run_once

BP = 1e-4
PILLARS = [1, 2, 3, 5, 7, 10, 20, 30, 40]
RATES = np.array([4.2, 4.1, 4.05, 4.1, 4.2, 4.3, 4.6, 4.5, 4.4]) / 100
CURVE, LOG_DISCOUNT = jxr.Curve.from_zero_rates(PILLARS, RATES), grid.curve(PILLARS, RATES)
WEEK = 1 / 52
# The swap's start and end, and the dates of exercise or the ends of the window.
SHAPES = {
    "a week into 29 years": (WEEK, 29 + WEEK, WEEK + np.arange(29)),
    "1 into 29 years": (1, 30, np.arange(1.0, 30)),
    "30 into 29 years": (30, 59, np.arange(30.0, 59)),
    "weekly, 20 years out": (20, 30, 20 + WEEK * np.arange(29)),
    "for a week": (0, 30, (0, WEEK)),
    "for 30 years": (0, 30, (0, 30)),
    "from 2 to 30 years": (0, 30, (2, 30)),
    "for half a year, 10 years out": (0, 30, (10, 10.5)),
}


def random_models(name, rng, count=5):
    """A batch of ours, and a list of the reference's."""
    speed = rng.choice([0.0, 0.03, 0.1, 0.5, 1.5], count)
    if name == "CIR":
        r0, sigma = rng.uniform(0, 0.06, count), rng.uniform(0.02, 0.2, count)
        ours = jxr.CIR(r0=r0, speed=speed + 0.05, level=0.045, sigma=sigma)
        return ours, [grid.CIR(*p, 0.045, s) for *p, s in zip(r0, speed + 0.05, sigma, strict=True)]
    highest = 0.02 if name == "HullWhite" else 0.5
    sigma = np.append(highest * rng.uniform(0.05, 1, count - 1), highest)
    ours = getattr(jxr, name)(curve=CURVE, speed=speed, sigma=sigma)
    return ours, [getattr(grid, name)(LOG_DISCOUNT, *p) for p in zip(speed, sigma, strict=True)]


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", ["HullWhite", "BlackKarasinski", "CIR"])
def test_the_default_engine_keeps_its_promise_and_knows_its_error(name, shape):
    rng = np.random.default_rng(list(SHAPES).index(shape))
    (start, end, dates), (model, references) = SHAPES[shape], random_models(name, rng)
    rates, payer = rng.uniform(0.03, 0.06, len(model)), rng.random(len(model)) < 0.5
    window = isinstance(dates, tuple)
    swap = jxr.Swap.regular(start=start, end=end, fixed_rate=rates, payer=payer)
    exercise = jxr.American(*dates) if window else jxr.Bermudan(dates)
    result = jxr.valuation(model, jxr.Swaption(swap, exercise))

    theirs = grid.American(*dates) if window else dates
    expected = [
        grid.swaption(each, np.asarray(swap.times), rate, theirs, payer=side)
        for each, rate, side in zip(references, rates, payer, strict=True)
    ]
    assert_close(result.price, expected, atol=0.1 * BP)
    reference_error = 5e-6 if window and name == "CIR" else 3e-7
    assert_close(result.price, expected, atol=np.asarray(result.error) + reference_error)
    assert result.error.max() < BP


@pytest.mark.slow
@pytest.mark.parametrize(("name", "sigma"), [("HullWhite", 0.02), ("BlackKarasinski", 0.4)])
def test_dates_that_lie_close_together_keep_the_promise_too(name, sigma):
    gaps = np.array([1e-4, 1 / 365, 1 / 52, 1 / 12, 0.25, 0.5, 1.0])
    dates = 10.1 + np.multiply.outer(gaps, np.arange(9))
    model = getattr(jxr, name)(curve=CURVE, speed=0.01, sigma=sigma)
    bond = jxr.Bond.fixed_rate(maturity=30, coupon=0.045, frequency=1)
    result = jxr.valuation(model, jxr.CallableBond(bond, jxr.Bermudan(dates)))
    reference = getattr(grid, name)(LOG_DISCOUNT, 0.01, sigma)
    expected = [grid.callable_bond(reference, grid.Bond(30, 0.045, 1), row) for row in dates]
    assert_close(result.price, expected, atol=0.1 * BP)
    assert_close(result.price, expected, atol=np.asarray(result.error) + 3e-7)


@pytest.mark.slow
def test_a_volatility_that_dies_away_keeps_the_promise_too():
    sigma = jxr.Piecewise([1.0, 4.5], [[0.02, 0, 0], [0.02, 0.002, 0.001], [0.001, 0.02, 0.001]])
    model = jxr.HullWhite(curve=jxr.Curve.flat(0.04), speed=0.05, sigma=sigma)
    swap = jxr.Swap.regular(start=1, end=10, fixed_rate=0.043)
    bermudan = jxr.Swaption(swap, jxr.Bermudan(range(1, 10)))
    expected = jxr.price(model, bermudan, jxr.TrinomialTree(steps=9000))
    assert_close(jxr.price(model, bermudan), expected, atol=0.1 * BP)


def test_twin_dates_round_a_coupon_leave_the_issuer_the_better_one():
    model = jxr.HullWhite(curve=CURVE, speed=0.01, sigma=0.02)
    bond = jxr.Bond.fixed_rate(maturity=30, coupon=np.linspace(0.03, 0.06, 7), frequency=1)
    twins, alone = jxr.Bermudan([10 - 1e-4, 10]), jxr.European(10 - 1e-4)
    # At a dirty price, calling just before the coupon saves it.
    prices = [jxr.price(model, jxr.CallableBond(bond, e, clean=False)) for e in (twins, alone)]
    assert_close(*prices, atol=0.01 * BP)


@pytest.mark.parametrize("name", quick(["HullWhite", "BlackKarasinski"]))
def test_with_no_volatility_the_issuer_calls_at_the_best_moment(name):
    coupons = np.array([0.03, 0.0425, 0.045, 0.048, 0.06])
    bond = jxr.Bond.fixed_rate(maturity=25, coupon=coupons, frequency=2)
    model = getattr(jxr, name)(curve=CURVE, speed=0.1, sigma=0.0)
    actual = jxr.price(model, jxr.CallableBond(bond, jxr.American(0.3, 25)))

    dates, paydays = np.arange(300, 25_001) / 1000, np.arange(1, 51) / 2
    annuity = (paydays <= dates[:, None]) @ np.exp(LOG_DISCOUNT(paydays)) / 2
    discounts, rate = np.exp(LOG_DISCOUNT(dates)), coupons[:, None]
    costs = rate * annuity + (1 + rate * (dates % 0.5)) * discounts
    assert_close(actual, costs.min(axis=-1), atol=0.1 * BP)


def european_errors(model, engine, strikes):
    swaps = jxr.Swap.regular(start=3, end=8, fixed_rate=strikes)
    option = jxr.Swaption(swaps, jxr.European(3))
    return np.abs(run_once(jxr.price, model, option, engine) - jxr.price(model, option))


MODELS = {
    "HullWhite": jxr.HullWhite(curve=CURVE, speed=0.05, sigma=0.01),
    "Vasicek": jxr.Vasicek(r0=0.03, speed=0.2, level=0.05, sigma=0.012),
    "CIR": jxr.CIR(r0=0.04, speed=0.2, level=0.05, sigma=0.08),
}


@pytest.mark.parametrize("name", quick(MODELS, "HullWhite"))
@pytest.mark.parametrize(("kind", "order"), [(jxr.BinomialTree, 1), (jxr.TrinomialTree, 2)])
@pytest.mark.slow
def test_a_tree_converges_at_its_order(kind, order, name):
    strikes = np.linspace(0.035, 0.055, 9)
    coarse, fine = (european_errors(MODELS[name], kind(steps=n), strikes).max() for n in (100, 400))
    assert_close(np.log(coarse / fine) / np.log(4), order, atol=0.2)


def test_quadrature_converges_at_the_fourth_order_or_better():
    strikes = np.linspace(0.035, 0.055, 9)
    engines = (jxr.Quadrature(points=n) for n in (32, 128))
    coarse, fine = (european_errors(MODELS["HullWhite"], e, strikes).max() for e in engines)
    assert coarse / fine > 4**4


@pytest.mark.slow
def test_the_lognormal_trinomial_tree_converges_at_the_second_order():
    model, rates = jxr.BlackKarasinski(curve=CURVE, speed=0.1, sigma=0.3), [0.03, 0.043, 0.06]
    option = jxr.Swaption(jxr.Swap.regular(start=4, end=8, fixed_rate=rates), jxr.European(4))
    reference = grid.BlackKarasinski(LOG_DISCOUNT, 0.1, 0.3)
    expected = np.array([grid.swaption(reference, range(4, 9), rate, [4]) for rate in rates])
    coarse, fine = (
        np.abs(jxr.price(model, option, jxr.TrinomialTree(steps=n)) - expected).max()
        for n in (24, 96)
    )
    assert np.log(coarse / fine) / np.log(4) > 1.8


ENGINES = {
    "binomial": jxr.BinomialTree(steps=150),
    "trinomial": jxr.TrinomialTree(steps=60),
    "quadrature": jxr.Quadrature(points=32),
    "differences": jxr.FiniteDifference(points=64, steps=32),
}


@pytest.mark.parametrize("name", quick(ENGINES, "quadrature"))
def test_the_estimate_covers_the_error_and_is_not_far_above_it(name):
    rng, count = np.random.default_rng(7), 300
    model = jxr.HullWhite(
        curve=CURVE, speed=rng.uniform(-0.02, 0.5, count), sigma=rng.uniform(0.001, 0.02, count)
    )
    expiry = np.exp(rng.uniform(np.log(WEEK), np.log(20), count))
    bond = jxr.ZeroBond(expiry + rng.uniform(0.25, 15, count))
    forward = jxr.discount(CURVE, bond.maturity) / jxr.discount(CURVE, expiry)
    strike = forward * np.exp(0.02 * np.sqrt(expiry) * rng.uniform(-1, 1, count))
    option = jxr.BondOption(bond, jxr.European(expiry), strike)
    result = run_once(jxr.valuation, model, option, ENGINES[name])
    errors = np.abs(result.price - jxr.price(model, option))
    assert np.all(errors <= result.error)
    assert np.mean(result.error) < 30 * np.mean(errors)


def test_a_price_beyond_the_reach_of_quadrature_is_nan_and_not_wrong():
    model = jxr.HullWhite(curve=CURVE, speed=[0.05, -0.1], sigma=0.02)
    option = jxr.BondOption(jxr.ZeroBond(50), jxr.European(25), 0.3)
    prices = run_once(jxr.price, model, option, jxr.Quadrature())
    assert list(np.isnan(prices)) == [False, True]
    assert list(np.isnan(jxr.exercise_probabilities(model, option).holder[:, 0])) == [False, True]
