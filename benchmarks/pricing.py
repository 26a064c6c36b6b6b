"""Prices and Greeks. Each member of a batch has its own parameters and its own contract."""

import numpy as np
import QuantLib as ql

import jaxrates as jxr
from benchmarks import market
from benchmarks.limits import Work
from benchmarks.timing import Row, medians
from benchmarks.verbs import first_and_single, greeks_row


def zero_bonds(scale):
    count, rng = int(1e6 * scale), np.random.default_rng(0)
    ranges = (0, 0.08), (0.02, 1), (0.01, 0.08), (0.002, 0.02), (0.1, 30)
    r0, speed, level, sigma, maturity = (rng.uniform(*each, count) for each in ranges)

    def vasicek(step=0.0):
        return jxr.Vasicek(r0=r0, speed=speed, level=level, sigma=sigma + step)

    def numpy():
        loading = (1 - np.exp(-speed * maturity)) / speed
        spread = sigma * sigma / (2 * speed)
        long_rate = level - spread / speed
        return np.exp(long_rate * (loading - maturity) - loading * (r0 + 0.5 * spread * loading))

    model, bonds = vasicek(), jxr.ZeroBond(maturity)
    first, single = first_and_single(jxr.price, model, bonds)
    ours, peer = medians(lambda: jxr.price(model, bonds), numpy, rounds=20)
    error = np.abs(jxr.price(model, bonds) / numpy() - 1).max()
    assert error < 1e-12, error
    case, agreement = f"{count:,} Vasicek zero bonds", f"{error:.0e} relative"
    work = Work(exponentials=2, reads=5)
    yield Row(case, ours / count, "NumPy", peer / count, 2, first, single, agreement, work=work)
    work = work._replace(writes=9)
    yield greeks_row("their first-order Greeks", model, bonds, vasicek, 8, work, target=5)


def swaptions(scale):
    count, rng = int(1e4 * scale), np.random.default_rng(1)
    ranges = (0.02, 0.1), (0.005, 0.015), (0.035, 0.055)
    speed, sigma, strike = (rng.uniform(*each, count) for each in ranges)

    def hull_white(step=0.0):
        return jxr.HullWhite(curve=market.our_curve(), speed=speed, sigma=sigma + step)

    curve = market.quantlib_curve()
    index = market.quantlib_index(curve)
    theirs = [market.quantlib_payer_swaption(index, 5, 15, each) for each in strike]
    for swaption, *parameters in zip(theirs, speed, sigma, strict=True):
        swaption.setPricingEngine(ql.JamshidianSwaptionEngine(ql.HullWhite(curve, *parameters)))

    def quantlib():
        for swaption in theirs:
            swaption.recalculate()

    model = hull_white()
    batch = jxr.Swaption(jxr.Swap.regular(start=5, end=15, fixed_rate=strike), jxr.European(5))
    first, single = first_and_single(jxr.price, model, batch)
    ours, peer = medians(lambda: jxr.price(model, batch), quantlib, rounds=5)
    error = np.abs(jxr.price(model, batch) - np.array([each.NPV() for each in theirs])).max()
    assert error < 1e-7, error  # QuantLib stops its root search at 1e-8
    case, agreement = f"{count:,} Hull-White swaptions", f"{error:.0e} of notional"
    work = Work(exponentials=11 * 3)  # for each flow: its loading, a Halley step, a probability
    yield Row(
        case, ours / count, "QuantLib", peer / count, 150, first, single, agreement, work=work
    )
    yield greeks_row(
        "their first-order Greeks, with 9 key rates",
        model,
        batch,
        hull_white,
        10,
        work._replace(exponentials=11 * 5),
    )
