"""A mixed book's Greeks and key rates: how they grow, and beside bumping in QuantLib."""

import json
import subprocess
import sys

import numpy as np
import QuantLib as ql

import jaxrates as jxr
from benchmarks import dated_book
from benchmarks.dated_book import DAY, FIXING, SIGMA, SPEED, TODAY
from benchmarks.market import PILLARS, ZERO_RATES
from benchmarks.timing import Row, medians

_SAMPLE, _BUMP = 100, 1e-5
_THIRTY = ql.Thirty360(ql.Thirty360.BondBasis)


def large_books(scale):
    """In a process of its own, so that the peak of memory is this job's alone."""
    small = max(20 * int(5000 * scale**2), 100)
    command = [sys.executable, "-m", "benchmarks.dated_book", str(small), str(10 * small)]
    (_, first, time), (building, more, longer), peak = json.loads(subprocess.check_output(command))
    assert peak < 4e9, peak

    model, sample, peer = dated_book.our_model(), dated_book.our_book(_SAMPLE), _Bumping()
    risk, theirs = jxr.book_risk(model, sample, order=1), peer.key_rates()
    gap = (
        np.abs(risk.key_rates.sum(axis=0) - theirs.sum(axis=0)).max()
        / abs(theirs.sum(axis=0)).max()
    )
    assert gap < 0.005, gap
    one = jxr.Book(dated_book.our_trades(*next(dated_book.terms(20)))[0])
    (single,) = medians(lambda: jxr.book_risk(model, one, order=1), rounds=3)
    (bumping,) = medians(peer.key_rates, rounds=2, burst=1)

    case, agreement = "a book of {:,} trades, with 9 key rates", f"within {gap:.2%} of the largest"
    each = time / small
    yield Row(
        case.format(small), each, "QuantLib", bumping / _SAMPLE, 100, first, single, agreement
    )
    case = f"the whole of a book of {10 * small:,}"
    agreement = f"**{peak / 1e9:.2f} GB** at most; built in {building:.0f} s"
    yield Row(case, longer, f"that of {small:,}", time, 12, more, single, agreement, True, "times")


def _date(day):
    return ql.DateParser.parseISO(str(day))


class _Bumping:
    """The sample's trades, on a curve that is linked to each of some that are built beforehand."""

    def __init__(self):
        ql.Settings.instance().evaluationDate = _date(TODAY)
        dates = [_date(TODAY + 365 * DAY * years) for years in (0, *PILLARS)]
        moves = _BUMP * np.eye(len(PILLARS) + 1, len(PILLARS), -1)
        self.curves = [
            ql.DiscountCurve(dates, [1, *np.exp(-rates * PILLARS)], ql.Actual365Fixed())
            for rates in ZERO_RATES + moves
        ]
        self.curve = ql.RelinkableYieldTermStructureHandle(self.curves[0])
        self.model = ql.HullWhite(self.curve, SPEED, SIGMA)
        conventions = ql.TARGET(), ql.ModifiedFollowing, False, ql.Actual360()
        self.index = ql.IborIndex(
            "book", ql.Period("6M"), 0, ql.EURCurrency(), *conventions, self.curve
        )
        past = [
            day
            for day in map(_date, TODAY - DAY * np.arange(1, 200))
            if ql.TARGET().isBusinessDay(day)
        ]
        self.index.addFixings(past, [FIXING] * len(past))
        self.trades = [
            self._trade(kind, *each)
            for kind, *columns in dated_book.terms(_SAMPLE)
            for each in zip(*columns, strict=True)
        ]

    def key_rates(self):
        values = []
        for curve in self.curves:
            self.curve.linkTo(curve)
            values.append([trade.NPV() for trade in self.trades])
        return (np.array(values[1:]) - values[0]).T / _BUMP

    def _trade(self, kind, start, end, rate):
        def schedule(tenor):
            rules = ql.ModifiedFollowing, ql.ModifiedFollowing, ql.DateGeneration.Backward, False
            return ql.Schedule(_date(start), _date(end), ql.Period(tenor), ql.TARGET(), *rules)

        yearly, half_yearly = schedule("1Y"), schedule("6M")
        if kind == "bond":
            trade = ql.FixedRateBond(0, 1.0, half_yearly, [rate], _THIRTY)
            engine = ql.DiscountingBondEngine(self.curve)
        elif kind == "callable":
            calls, par = ql.CallabilitySchedule(), ql.BondPrice(100, ql.BondPrice.Clean)
            for day in (day for day in list(yearly)[:-1] if day >= _date(TODAY + 365 * DAY)):
                calls.append(ql.Callability(par, ql.Callability.Call, day))
            terms = [rate], _THIRTY, ql.Following, 100.0, yearly[0], calls
            trade = ql.CallableFixedRateBond(0, 1.0, yearly, *terms)
            engine = ql.TreeCallableFixedRateBondEngine(self.model, 100)
        elif kind == "cap":
            trade = ql.Cap(ql.IborLeg([1.0], half_yearly, self.index), [rate])
            engine = ql.AnalyticCapFloorEngine(self.model, self.curve)
        else:
            floating = half_yearly, self.index, 0.0, ql.Actual360()
            trade = ql.VanillaSwap(ql.Swap.Payer, 1.0, yearly, rate, _THIRTY, *floating)
            engine = ql.DiscountingSwapEngine(self.curve)
        if kind == "european":
            trade = ql.Swaption(trade, ql.EuropeanExercise(yearly[0]))
            engine = ql.JamshidianSwaptionEngine(self.model, self.curve)
        elif kind == "bermudan":
            trade = ql.Swaption(trade, ql.BermudanExercise(list(yearly)[:-1]))
            engine = ql.FdHullWhiteSwaptionEngine(self.model, 25, 50, 0, 1e-3)
        trade.setPricingEngine(engine)
        return trade
