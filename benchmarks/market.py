"""The curve and the quotes that the benchmarks share, for jaxrates and for QuantLib."""

import os
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import QuantLib as ql

import jaxrates as jxr

PILLARS = [1, 2, 3, 5, 7, 10, 20, 30, 40]
ZERO_RATES = np.array([4.2, 4.1, 4.05, 4.1, 4.2, 4.3, 4.6, 4.5, 4.4]) / 100

EXPIRIES, TENORS = (
    grid.ravel() for grid in np.meshgrid([1, 2, 3, 5, 7, 10], [1, 2, 3, 5, 10], indexing="ij")
)
NORMAL_VOLS = 0.0105 - 0.0002 * EXPIRIES - 0.00015 * TENORS

TODAY, CALENDAR = ql.Date(15, 6, 2020), ql.NullCalendar()


class Clock(NamedTuple):
    """Conventions under which each of QuantLib's years is exactly 1.0, and each month a twelfth."""

    day_count: ql.DayCounter
    unit: int
    units_in_a_year: int

    def period(self, years):
        return ql.Period(round(float(years) * self.units_in_a_year), self.unit)

    def date(self, years):
        return TODAY + self.period(years)

    def time_factor(self, expiry):
        """QuantLib's helpers count a volatility's time in days/365. This undoes that."""
        return np.sqrt(expiry * 365 / (self.date(expiry) - TODAY))


DAYS = Clock(ql.Actual360(), ql.Days, 360)
MONTHS = Clock(ql.SimpleDayCounter(), ql.Months, 12)
"""QuantLib prices up to three times as slowly on this one, but its swaps' bootstrap needs it."""


def data_folder(name):
    """The folder of publishers' files, or None if this one is not in it."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("JAXRATES_MARKET_DATA", default))
    if (folder / name).exists():
        return folder
    print(f"Left out: set JAXRATES_MARKET_DATA to the folder of {name}", file=sys.stderr)
    return None


def our_curve():
    return jxr.Curve.from_zero_rates(PILLARS, ZERO_RATES)


def quantlib_curve(rates=ZERO_RATES, pillars=PILLARS):
    ql.Settings.instance().evaluationDate = TODAY
    dates = [DAYS.date(years) for years in [0, *pillars]]
    discounts = [1.0, *np.exp(-rates * pillars)]
    return ql.YieldTermStructureHandle(ql.DiscountCurve(dates, discounts, DAYS.day_count))


def quantlib_index(curve, clock=DAYS):
    conventions = ql.USDCurrency(), CALENDAR, ql.Unadjusted, False, clock.day_count
    return ql.IborIndex("annual", clock.period(1), 0, *conventions, curve)


def quantlib_payer_swaption(index, start, end, strike, bermudan=False, clock=DAYS):
    dates = ql.Schedule([clock.date(years) for years in range(start, end + 1)])
    fixed, floating = (dates, strike, clock.day_count), (dates, index, 0.0, clock.day_count)
    swap = ql.VanillaSwap(ql.Swap.Payer, 1.0, *fixed, *floating)
    if bermudan:
        return ql.Swaption(swap, ql.BermudanExercise(list(dates)[:-1]))
    return ql.Swaption(swap, ql.EuropeanExercise(clock.date(start)))


def quantlib_helper(expiry, tenor, quote, index, discount, error, clock=DAYS):
    """An at-the-money swaption with a normal volatility, for a calibration."""
    periods, days = (clock.period(expiry), clock.period(tenor)), clock.day_count
    conventions = (clock.period(1), days, days, discount, error, ql.nullDouble(), 1, ql.Normal)
    return ql.SwaptionHelper(*periods, ql.QuoteHandle(quote), index, *conventions)


def our_swaption_grid():
    """At-the-money payers, one for each of `NORMAL_VOLS`."""
    dates = {"start": EXPIRIES, "end": EXPIRIES + TENORS}
    strikes = jxr.swap_rate(our_curve(), jxr.Swap.regular(**dates, fixed_rate=0))
    return jxr.Swaption(jxr.Swap.regular(**dates, fixed_rate=strikes), jxr.European(EXPIRIES))
