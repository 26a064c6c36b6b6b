"""G2: European and Bermudan swaptions, each with its own parameters and strike, and a fit."""

from dataclasses import replace
from functools import cache, partial

import jax
import numpy as np
import QuantLib as ql

import jaxrates as jxr
from benchmarks import eur_fits, eur_market, market
from benchmarks.fitting import quantlib_helpers
from benchmarks.limits import Work
from benchmarks.timing import Row, medians, seconds
from benchmarks.verbs import first_and_single
from tests.references import two_factors

NAMES = "speed1", "sigma1", "speed2", "sigma2", "rho"
SAMPLE, TOLERANCE = 8, 2e-5
OUR_POINTS = 32
"""Like QuantLib, we have the cheapest grid found that prices the Bermudans to 0.2 bp."""
GUESS = 0.5, 0.01, 0.05, 0.008, -0.7


def draw(count):
    """Rows of the five parameters and a strike. The sample is the same whatever the count."""
    bounds = (0.3, 0.007, 0.02, 0.006, -0.9, 0.035), (0.8, 0.013, 0.1, 0.01, -0.5, 0.055)
    return np.random.default_rng(4).uniform(*bounds, (max(int(count), SAMPLE), 6))


def our_model(parameters, curve=None):
    return jxr.G2(curve=curve or market.our_curve(), **dict(zip(NAMES, parameters, strict=True)))


def quantlib_pricer(rows, engine, *dates, bermudan=False):
    """A function that prices the rows afresh. `engine` takes a model."""
    curve, swaptions = market.quantlib_curve(), []
    index = market.quantlib_index(curve)
    for *parameters, strike in rows:
        swaptions.append(market.quantlib_payer_swaption(index, *dates, strike, bermudan))
        swaptions[-1].setPricingEngine(engine(ql.G2(curve, *parameters)))

    def prices():
        for swaption in swaptions:
            swaption.recalculate()
        return swaptions

    return prices


def _values(pricer):
    return np.array([swaption.NPV() for swaption in pricer()])


def g2_swaptions(scale):
    """QuantLib has the cheapest rule found that is within 1e-9 of its own finest."""
    rows = draw(1e4 * scale)
    model, sample = our_model(rows.T[:5]), rows[:500]
    swap = jxr.Swap.regular(start=5, end=15, fixed_rate=rows[:, 5])
    batch = jxr.Swaption(swap, jxr.European(5))
    quantlib, finest = (
        quantlib_pricer(sample, lambda model, rule=rule: ql.G2SwaptionEngine(model, *rule), 5, 15)
        for rule in ((6.5, 18), (10, 200))
    )
    first, single = first_and_single(jxr.price, model, batch)
    ours, peer = medians(lambda: jxr.price(model, batch), quantlib, rounds=5)
    found = jxr.price(model, batch)[: len(sample)], _values(quantlib)
    errors = np.abs(np.array(found) - _values(finest)).max(axis=1)
    assert errors[0] <= errors[1] < 1e-9, errors
    agreement = f"{errors[0]:.0e} out; QuantLib {errors[1]:.0e}"
    case, each = f"{len(rows):,} G2 swaptions", ours / len(rows)
    yield Row(case, each, "QuantLib", peer / len(sample), 10, first, single, agreement)


@cache
def reference():
    logs = np.append(0, -market.ZERO_RATES * market.PILLARS)

    def discount(t):
        return np.exp(np.interp(t, [0, *market.PILLARS], logs))

    return [
        two_factors.swaption(two_factors.G2(discount, *own), range(1, 11), strike, range(1, 10))
        for *own, strike in draw(SAMPLE)
    ]


def quantlib_bermudans(grid=(200, 40, 40, 0, 1e-3)):
    """The default is the cheapest grid found that prices the sample to 0.2 bp."""
    rows = draw(SAMPLE)
    return quantlib_pricer(rows, lambda m: ql.FdG2SwaptionEngine(m, *grid), 1, 10, bermudan=True)


