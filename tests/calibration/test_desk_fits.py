"""Fits to a grid of options: smoothing, the lognormal models, and what a fit says of itself."""

import numpy as np
import pytest
import QuantLib as ql

import jaxrates as jxr
from benchmarks import eur_fits, eur_market, market
from tests.support import assert_close

CURVE, GRID = market.our_curve(), market.our_swaption_grid()
TERMS = np.array([1.0, 2, 5, 10, 30])
KNOTS = [1, 2, 3, 5, 7, 10]


def steps(knots=KNOTS):
    sigma = jxr.Piecewise(knots, np.full(len(knots) + 1, 0.01))
    return jxr.HullWhite(curve=CURVE, speed=0.03, sigma=sigma)


@pytest.mark.slow
def test_smoothing_minimises_the_stated_sum_and_in_the_limit_gives_one_sigma():
    from scipy.optimize import least_squares

    vols = market.NORMAL_VOLS * (1 + 0.05 * np.sin(3 * market.EXPIRIES))
    quotes = jxr.NormalVolQuotes(GRID, vols)
    fit = jxr.calibrate(steps(), quotes, fixed="speed", smoothing=[0, 0.5, 1e7])
    assert fit.converged.all()
    assert fit.residuals.shape == (3, 30)

    def errors(values):
        model = jxr.HullWhite(curve=CURVE, speed=0.03, sigma=jxr.Piecewise(KNOTS, values))
        found = jxr.implied_volatility(CURVE, GRID, jxr.price(model, GRID), kind="normal")
        return 1e4 * np.append(found - vols, 0.5**0.5 * np.diff(values))

    expected = least_squares(errors, np.full(7, 0.01), x_scale=0.01, xtol=1e-14, ftol=1e-14).x
    assert_close(fit.model.sigma.values[1], expected, rtol=1e-5)
    constant = jxr.HullWhite(curve=CURVE, speed=0.03, sigma=0.01)
    one = jxr.calibrate(constant, quotes, fixed="speed").model.sigma
    assert_close(fit.model.sigma.values[2], one, rtol=1e-5)
    # The penalty sets the value after the last expiry, but the quotes still say nothing of it.
    np.testing.assert_array_equal(fit.undetermined["sigma"][:2], [[False] * 6 + [True]] * 2)


def test_a_fit_names_the_quotes_that_it_misses_and_the_values_that_are_loose():
    curve = jxr.Curve.flat(0.03)
    swap = jxr.Swap.regular(start=1, end=10, fixed_rate=0.03)
    basket = jxr.coterminal_swaptions(curve, jxr.Swaption(swap, jxr.Bermudan([1, 5, 9])))
    guess = jxr.HullWhite(curve=curve, speed=0.03, sigma=jxr.Piecewise([1, 5, 9], [0.02] * 4))
    vols = [[0.008, 0.009, 0.0085], [0.008, 0.003, 0.0085]]
    fit = jxr.calibrate(guess, jxr.NormalVolQuotes(basket, vols), fixed="speed")
    assert fit.notes(0) == ["The quotes do not pin down sigma from year 9 on."]
    np.testing.assert_array_equal(fit.unmatched, [[False] * 3, [True, True, False]])
    assert fit.notes(1)[0] == "sigma is on a bound."
    assert fit.notes(1)[2].startswith("Quote 1, from year 5 to 10, is not matched: it is 0.003, ")
    assert fit.to_pandas()["unmatched"].tolist() == [0, 2]
    with pytest.raises(ValueError, match=r"index of one market in a batch of shape \(2,\)"):
        fit.notes()


def test_parameters_that_only_act_together_are_both_loose():
    guess = jxr.HullWhite(curve=jxr.Curve.flat(0.03), speed=0.5, sigma=0.03)
    vols = 0.012 * -np.expm1(-0.08 * TERMS) / (0.08 * TERMS)
    assert jxr.calibrate(guess, jxr.YieldVolQuotes(TERMS, vols)).notes() == []
    fit = jxr.calibrate(guess, jxr.YieldVolQuotes([5.0] * 5, [0.01] * 5))
    assert fit.converged
    assert "do not pin down sigma.\nThe quotes do not pin down speed." in repr(fit)


@pytest.mark.slow
def test_the_tolerance_decides_what_is_unmatched():
    guess = jxr.HoLee(curve=CURVE, sigma=0.03)
    quotes = jxr.YieldVolQuotes([1, 2, 3], [0.009, 0.009, 0.012])  # the fit is 0.01
    unmatched = jxr.calibrate(guess, quotes, tolerance=[0.0005, 0.0015, 0.0025]).unmatched
    np.testing.assert_array_equal(unmatched, [[1, 1, 1], [0, 0, 1], [0, 0, 0]])


def test_smoothing_needs_steps_to_act_on():
    quotes = jxr.NormalVolQuotes(GRID, market.NORMAL_VOLS)
    with pytest.raises(ValueError, match="smoothing acts on a fitted Piecewise"):
        jxr.calibrate(steps(), quotes, fixed="sigma", smoothing=1)
    with pytest.raises(ValueError, match="smoothing must be zero or more, but is -1"):
        jxr.calibrate(steps(), quotes, smoothing=-1)


