"""Probabilities of exercise, against the laws of the short rate."""

from functools import cache

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import ndtr
from scipy.stats import multivariate_normal

import jaxrates as jxr
from tests.support import assert_close, quick, run_once

R0, SPEED, LEVEL, SIGMA = 0.04, 0.15, 0.05, 0.012
VASICEK = jxr.Vasicek(r0=R0, speed=SPEED, level=LEVEL, sigma=SIGMA)
CIR = jxr.CIR(r0=R0, speed=SPEED, level=LEVEL, sigma=0.08)
BOND = jxr.Bond.fixed_rate(maturity=5, coupon=0.05)

# The binomial tree is of first order.
ENGINES = {
    "quadrature": (jxr.Quadrature(), 1e-3),
    "trinomial": (jxr.TrinomialTree(), 1e-3),
    "binomial": (jxr.BinomialTree(), 5e-3),
}


def chances(model, instrument, engine=None, **settings):
    def function(model, instrument):
        return jxr.exercise_probabilities(model, instrument, engine, **settings)

    return run_once(function, model, instrument)


def chance_of_a_bond_above(model, strike, expiry, maturity):
    log_a, loading = jxr.affine_coefficients(model, maturity, t=expiry)
    return np.asarray(jxr.short_rate_law(model, expiry).cdf((log_a - np.log(strike)) / loading))


@pytest.mark.parametrize(
    ("model", "engine"),
    [
        pytest.param(VASICEK, "quadrature", id="Vasicek"),
        pytest.param(CIR, "trinomial", id="CIR-trinomial", marks=pytest.mark.slow),
        pytest.param(CIR, "binomial", id="CIR-binomial", marks=pytest.mark.slow),
    ],
)
def test_a_european_is_used_as_often_as_the_short_rate_passes_its_strike(model, engine):
    (engine, tolerance), sides = ENGINES[engine], np.array([[True], [False]])
    expiries, strikes = np.array([1 / 52, 1, 3, 3]), np.array([0.805, 0.86, 0.88, 0.97])
    options = jxr.BondOption(jxr.ZeroBond(5.0), jxr.European(expiries), strikes, call=sides)
    result, above = (
        chances(model, options, engine),
        chance_of_a_bond_above(model, strikes, expiries, 5),
    )
    assert_close(result.times, expiries[:, None])
    assert_close(result.holder[..., 0], [above, 1 - above], atol=tolerance)
    assert_close(result.issuer, 0)


@pytest.mark.slow
def test_each_caplet_has_its_own_probability():
    cap = jxr.Cap.regular(start=0.5, end=3, strike=0.038, frequency=2)
    starts, result = np.arange(0.5, 3, 0.5), chances(VASICEK, cap)
    assert_close(result.times, starts)
    expected = 1 - chance_of_a_bond_above(VASICEK, 1 / 1.019, starts, starts + 0.5)
    assert_close(result.holder, expected, atol=1e-3)
    assert result.holder.sum() > 1


def deviation(term):
    return SIGMA * np.sqrt(-np.expm1(-2 * SPEED * term) / (2 * SPEED))


def loading(term):
    return -np.expm1(-SPEED * term) / SPEED


def zero(rate, term):
    convexity = (SIGMA * loading(term)) ** 2 / (4 * SPEED)
    long_rate = LEVEL - (SIGMA / SPEED) ** 2 / 2
    return np.exp(long_rate * (loading(term) - term) - convexity - loading(term) * rate)


def zero_option(rate, expiry, maturity, strike, sign):
    """Jamshidian (1989)."""
    bond, cost = zero(rate, maturity), strike * zero(rate, expiry)
    width = deviation(expiry) * loading(maturity - expiry)
    d = np.log(bond / cost) / width + width / 2
    return sign * (bond * ndtr(sign * d) - cost * ndtr(sign * (d - width)))


@cache
def two_dates(first_price, second_price, sign):
    """An eight-year zero that is callable at 2, and callable (+1) or puttable (−1) at 4.

    Each decision turns on one level of the short rate, and the two rates are jointly normal.
    """

    def gain_from_calling(rate):
        return zero(rate, 6) - sign * zero_option(rate, 2, 6, second_price, sign) - first_price

    critical = brentq(gain_from_calling, -1, 1), brentq(lambda r: zero(r, 4) - second_price, -1, 1)
    times = np.array([2, 4])
    z = (critical - (LEVEL + (R0 - LEVEL) * np.exp(-SPEED * times))) / deviation(times)
    rho = -sign * np.exp(-2 * SPEED) * deviation(2) / deviation(4)
    law = multivariate_normal(cov=[[1, rho], [rho, 1]])
    return ndtr(z[0]), law.cdf([-z[0], sign * z[1]])


