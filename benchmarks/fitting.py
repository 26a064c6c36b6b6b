"""Calibration."""

import numpy as np
import QuantLib as ql

import jaxrates as jxr
from benchmarks import market
from benchmarks.limits import Work
from benchmarks.timing import Row, medians, seconds
from benchmarks.treasury_reference import ParBonds, global_rmse, scipy_fit

TREASURY = "ust_par_yields_1990_2023.csv"
GUESSES = {
    "vasicek": jxr.Vasicek(r0=0.03, speed=0.3, level=0.04, sigma=0.01),
    "cir": jxr.CIR(r0=0.03, speed=0.3, level=0.04, sigma=0.08),
}
TARGETS = {"vasicek": 100, "cir": 60}


def quantlib_helpers(curve, engine):
    index, helpers = market.quantlib_index(curve), []
    for expiry, tenor, vol in zip(market.EXPIRIES, market.TENORS, market.NORMAL_VOLS, strict=True):
        quote = ql.SimpleQuote(vol * market.DAYS.time_factor(expiry))
        error = ql.BlackCalibrationHelper.RelativePriceError
        helpers.append(market.quantlib_helper(expiry, tenor, quote, index, curve, error))
        helpers[-1].setPricingEngine(engine)
    return helpers


def hull_white_fit(scale):
    """Both sides minimise relative price errors, from the same guess."""
    curve, swaptions = market.our_curve(), market.our_swaption_grid()
    prices = jxr.price_from_volatility(curve, swaptions, market.NORMAL_VOLS, kind="normal")
    quotes = jxr.PriceQuotes(swaptions, prices, weights=prices**-2)
    guess = jxr.HullWhite(curve=curve, speed=0.1, sigma=0.01)

    their_curve = market.quantlib_curve()
    model = ql.HullWhite(their_curve, 0.1, 0.01)
    helpers = quantlib_helpers(their_curve, ql.JamshidianSwaptionEngine(model))

    def quantlib():
        model.setParams(ql.Array([0.1, 0.01]))
        loose = 1e-4  # it stops sooner, and still agrees with us
        method = ql.LevenbergMarquardt(1e-8, loose, loose)
        model.calibrate(helpers, method, ql.EndCriteria(400, 100, loose, loose, loose))

    first = seconds(lambda: jxr.calibrate(guess, quotes))
    ours, peer = medians(lambda: jxr.calibrate(guess, quotes), quantlib, rounds=10, burst=20)
    fit = jxr.calibrate(guess, quotes)
    error = np.abs(np.array([fit.model.speed, fit.model.sigma]) / list(model.params()) - 1).max()
    assert fit.converged
    assert error < 1e-4, error
    case, agreement = "one Hull-White fit to 30 swaptions", f"parameters within {error:.0e}"
    flows = int(np.sum(np.add(market.TENORS, 1)))
    # For each flow in each step: its loading, a step to the boundary, a chance and its density.
    work = Work(exponentials=(int(fit.steps) + 1) * flows * 4)
    yield Row(case, ours, "QuantLib", peer, 20, first, ours, agreement, work=work)

    # Each market has its own level and noise. QuantLib's time hardly depends on those.
    count, rng = int(500 * scale), np.random.default_rng(2)
    factors = rng.uniform(0.8, 1.2, (count, 1)) * rng.uniform(0.98, 1.02, (count, len(prices)))
    factors[0] = 1
    many = jxr.PriceQuotes(swaptions, prices * factors, weights=(prices * factors) ** -2)
    first = seconds(lambda: jxr.calibrate(guess, many))
    batch, peer = medians(lambda: jxr.calibrate(guess, many), quantlib, rounds=5)
    fits = jxr.calibrate(guess, many)
    assert fits.converged.all()
    assert abs(fits.model.speed[0] - fit.model.speed) < 1e-9
    yield Row(
        f"{count} such fits",
        batch / count,
        "QuantLib",
        peer,
        100,
        first,
        ours,
        "all converged",
        work=work,
    )


def treasury_fits(scale):
    """We fit every day. SciPy, and the search for the best fit, take an even sample of them."""
    if not (folder := market.data_folder(TREASURY)):
        return
    table = jxr.read_yields(folder / TREASURY)
    days = table.yields[np.isfinite(table.yields).any(axis=1)][:: round(1 / scale)]
    for name, guess in GUESSES.items():
        yield _treasury_row(name, guess, table.maturities, days, int(300 * scale))


def _treasury_row(name, guess, maturities, days, sampled):
    quotes, bonds = jxr.ParYieldQuotes(maturities, days), ParBonds(maturities)
    sample = np.linspace(0, len(days) - 1, sampled).astype(int)
    start = [float(getattr(guess, each)) for each in ("r0", "speed", "level", "sigma")]

    def scipy():
        return np.array([scipy_fit(name, bonds, day, start, x_scale="jac") for day in days[sample]])

    one = quotes[-1]
    first = seconds(lambda: jxr.calibrate(guess, quotes))
    (single,) = medians(lambda: jxr.calibrate(guess, one), rounds=10)
    ours, peer = medians(lambda: jxr.calibrate(guess, quotes), scipy, rounds=1, burst=3)

    fits = jxr.calibrate(guess, quotes)
    found = np.stack([fits.rmse[sample], scipy()])
    best = np.minimum(global_rmse(name, maturities, days[sample]), found.min(axis=0))
    our_share, their_share = np.mean(found <= best + 1e-5, axis=1)
    assert our_share >= 0.99, our_share
    case = f"{type(guess).__name__} fits to {len(days):,} Treasury days"
    agreement = f"best fit on {our_share:.0%} of days; SciPy {their_share:.0%}"
    # Each step finds the bonds' terms on 64 dates, and twice takes their discounts and four slopes
    # to each quote. The grid search takes four columns there from each of its points.
    steps, scanned = float(fits.steps.mean()) + 1, 96 if name == "vasicek" else 640
    products = 2 * 64 * len(maturities) * (10 * steps + 4 * scanned)
    work = Work(exponentials=3 * 64 * steps, flops=products)
    ours, peer = ours / len(days), peer / sampled
    return Row(case, ours, "SciPy", peer, TARGETS[name], first, single, agreement, work=work)