COARSE = jxr.FiniteDifference(points=48, steps=24)
FALLING = jxr.Piecewise([2.0], [0.24, 0.2])
RECOVERED = {
    "BlackKarasinski": ({"speed": 0.12, "sigma": 0.25}, {"speed": 0.02, "sigma": 0.1}, COARSE),
    "BlackDermanToy": (
        {"sigma": FALLING},
        {"sigma": jxr.Piecewise([2.0], [0.1, 0.1])},
        jxr.TrinomialTree(steps=60),
    ),
    "ShiftedCIR": (
        {"r0": 0.02, "speed": 0.15, "level": 0.05, "sigma": 0.07},
        {"r0": 0.03, "speed": 0.3, "level": 0.03, "sigma": 0.05},
        None,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RECOVERED)
def test_a_model_is_recovered_from_caps_and_swaptions_through_its_engine(name):
    *parameters, engine = RECOVERED[name]
    true, guess = (getattr(jxr, name)(curve=CURVE, **each) for each in parameters)
    caps = jxr.Cap.regular(start=1, end=[2, 4, 6], strike=[0.04, 0.05, 0.035], frequency=1)
    swaptions = GRID[np.array([1, 8, 12, 18])]
    cap_prices, prices = (jxr.price(true, each, engine) for each in (caps, swaptions))
    vols = jxr.implied_volatility(CURVE, swaptions, prices, kind="normal")
    quotes = [jxr.PriceQuotes(caps, cap_prices), jxr.NormalVolQuotes(swaptions, vols)]
    fit = jxr.calibrate(guess, quotes, engine=engine)
    assert fit.converged
    assert not fit.unmatched.any()
    for key, value in parameters[0].items():
        found = getattr(fit.model, key)
        assert_close(getattr(found, "values", found), getattr(value, "values", value), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("errors", ["price", "volatility"])
def test_the_euro_market_is_fitted_as_well_as_by_quantlib(errors, market_data):
    case = eur_fits.GridFit(eur_market.read(market_data), errors)
    case.quantlib()
    fits = [case.ours(lowest_speed) for lowest_speed in (0, -0.2)]
    assert all(fit.converged for fit in fits)
    theirs = sum(helper.calibrationError() ** 2 for helper in case.helpers)
    # Long volatilities are the higher, which asks for a negative speed that QuantLib cannot take.
    positive, negative = (case.loss(fit.model.speed, fit.model.sigma) for fit in fits)
    assert negative < positive <= theirs
    # The objective is the same. QuantLib's own prices lose their digits as the speed nears zero.
    sigma = case.theirs()[1]
    case.model.setParams(ql.Array([0.01, sigma]))
    objective = sum(helper.calibrationError() ** 2 for helper in case.helpers)
    assert_close(case.loss(0.01, sigma), objective, rtol=1e-4)


@pytest.mark.slow
def test_a_euro_bermudans_risk_is_that_of_recalibrating_in_quantlib(market_data):
    case = eur_fits.BermudanRisk(eur_market.read(market_data), points=256)
    price, slopes = case.ours(case.market)
    # Its grid gives a saw-toothed delta, so the bump is wide and goes both ways.
    (expected, up), (_, down) = (case.quantlib(bump, tolerance=1e-9) for bump in (1e-4, -1e-4))
    bumped = (up + down) / 2
    assert_close(price, expected, atol=1e-5)
    assert_close(np.concatenate(slopes), bumped, atol=1e-3 * np.abs(bumped).max())


@pytest.mark.slow
def test_the_euro_grid_is_fitted_in_steps_on_two_curves_and_by_the_other_models(market_data):
    euro = eur_market.read(market_data)
    discount = jxr.Curve.from_swap_rates(*eur_market.columns(euro.overnight))
    projection = euro.curve(discount)
    expiries, tenors = np.repeat([1, 2, 5, 10], 3), np.tile([2, 5, 10], 4)
    terms = {"start": expiries, "end": expiries + tenors, "projection": projection}
    strikes = jxr.swap_rate(discount, jxr.Swap.regular(**terms, fixed_rate=0))
    grid = jxr.Swaption(jxr.Swap.regular(**terms, fixed_rate=strikes), jxr.European(expiries))
    quotes = jxr.NormalVolQuotes(grid, euro.vol(expiries, tenors))
    guesses = [
        jxr.HullWhite(curve=discount, speed=0.03, sigma=0.01),
        jxr.HullWhite(curve=discount, speed=0.03, sigma=jxr.Piecewise([1, 2, 5], [0.01] * 4)),
        jxr.BlackKarasinski(curve=discount, speed=0.03, sigma=0.2, shift=0.02),
        jxr.ShiftedCIR(curve=discount, r0=0.01, speed=0.1, level=0.03, sigma=0.05),
    ]
    engines = [None, None, COARSE, None]
    fits = [jxr.calibrate(g, quotes, engine=e) for g, e in zip(guesses, engines, strict=True)]
    assert all(fit.converged for fit in fits)
    assert fits[1].rmse < fits[0].rmse  # steps include a constant
    for guess, fit in zip(guesses, fits, strict=True):
        before, after = (quotes.implied_by(m, None) - quotes.vols for m in (guess, fit.model))
        assert_close(fit.residuals, after, atol=1e-5)  # so the coarse grid was fine enough
        assert np.sum(after**2) < np.sum(before**2) / 2
