"""Overnight and stepped legs in QuantLib, and seeded random swaps that have them."""

import numpy as np
import QuantLib as ql

import jaxrates as jxr
from tests.references import dated
from tests.references.dated import DAY, FIXINGS, TODAY, date

INDICES = {
    "SOFR": ql.Sofr,
    "EFFR": ql.FedFunds,
    "ESTR": ql.Estr,
    "SONIA": ql.Sonia,
    "SARON": ql.Saron,
    "TONA": ql.Tonar,
    "CORRA": ql.Corra,
    "AONIA": ql.Aonia,
}


def their_calendar(leg):
    name = leg.calendar.name
    return INDICES[name]().fixingCalendar() if name in INDICES else dated.CALENDARS[name]


def their_index(name, handle, fixings=FIXINGS):
    index = INDICES[name](handle)
    index.clearFixings()
    known = [day for day in fixings if index.isValidFixingDate(date(day))]
    index.addFixings([date(day) for day in known], [float(fixings[day]) for day in known])
    return index


def their_schedule(leg):
    roll = dated.ROLLS[leg.roll]
    rule = ql.DateGeneration.Backward if leg.stub == "short_first" else ql.DateGeneration.Forward
    period = ql.Period(12 // leg.frequency, ql.Months)
    return ql.Schedule(
        date(leg.start), date(leg.end), period, their_calendar(leg), roll, roll, rule, False
    )


def by_period(term, schedule):
    """A term's value at the start of each of the schedule's periods."""
    starts = dated.days(schedule)[:-1]
    if not isinstance(term, jxr.DatedPiecewise):
        return [float(term)] * len(starts)
    return [float(term.values[np.sum(term.dates <= start)]) for start in starts]


def their_fixed_leg(leg, rate, notional):
    schedule = their_schedule(leg)
    return ql.FixedRateLeg(
        schedule,
        dated.DAY_COUNTS[leg.day_count](schedule),
        by_period(notional, schedule),
        by_period(rate, schedule),
        paymentCalendar=their_calendar(leg),
        paymentLag=leg.payment_lag,
    )


def their_floating_leg(leg, index, spread, notional, handle):
    schedule = their_schedule(leg)
    shared = {
        "paymentDayCounter": dated.DAY_COUNTS[leg.day_count](schedule),
        "spreads": by_period(spread, schedule),
        "paymentCalendar": their_calendar(leg),
        "paymentLag": leg.payment_lag,
    }
    notionals = by_period(notional, schedule)
    if index is None:
        return ql.IborLeg(notionals, schedule, dated.their_index(leg, 2, handle), **shared)
    averaging = (
        ql.RateAveraging.Simple if index.averaging == "simple" else ql.RateAveraging.Compound
    )
    return ql.OvernightLeg(
        notionals,
        schedule,
        their_index(index.name, handle),
        averagingMethod=averaging,
        lookbackDays=index.lookback,
        lockoutDays=index.lockout,
        applyObservationShift=index.observation_shift,
        **shared,
    )


def value(leg, handle):
    return ql.CashFlows.npv(leg, handle, False)


def their_value(swap, discount, projection):
    fixed = their_fixed_leg(swap.fixed, swap.fixed_rate, swap.notional)
    floating = their_floating_leg(swap.floating, swap.index, swap.spread, swap.notional, projection)
    return (1 if swap.payer else -1) * (value(floating, discount) - value(fixed, discount))


def random_index(rng, name):
    kind = rng.integers(5)
    return jxr.Overnight(
        name,
        lookback=int(rng.integers(1, 6)) * (kind in (1, 2)),
        observation_shift=bool(kind == 2),
        lockout=int(rng.integers(1, 4)) * (kind == 3 or (kind == 1 and rng.random() < 0.5)),
        averaging="simple" if kind == 4 else "compound",
    )


def random_steps(rng, leg, low, high):
    """A term that steps on three days in the middle of a month, or half the time a constant."""
    if rng.random() < 0.5:
        return rng.uniform(low, high)
    months = np.sort(rng.choice(int((leg.end - leg.start) / DAY) // 31, 3, replace=False))
    months = leg.start.astype("datetime64[M]") + np.asarray(months, "timedelta64[M]")
    dates = months.astype("datetime64[D]") + 14 * DAY
    return jxr.DatedPiecewise(dates, rng.uniform(low, high, 4))


def random_swap(rng, overnight=True, earliest=-600, frequencies=None, stubs=True):
    name = rng.choice(["SOFR", "ESTR", "SONIA", "EFFR"])
    start = TODAY + DAY * rng.integers(earliest, 700)
    end = max(start, TODAY) + DAY * rng.integers(400, 2500)
    if not stubs:
        (end,) = dated.days([date(start) + ql.Period(int(rng.integers(2, 9)), ql.Years)])
    shared = {"calendar": name if overnight else "TARGET", "payment_lag": int(rng.integers(4))}
    fixed, floating = frequencies or rng.choice([1, 2, 4], 2)
    day_count = "ACT/365F" if name == "SONIA" and overnight else "ACT/360"
    fixed = jxr.Leg(
        start, end, frequency=fixed, day_count=rng.choice([day_count, "30/360"]), **shared
    )
    return jxr.DatedSwap(
        fixed,
        jxr.Leg(start, end, frequency=floating, day_count=day_count, **shared),
        random_steps(rng, fixed, 0.03, 0.05),
        payer=bool(rng.integers(2)),
        spread=random_steps(rng, fixed, -0.003, 0.003),
        index=random_index(rng, name) if overnight else None,
        notional=random_steps(rng, fixed, 0.3, 1.5),
    )