def g2_bermudans(scale):
    rows, quantlib = draw(100 * scale), quantlib_bermudans()
    model, swap = our_model(rows.T[:5]), jxr.Swap.regular(start=1, end=10, fixed_rate=rows[:, 5])
    batch = jxr.Swaption(swap, jxr.Bermudan(list(range(1, 10))))
    engines = {f"{len(rows):,} G2 Bermudans to 0.2 bp": jxr.Quadrature(OUR_POINTS)}
    engines["the same, on the default grid"] = None
    pricers = [partial(jxr.price, model, batch, engine) for engine in engines.values()]
    starts = [first_and_single(jxr.price, model, batch, engine=each) for each in engines.values()]
    *times, peer = medians(*pricers, quantlib, rounds=3 if scale >= 1 else 1, burst=1)
    theirs = np.abs(_values(quantlib) - reference()).max()
    assert np.abs(pricers[0]() - pricers[1]()).max() < TOLERANCE  # on every trade
    # Each date takes 81 × 21 nodes to 41 × 21 frequencies: the waves, and two products with them.
    work = Work(exponentials=9 * (81 + 41) * 21, flops=9 * 41 * 21 * (6 * 62 + 4 * 41 * 21))
    for case, pricer, time, start in zip(engines, pricers, times, starts, strict=True):
        error = np.abs(pricer()[:SAMPLE] - np.array(reference())).max()
        assert error <= theirs < TOLERANCE, (error, theirs)
        agreement = f"{1e4 * error:.2g} bp out; QuantLib {1e4 * theirs:.2g} bp"
        row = Row(case, time / len(rows), "QuantLib", peer / SAMPLE, 250, *start, agreement)
        yield row if engines[case] else replace(row, work=work)


def g2_fits(scale):
    """To a real grid, and to a made-up one that has next to no use for a second factor."""
    if folder := market.data_folder(eur_market.FILE):
        euro = eur_market.read(folder)
        grid, curve = (
            eur_fits.GridFit(euro, "price"),
            eur_market.quantlib_fixed_curve(euro.swaps, euro.deposits),
        )
        yield from _fit("euro swaptions", grid.curve, grid.quotes, curve, grid.helpers, scale)
    curve, swaptions = market.our_curve(), market.our_swaption_grid()
    prices = jxr.price_from_volatility(curve, swaptions, market.NORMAL_VOLS, kind="normal")
    quotes, theirs = jxr.PriceQuotes(swaptions, prices, weights=prices**-2), market.quantlib_curve()
    helpers = quantlib_helpers(theirs, ql.JamshidianSwaptionEngine(ql.HullWhite(theirs)))
    yield from _fit("swaptions that one factor fits", curve, quotes, theirs, helpers, scale)


def _fit(name, curve, quotes, their_curve, helpers, scale):
    """Both sides minimise relative price errors, from the same guess."""
    guess, model = our_model(GUESS, curve), ql.G2(their_curve, *GUESS)
    for helper in helpers:
        helper.setPricingEngine(ql.G2SwaptionEngine(model, 6, 12))

    def quantlib():
        model.setParams(ql.Array(list(GUESS)))
        loose = 1e-4  # so that it stops early
        method = ql.LevenbergMarquardt(1e-8, loose, loose)
        model.calibrate(helpers, method, ql.EndCriteria(400, 100, loose, loose, loose))

    # With a needless factor the fit follows a flat valley, and the processor's rounding decides for
    # how long: it can be over twice the default limit. Every step that it takes is timed.
    to_the_end = partial(jxr.calibrate, guess, quotes, max_steps=1000)
    first, rounds = seconds(to_the_end), max(int(3 * scale), 1)
    ours, peer = medians(to_the_end, quantlib, rounds=rounds, burst=3)
    fit = to_the_end()
    theirs = (
        jax.jit(lambda m: quotes.implied_by(m, None))(our_model(model.params(), curve))
        - quotes.prices
    )

    def error(residuals):
        return np.sqrt(np.mean((residuals / quotes.prices) ** 2))

    def row(case, fit, ours, peer):
        assert error(fit.residuals) <= error(theirs)
        agreement = f"RMSE {error(fit.residuals):.3%}; QuantLib {error(theirs):.3%}"
        return Row(case, ours, "QuantLib", peer, 10, first, ours, agreement)

    assert fit.converged
    yield row(f"G2 fit to {len(helpers)} {name}", fit, ours, peer)
    if error(fit.residuals) < 0.99 * error(theirs):  # so the two have not done the same job
        for steps in range(int(fit.steps) + 1):
            stopped = partial(jxr.calibrate, guess, quotes, max_steps=steps)
            if error(stopped().residuals) <= error(theirs):
                break
        times = medians(stopped, quantlib, rounds=rounds, burst=3)
        yield row(f"the same, stopped at QuantLib's error ({steps} steps)", stopped(), *times)
