"""Dated trades on bare curves against QuantLib. They compile little, so many are drawn.

Each has its own today, which may be a holiday, and whose fixing is known unless it is `TODAY`.
"""

import dataclasses

import numpy as np
import QuantLib as ql

import jaxrates as jxr
from tests.hunt import dated_trades
from tests.hunt.cases import resolved
from tests.references import bonds, dated, overnight, overnight_options
from tests.references.dated import DAY, PILLARS, RATES, TODAY, date

_MORE = 4  # times as many cases as other searches draw
_HIGHER = RATES + np.array([2, 3, 3, 4, 2]) * 1e-3
_ALLOWED = 1e-11


def _their_curve(today, rates):
    dates = [date(today + 365 * years * DAY) for years in (0, *PILLARS)]
    discounts = [1, *np.exp(-rates * PILLARS)]
    return ql.YieldTermStructureHandle(ql.DiscountCurve(dates, discounts, ql.Actual365Fixed()))


def _their_leg(leg, index, spread, notional, discount, projection):
    """The value of the coupons, and that of the principal that is repaid with them.

    QuantLib has no average with a lookback or a lockout, so that is taken of its daily rates.
    """
    is_ours = index.averaging == "simple" and (index.lookback or index.lockout)
    index = dataclasses.replace(index, averaging="compound") if is_ours else index
    flows = overnight.their_floating_leg(leg, index, spread, notional, projection)
    coupons = list(map(ql.as_overnight_indexed_coupon, flows))
    if is_ours:
        rates = [np.average(c.indexFixings(), weights=c.dt()) + c.spread() for c in coupons]
        amounts = [c.nominal() * c.accrualPeriod() * x for c, x in zip(coupons, rates, strict=True)]
        flows = list(map(ql.SimpleCashFlow, amounts, [each.date() for each in coupons]))
    repaid = -np.diff([each.nominal() for each in coupons], append=0)
    principal = list(map(ql.SimpleCashFlow, repaid, [each.date() for each in coupons]))
    return overnight.value(flows, discount), overnight.value(principal, discount)


def _their_swap(swap, discount, projection):
    fixed = overnight.their_fixed_leg(swap.fixed, swap.fixed_rate, swap.notional)
    terms = swap.floating, swap.index, swap.spread, swap.notional
    net = _their_leg(*terms, discount, projection)[0] - overnight.value(fixed, discount)
    return net if swap.payer else -net


def _their_floater(note, *curves):
    return sum(_their_leg(note.leg, note.index, note.spread, note.notional, *curves))


def _their_basis_swap(swap, discount, projection):
    received = _their_leg(swap.leg, swap.index, 0.0, swap.notional, discount, projection)
    paid = _their_leg(swap.other_leg, swap.other_index, swap.spread, swap.notional, *2 * [discount])
    return (1 if swap.payer else -1) * (received[0] - paid[0])


def _their_future(future, discount, projection):
    """QuantLib's compounded future takes the next fixing on a holiday, and none on its first day.

    A coupon stands in for it then.
    """
    index, today = overnight.their_index(future.index.name, projection), discount.referenceDate()
    start, end = date(future.start), date(future.end)
    if (index.isValidFixingDate(today) and today != start) or future.index.averaging == "simple":
        return overnight_options.their_future(future, projection)
    return 1 - ql.OvernightIndexedCoupon(end, 1, start, end, index).rate()


_KINDS = {
    "overnight swap": (dated_trades.swap, _their_swap),
    "floater": (dated_trades.floater, _their_floater),
    "basis swap": (dated_trades.basis_swap, _their_basis_swap),
    "future": (dated_trades.future, _their_future),
}


def _in_quantlib(their_value, trade, today):
    ql.Settings.instance().evaluationDate = date(today)
    try:
        return their_value(trade, _their_curve(today, RATES), _their_curve(today, _HIGHER))
    except RuntimeError:  # as for a stub that is shorter than the lockout
        return np.nan


def floating_trades(size, seed):
    """Where QuantLib refuses a trade, our value need only be finite."""
    rng = np.random.default_rng(seed)
    for name, (draw, their_value) in _KINDS.items():
        todays = TODAY - DAY * rng.choice([0, 0, 1, 2, 3, 4, 5, 44, 135], _MORE * size)
        cases = [(draw(rng), today) for today in todays]
        theirs = np.array([_in_quantlib(their_value, *each) for each in cases])
        batch = jxr.stack(resolved(*each, projection=dated.curve(_HIGHER)) for each in cases)
        ours = np.asarray(jxr.price(dated.curve(), batch))
        gaps = abs(ours - np.where(np.isnan(theirs), ours, theirs))
        label = f"{name}, QuantLib ({np.isnan(theirs).sum()} that it refuses)"
        yield label, gaps, _ALLOWED, cases.__getitem__


def fixed_bonds(size, seed):
    """With sinking funds or accretion, stepped coupons, payment lags and ex-coupon days."""
    rng, ours, theirs = np.random.default_rng(seed), [], []
    engine = ql.DiscountingBondEngine(dated.their_curve())
    for _ in range(_MORE * size):
        terms = {"lag": int(rng.integers(4)), "ex_days": int(rng.choice([0, 1, 7, 15]))}
        bond, peer = bonds.random_bond(rng, **terms, growth=(0.5, rng.choice([1, 1.3])))
        if len(dated.their_schedule(bond.leg)) != len(bond.leg.dates):
            continue  # with the rule for months' ends, QuantLib drops a first stub of one day
        peer.setPricingEngine(engine)
        ours.append(bond)
        theirs.append(peer.NPV())
    gaps = abs(np.asarray(jxr.price(dated.curve(), jxr.stack(map(resolved, ours)))) - theirs)
    yield "bond, QuantLib", gaps, _ALLOWED, ours.__getitem__
