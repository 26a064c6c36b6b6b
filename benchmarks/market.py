"""The curve and the quotes that the benchmarks share, for jaxrates and for QuantLib."""

import os
import sys
from pathlib import Path

import numpy as np
import QuantLib as ql

import jaxrates as jxr

PILLARS = [1, 2, 3, 5, 7, 10, 20, 30, 40]
ZERO_RATES = np.array([4.2, 4.1, 4.05, 4.1, 4.2, 4.3, 4.6, 4.5, 4.4]) / 100

EXPIRIES, TENORS = (
    grid.ravel() for grid in np.meshgrid([1, 2, 3, 5, 7, 10], [1, 2, 3, 5, 10], indexing="ij")
)
NORMAL_VOLS = 0.0105 - 0.0002 * EXPIRIES - 0.00015 * TENORS

# With these conventions, each of QuantLib's years is exactly 1.0.
TODAY = ql.Date(15, 6, 2020)
DAY_COUNT, CALENDAR, YEAR = ql.SimpleDayCounter(), ql.NullCalendar(), ql.Period(1, ql.Years)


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


def quantlib_date(years):
    return TODAY + ql.Period(int(years), ql.Years)


def quantlib_curve(rates=ZERO_RATES):
    ql.Settings.instance().evaluationDate = TODAY
    dates = [quantlib_date(years) for years in [0, *PILLARS]]
    discounts = [1.0, *np.exp(-rates * PILLARS)]
    return ql.YieldTermStructureHandle(ql.DiscountCurve(dates, discounts, DAY_COUNT))


def quantlib_index(curve):
    currency = ql.USDCurrency()
    return ql.IborIndex(
        "annual", YEAR, 0, currency, CALENDAR, ql.Unadjusted, False, DAY_COUNT, curve
    )


def quantlib_payer_swaption(index, start, end, strike, bermudan=False):
    dates = ql.Schedule([quantlib_date(years) for years in range(start, end + 1)])
    swap = ql.VanillaSwap(
        ql.Swap.Payer, 1.0, dates, strike, DAY_COUNT, dates, index, 0.0, DAY_COUNT
    )
    if bermudan:
        return ql.Swaption(swap, ql.BermudanExercise(list(dates)[:-1]))
    return ql.Swaption(swap, ql.EuropeanExercise(quantlib_date(start)))


def our_swaption_grid():
    """At-the-money payers, one for each of `NORMAL_VOLS`."""
    dates = {"start": EXPIRIES, "end": EXPIRIES + TENORS}
    strikes = jxr.swap_rate(our_curve(), jxr.Swap.regular(**dates, fixed_rate=0))
    return jxr.Swaption(jxr.Swap.regular(**dates, fixed_rate=strikes), jxr.European(EXPIRIES))
