"""A Bermudan's basket, the volatility that matches it, and risk through that fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrates as jxr
from tests.support import assert_close, difference, run_once

FLAT = jxr.Curve.flat(0.03)
BERMUDAN = jxr.Swaption(
    jxr.Swap.regular(start=1, end=10, fixed_rate=0.035), jxr.Bermudan([1, 5, 9])
)
BASKET, VOLS = jxr.coterminal_swaptions(FLAT, BERMUDAN), np.array([0.008, 0.009, 0.0085])


def sigmas(vols, speed=0.03):
    quotes = jxr.NormalVolQuotes(BASKET, vols)
    return jxr.bootstrap_hull_white(FLAT, quotes, speed=speed).sigma.values


def test_the_basket_is_the_europeans_that_one_would_write_out():
    curve = jxr.Curve.from_zero_rates([1, 10], [[0.01, 0.03], [0.05, 0.04]])
    terms = {"payer": False, "projection": jxr.Curve.flat([0.035, 0.05])}
    swap = jxr.Swap.regular(start=1, end=[5, 6], fixed_rate=0.04, **terms)
    bermudan = jxr.Swaption(swap, jxr.Bermudan([0.9, 2, 3.5]))  # two of them between resets
    terms["projection"] = terms["projection"][:, None]
    swaps = jxr.Swap.regular(start=[1, 2, 4], end=[[5], [6]], fixed_rate=0.04, **terms)
    model = jxr.HullWhite(curve=curve, speed=0.05, sigma=0.01)[:, None]
    basket = jxr.coterminal_swaptions(curve, bermudan, at_the_money=False)
    expected = jxr.price(model, jxr.Swaption(swaps, jxr.European([0.9, 2, 3.5])))
    assert_close(jxr.price(model, basket), expected, atol=1e-14)
    at_the_money = jxr.coterminal_swaptions(curve, bermudan).swap
    assert_close(at_the_money.fixed_rate, jxr.swap_rate(curve[:, None], swaps), atol=1e-14)


def test_three_coterminal_volatilities_give_the_reference_steps():
    assert_close(sigmas(VOLS), [0.00894019, 0.01033775, 0.00893738], atol=5e-9)


def test_sigma_holds_across_a_missing_quote_and_a_day_with_none_is_nan():
    vols = np.where([[0, 1, 0], [1, 0, 1], [1, 1, 1]], np.nan, VOLS)
    model = jxr.bootstrap_hull_white(FLAT, jxr.NormalVolQuotes(BASKET, vols), speed=0.03)
    found = jxr.implied_volatility(FLAT, BASKET, jxr.price(model[:, None], BASKET), kind="normal")
    assert_close(found[np.isfinite(vols)], vols[np.isfinite(vols)], rtol=1e-11)
    values = model.sigma.values
    assert values[0, 1] == values[0, 2]
    assert values[1, 0] == values[1, 1] == values[1, 2]
    assert np.isnan(values[2]).all()


@pytest.mark.slow
def test_one_quote_gives_one_sigma():
    curve, swap = jxr.Curve.flat(0.022), jxr.Swap.regular(start=1, end=6, fixed_rate=0)
    basket = jxr.coterminal_swaptions(curve, jxr.Swaption(swap, jxr.European(1)))
    model = jxr.bootstrap_hull_white(curve, jxr.BlackVolQuotes(basket, 0.2913), speed=0.03)
    assert_close(model.sigma.values, [0.00689531], atol=5e-9)
    found = jxr.implied_volatility(curve, basket, jxr.price(model, basket), kind="black")
    assert_close(found, 0.2913, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["price", "black"])
def test_a_models_own_steps_are_recovered_away_from_the_money(kind):
    dates, rng = np.arange(1, 30), np.random.default_rng(0)
    curve, values = jxr.Curve.flat(-0.004), rng.uniform(0.002, 0.015, (20, 29))
    values[0, 7] = 0
    speed = jxr.Piecewise([7.5], rng.uniform(-0.03, 0.1, (20, 2)))
    true = jxr.HullWhite(curve=curve, speed=speed, sigma=jxr.Piecewise(dates[:-1], values))
    swap = jxr.Swap.regular(start=1, end=30, fixed_rate=0.004, projection=jxr.Curve.flat(-0.001))
    bermudan = jxr.Swaption(swap, jxr.Bermudan(dates))
    basket = jxr.coterminal_swaptions(curve, bermudan, at_the_money=False)
    prices = jxr.price(true[:, None], basket)
    quotes = jxr.PriceQuotes(basket, prices)
    if kind == "black":
        vols = jxr.implied_volatility(curve, basket, prices, kind="black", shift=0.2)
        quotes = jxr.BlackVolQuotes(basket, vols, 0.2)
    found = jxr.bootstrap_hull_white(curve, quotes, speed=speed).sigma.values
    assert_close(found**2, values**2, atol=1e-13)


def test_a_quote_that_cannot_be_matched_is_named_or_spoils_its_own_market():
    too_low = np.array([0.008, 0.003, 0.0085])
    with pytest.raises(ValueError, match=r"0\.003, from year 5 to 10, which is too low.*index 1"):
        sigmas(too_low)
    found = run_once(sigmas, np.stack([VOLS, too_low, VOLS]))
    np.testing.assert_array_equal(np.isnan(found).all(axis=1), [False, True, False])


def test_what_is_no_basket_is_refused():
    def bootstrap(quotes):
        return jxr.bootstrap_hull_white(FLAT, quotes, speed=0.03)

    with pytest.raises(ValueError, match="expire after today and after the one before it"):
        bootstrap(jxr.NormalVolQuotes(BASKET[::-1], VOLS))
    with pytest.raises(ValueError, match="all are missing"):
        sigmas(VOLS * np.nan)
    with pytest.raises(TypeError, match=r"of a Cap\. Use calibrate"):
        bootstrap(jxr.NormalVolQuotes(jxr.Cap.regular(end=3, strike=0.03), 0.01))
    with pytest.raises(TypeError, match="American swaption has no list of dates"):
        jxr.coterminal_swaptions(FLAT, jxr.Swaption(BERMUDAN.swap, jxr.American(1, 9)))
    with pytest.raises(ValueError, match=r"no period is left to enter at 9\.5"):
        jxr.coterminal_swaptions(FLAT, jxr.Swaption(BERMUDAN.swap, jxr.Bermudan([1, 9.5])))


@pytest.mark.slow
@pytest.mark.parametrize("price", [-0.001, 1e6])
def test_a_price_that_no_volatility_gives_is_named(price):
    quotes = jax.tree.map(lambda x: x, jxr.PriceQuotes(BASKET, [0.02, 0.03, 0.01]))
    quotes = jax.tree.map(lambda x: np.where(x == 0.01, price, x), quotes)
    with pytest.raises(ValueError, match="from year 9 to 10, which is below its intrinsic"):
        jxr.bootstrap_hull_white(FLAT, quotes, speed=0.03)


YEARS = [1, 2, 3, 5, 7]
MARKET = (
    np.array([-0.0031, -0.0035, -0.0031, -0.0017, 0.0005]),
    np.array([0.0001, -0.0005, -0.0002, 0.0015, 0.0037]),
    np.array([0.0058, 0.0060, 0.0064, 0.0068, 0.0071, 0.0073]),
)
STEPS = jxr.Piecewise([2, 4], [0.01] * 3)
FITS = {
    "bootstrap": lambda curve, quotes: jxr.bootstrap_hull_white(curve, quotes, speed=0.03),
    # These leave residuals, so the Hessian is not Gauss-Newton's.
    "smoothed": lambda curve, quotes: (
        jxr.calibrate(
            jxr.HullWhite(curve=curve, speed=0.03, sigma=STEPS), quotes, fixed="speed", smoothing=1
        ).model
    ),
    "bounded": lambda curve, quotes: (
        jxr.calibrate(
            jxr.HullWhite(curve=curve, speed=0.03, sigma=0.01), quotes, bounds={"speed": (0, 0.1)}
        ).model
    ),
    "free": lambda curve, quotes: (
        jxr.calibrate(jxr.HullWhite(curve=curve, speed=0.03, sigma=0.01), quotes).model
    ),
}


def polished(model, quotes):
    """A fit of both parameters stops short by about a millionth, which a bump would magnify."""

    def loss(x):
        trial = jxr.HullWhite(curve=model.curve, speed=x[0], sigma=x[1])
        return jnp.sum((quotes.implied_by(trial, None) - quotes.vols) ** 2)

    x = jnp.stack([model.speed, model.sigma])
    x -= jnp.linalg.solve(jax.hessian(loss)(x), jax.grad(loss)(x))
    return jxr.HullWhite(curve=model.curve, speed=x[0], sigma=x[1])


@pytest.mark.slow
@pytest.mark.parametrize("fit", FITS)
def test_one_reverse_pass_is_bumping_and_recalibrating(fit):
    def value(overnight, term, vols, polish=False):
        discount = jxr.Curve.from_swap_rates(YEARS, overnight)
        projection = jxr.Curve.from_swap_rates(YEARS, term, discount=discount)
        swap = jxr.Swap.regular(start=1, end=7, fixed_rate=0.005, projection=projection)
        bermudan = jxr.Swaption(swap, jxr.Bermudan(np.arange(1, 7)))
        basket = jxr.coterminal_swaptions(discount, bermudan)
        quotes = jxr.NormalVolQuotes(basket, vols)
        model = FITS[fit](discount, quotes)
        model = polished(model, quotes) if polish else model
        return jxr.price(model, bermudan), model.speed

    gradient, speed = run_once(jax.grad(value, (0, 1, 2), has_aux=True), *MARKET)
    assert (speed == 0.1) == (fit == "bounded")
    flat, again = np.concatenate(MARKET), jax.jit(lambda *market: value(*market, fit == "free"))

    def bumped(step):
        return [again(*np.split(flat + step * row, [5, 10]))[0] for row in np.eye(16)]

    assert_close(np.concatenate(gradient), difference(bumped, 2e-5), rtol=1e-4, atol=1e-5)