@pytest.mark.parametrize("engine", quick(ENGINES, "trinomial"))
@pytest.mark.slow
def test_a_bond_that_was_called_can_be_neither_called_again_nor_put(engine):
    """The first bond's put and the second's later call are too far out of the money to matter."""
    engine, tolerance = ENGINES[engine]
    call_prices = jxr.Piecewise([3], [[0.77, 0.83], [0.79, 2]])
    bonds = jxr.CallableBond(
        jxr.ZeroBond(8.0), jxr.Bermudan([2, 4]), call_prices, jxr.European(4), [0.1, 0.81]
    )
    result = chances(VASICEK, bonds, engine)
    called, (called_early, put) = two_dates(0.77, 0.83, 1), two_dates(0.79, 0.81, -1)
    assert_close(result.times, [2, 4, 4])
    assert_close(result.issuer, [[*called, 0], [called_early, 0, 0]], atol=tolerance)
    assert_close(result.holder, [[0, 0, 0], [0, 0, put]], atol=tolerance)


@pytest.mark.slow
def test_engines_agree_on_when_a_window_is_used():
    """The second bond is sure to be called as soon as it can be, and the third never is."""
    bonds = jxr.CallableBond(BOND, jxr.American(1, 4), [1, 0.5, 1.5], notice=0.25)
    results = {name: chances(VASICEK, bonds, ENGINES[name][0], intervals=6) for name in ENGINES}
    for result in results.values():
        assert_close(result.times, np.linspace(1, 4, 7), atol=1e-14)
        assert_close(result.issuer[1:], [np.eye(7)[0], np.zeros(7)], atol=1e-6)
        assert 0.3 < result.issuer[0].sum() < 1
        so_far = np.cumsum(result.issuer[0])
        assert_close(so_far, np.cumsum(results["quadrature"].issuer[0]), atol=0.01)


@pytest.mark.slow
def test_a_lognormal_bermudan_is_used_at_most_once_and_never_on_a_padded_date():
    model = jxr.BlackKarasinski(curve=jxr.Curve.flat(0.04), speed=0.1, sigma=0.25)
    swap = jxr.Swap.regular(start=1, end=6, fixed_rate=[0.04, -0.01])
    swaptions = jxr.stack(jxr.Swaption(swap, jxr.Bermudan(np.arange(1, end))) for end in (6, 3))
    trinomial, binomial = (
        np.asarray(chances(model, swaptions, engine).holder)
        for engine in (jxr.TrinomialTree(steps=150), jxr.BinomialTree(steps=300))
    )
    assert_close(binomial, trinomial, atol=5e-3)
    assert (trinomial.sum(axis=-1) <= 1 + 1e-9).all()
    assert_close(trinomial[:, 1], np.eye(5)[0], atol=1e-9)  # rates cannot fall below that strike
    assert_close(trinomial[1, 0, 2:], 0, atol=1e-9)


@pytest.mark.slow
def test_with_no_volatility_the_best_date_is_certain():
    curve = jxr.Curve.from_discounts([3, 6], np.exp([-0.06, -0.24]))  # forwards of 2%, then 6%
    swap = jxr.Swap.regular(start=1, end=6, fixed_rate=0.04)
    model = jxr.HullWhite(curve=curve, speed=0.1, sigma=0)
    result = chances(model, jxr.Swaption(swap, jxr.Bermudan([1, 2, 3, 4, 5])))
    assert_close(result.holder, [0, 0, 1, 0, 0], atol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((VASICEK, BOND), "holds no option"),
        ((VASICEK, jxr.CallableBond(BOND)), "holds no option"),
        ((VASICEK, jxr.CallableBond(BOND, jxr.European(1)), jxr.ClosedForm()), "can: Quadrature"),
        ((jxr.Curve.flat(0.04), jxr.CallableBond(BOND, jxr.European(1))), "no volatility"),
    ],
)
def test_probabilities_need_an_option_a_model_and_a_grid(arguments, message):
    with pytest.raises(TypeError, match=message):
        jxr.exercise_probabilities(*arguments)
