"""Bermudan swaptions under Hull-White in QuantLib and on ORE's LGM grid, and a row against both.

A case is a market and a trade of `tests/references/ore_inputs.py`. Its dates are days from today,
365 to a year, and its coupons accrue by ACT/360. Those day counts also suit QuantLib: with
`SimpleDayCounter` its finite differences take three times as long to give the same prices.
"""

import sys
from functools import partial

import numpy as np
import QuantLib as ql

import jaxrates as jxr
from benchmarks import market
from benchmarks.timing import Row, medians
from benchmarks.verbs import first_and_single
from tests.references import ore, ore_inputs

YEAR, TOLERANCE = 365, 1e-5
OUR_POINTS = 32
"""Like each peer, we have the cheapest grid found that prices the trades to 0.1 bp."""
# ORE reports to the cent.
_NOTIONAL = 1e6


def case(speed, sigma, edges, rate, payer=True, notice=0):
    """A Bermudan that can be exercised `notice` days before each period between the `edges`."""
    edges = [int(day) for day in edges]
    exercise = [day - notice for day in edges[:-1]]
    trade = ore_inputs.Trade(edges[0], edges[-1], rate, payer, _NOTIONAL, exercise, edges)
    return ore_inputs.Market(market.PILLARS, market.ZERO_RATES, speed, sigma), trade


def quantlib_pricer(engine, cases, tenor):
    """A function that prices the cases afresh. `engine` takes a curve, a speed and a sigma."""
    today = ql.Settings.instance().evaluationDate = ql.Date.from_date(ore_inputs.TODAY)
    dates, days = [today + YEAR * years for years in (0, *market.PILLARS)], ql.Actual360()
    discounts = [1, *np.exp(-market.ZERO_RATES * market.PILLARS)]
    curve = ql.YieldTermStructureHandle(ql.DiscountCurve(dates, discounts, ql.Actual365Fixed()))
    conventions = ql.EURCurrency(), market.CALENDAR, ql.Unadjusted, False, days
    index, swaptions = ql.IborIndex("plain", ql.Period(tenor), 0, *conventions, curve), []
    for model, trade in cases:
        side = ql.Swap.Payer if trade.payer else ql.Swap.Receiver
        periods = ql.Schedule([today + day for day in trade.edges])
        swap = ql.VanillaSwap(side, 1.0, periods, trade.fixed_rate, days, periods, index, 0.0, days)
        exercise = ql.BermudanExercise([today + day for day in trade.exercise])
        swaptions.append(ql.Swaption(swap, exercise))
        swaptions[-1].setPricingEngine(engine(curve, model.speed, model.sigma))

    def prices():
        for swaption in swaptions:
            swaption.recalculate()
        return [swaption.NPV() for swaption in swaptions]

    return prices


def ore_pricer(grid, cases, tenor):
    """A function that gives the cases' prices and the time for each, or None without ORE."""
    if ore.python() is None:
        print(f"Leaving out ORE: {ore.MISSING}", file=sys.stderr)
        return None
    return lambda: ore.on_grid(*zip(*cases, strict=True), f"EUR-PLAIN-{tenor}", grid)


def against_both(name, model, batch, reference, quantlib, on_ores_grid, targets, rounds):
    """Two rows against the faster peer: on our cheapest grid that is as good, and by default.

    Their last cells name the ratio to the other peer.

    Args:
        reference: the true prices of the batch's first members. Each peer prices some of those.
        quantlib: its pricers, of which the fastest counts.
        targets: the ratio that is wanted, by peer. One that is not there has none.
    """

    engines = {f"{len(model):,} {name}": jxr.Quadrature(OUR_POINTS)}
    engines["the same, on the default grid"] = None
    ours = [partial(jxr.price, model, batch, engine) for engine in engines.values()]

    def error(prices):
        count = min(len(prices), len(reference))
        return np.abs(np.asarray(prices)[:count] - reference[:count]).max()

    starts = [first_and_single(jxr.price, model, batch, engine=each) for each in engines.values()]
    turns, of_theirs, of_ore = [], [], []
    for _ in range(rounds):
        turns.append(medians(*ours, rounds=1, burst=9))
        of_theirs.append(medians(*quantlib, rounds=1, burst=1))
        of_ore += [on_ores_grid()] if on_ores_grid else []
    theirs = np.median(of_theirs, axis=0)
    prices = quantlib[np.argmin(theirs)]()
    peers = {"QuantLib": (min(theirs) / len(prices), error(prices))}
    if of_ore:
        peers["ORE"] = np.median([times.mean() for _, times in of_ore]), error(of_ore[0][0])
    errors = [error(pricer()) for pricer in ours]
    assert max(*errors, *(out for _, out in peers.values())) < TOLERANCE, (errors, peers)
    assert np.abs(ours[0]() - ours[1]()).max() < TOLERANCE  # on every trade, and not just those
    fastest, *others = sorted(peers, key=peers.get)

    def remark(peer, each, has_target):
        time, out = peers[peer]
        if peer == fastest:
            return f"{peer} {1e4 * out:.2g} bp"
        target = targets.get(peer) if has_target else None
        wanted = f" (target {target:,}×{', missed' * bool(time / each < target)})" if target else ""
        return f"{time / each:,.0f}× {peer}{wanted}, which is {1e4 * out:.2g} bp out"

    target, times = targets.get(fastest, min(targets.values())), np.median(turns, 0) / len(model)
    for (case, engine), each, out, start in zip(
        engines.items(), times, errors, starts, strict=True
    ):
        remarks = [remark(peer, each, engine is not None) for peer in (fastest, *others)]
        agreement = "; ".join([f"{1e4 * out:.2g} bp out", *remarks])
        yield Row(case, each, fastest, peers[fastest][0], target, *start, agreement)
