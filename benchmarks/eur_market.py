"""The euro market of 2016-02-05 in Open Source Risk Engine's examples, for both libraries.

Dates are idealised on both sides: a month is a twelfth of a year, swaps start today, and both of
their legs are annual.
"""

import re
from dataclasses import dataclass

import numpy as np
import QuantLib as ql

import jaxrates as jxr
from benchmarks import market
from benchmarks.market import CALENDAR, MONTHS, TODAY

FILE = "ore_market_2016-02-05.txt"
_SPAN = r"(\d+)([MY])"


@dataclass
class Market:
    """Quotes by their maturity in years. Swaptions are at the money, by expiry and tenor."""

    overnight: dict
    deposits: dict
    swaps: dict
    normal_vols: dict

    def curve(self, discount=None):
        """From the six-month deposit and swaps, beside a discount curve if there is one."""
        deposits = columns(self.deposits)
        return jxr.Curve.from_swap_rates(*columns(self.swaps), deposits=deposits, discount=discount)

    def vol(self, expiry, tenor):
        """Linear between the quoted expiries and tenors."""
        from scipy.interpolate import RegularGridInterpolator

        axes = [sorted({key[i] for key in self.normal_vols}) for i in (0, 1)]
        table = [[self.normal_vols[e, t] for t in axes[1]] for e in axes[0]]
        return RegularGridInterpolator(axes, table)((expiry, tenor))


def columns(quotes):
    return np.array(list(quotes)), np.array(list(quotes.values()))


def read(folder):
    text = (folder / FILE).read_text()

    def find(pattern):
        found = {}
        for *spans, value in re.findall(rf"^20160205 {pattern} (\S+)", text, re.MULTILINE):
            pairs = zip(spans[::2], spans[1::2], strict=True)
            key = tuple(int(count) / (12 if unit == "M" else 1) for count, unit in pairs)
            found[key if key[1:] else key[0]] = float(value)
        return dict(sorted(found.items()))

    return Market(
        overnight=find(r"IR_SWAP/RATE/EUR/2D/1D/(\d+)(Y)"),
        deposits=find("MM/RATE/EUR/2D/(6)(M)"),
        swaps=find(rf"IR_SWAP/RATE/EUR/2D/6M/{_SPAN}"),
        normal_vols=find(rf"SWAPTION/RATE_NVOL/EUR/{_SPAN}/{_SPAN}/ATM"),
    )


def quantlib_curve(swaps, deposits, discount=None):
    """The curve, and its quotes in order of maturity, which rebuild it when they are set."""
    ql.Settings.instance().evaluationDate = TODAY
    quotes = {years: ql.SimpleQuote(rate) for years, rate in (deposits | swaps).items()}
    empty, helpers = ql.YieldTermStructureHandle(), []
    for years, quote in quotes.items():
        quoted = ql.QuoteHandle(quote), MONTHS.period(years)
        if years in deposits:
            terms = (0, CALENDAR, ql.Unadjusted, False, MONTHS.day_count)
            helpers.append(ql.DepositRateHelper(*quoted, *terms))
        else:
            fixed = (CALENDAR, ql.Annual, ql.Unadjusted, MONTHS.day_count)
            index = market.quantlib_index(empty, MONTHS)
            floating = (index, ql.QuoteHandle(), ql.Period(0, ql.Days))
            helpers.append(ql.SwapRateHelper(*quoted, *fixed, *floating, discount or empty))
    curve = ql.PiecewiseLogLinearDiscount(TODAY, helpers, MONTHS.day_count)
    curve.enableExtrapolation()
    return ql.YieldTermStructureHandle(curve), list(quotes.values())


def quantlib_fixed_curve(swaps, deposits):
    """The same curve once it is bootstrapped, on the clock on which QuantLib is quickest."""
    curve, pillars = quantlib_curve(swaps, deposits)[0], np.array(sorted(deposits | swaps))
    discounts = np.array([curve.discount(float(years)) for years in pillars])
    fixed = market.quantlib_curve(-np.log(discounts) / pillars, pillars)
    fixed.enableExtrapolation()
    return fixed
