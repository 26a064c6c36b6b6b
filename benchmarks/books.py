"""A book's key rates beside bumping in QuantLib, how they grow, and its value at risk."""

import json
import subprocess
import sys

import numpy as np
import QuantLib as ql

import jaxrates as jxr
from benchmarks import dated_book, linear_book
from benchmarks.dated_book import DAY, FIXING, SIGMA, SPEED, TODAY
from benchmarks.market import PILLARS, ZERO_RATES
from benchmarks.timing import Row, medians, seconds

_SAMPLE, _BUMP = 100, 1e-5
# A linear trade's value has no grid's noise, so a much smaller bump serves.
_LINEAR_SAMPLE, _LINEAR_BUMP = 200, 1e-8
_DAYS = 500
_THIRTY = ql.Thirty360(ql.Thirty360.BondBasis)


def large_books(scale):
    """In a process of its own, so that the peak of memory is this job's alone."""
    small = max(20 * int(5000 * scale**2), 100)
    command = [sys.executable, "-m", "benchmarks.dated_book", str(small), str(10 * small)]
    (_, first, time), (building, more, longer), peak = json.loads(subprocess.check_output(command))
    assert peak < 4e9, peak

    model, sample = dated_book.our_model(), dated_book.our_book(_SAMPLE)
    peer = _Bumping(dated_book.terms(_SAMPLE), _BUMP)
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


def linear_books(scale):
    """Key rates, and then value at risk, of one book of bonds and swaps."""
    count, model = 10 * max(int(10_000 * scale), _LINEAR_SAMPLE), dated_book.our_model()
    blocks = list(linear_book.terms(count))
    book, one = linear_book.our_book(count), jxr.Book(linear_book.our_trades(*blocks[0])[0])
    yield _linear_key_rates(model, book, one, blocks)
    yield _linear_value_at_risk(model, book, one, blocks)


def _linear_key_rates(model, book, one, blocks):
    """QuantLib takes the first few trades of each kind, in the book's own proportions."""
    sizes = np.array([len(block[1]) for block in blocks])
    shares = sizes * _LINEAR_SAMPLE // len(book)
    rows = np.concatenate(list(map(np.add, sizes.cumsum() - sizes, map(np.arange, shares))))
    sample = [
        (kind, *(column[:share] for column in columns))
        for (kind, *columns), share in zip(blocks, shares, strict=True)
    ]
    peer = _Bumping(sample, _LINEAR_BUMP, skips_later_pillars=True)

    def ours(book=book):
        return jxr.book_risk(model, book, order=1)

    first = seconds(ours)
    whole, bumping, single = medians(ours, peer.key_rates, lambda: ours(one), rounds=3, burst=2)
    per_unit = np.asarray(ours().key_rates)[rows] / book.notionals[rows, None]
    gap = (np.abs(per_unit - peer.key_rates()).max(axis=1) / np.abs(per_unit).max(axis=1)).max()
    assert gap < 1e-5, gap
    case = f"{len(book):,} bonds and swaps, with 9 key rates"
    agreement = f"within {gap:.0e} of each trade's largest"
    each, theirs = whole / len(book), bumping / len(rows)
    return Row(case, each, "QuantLib", theirs, 100, first, single, agreement)


def _linear_value_at_risk(model, book, one, blocks):
    """The check prices every trade on its own, on the curves of the worst day and of two others."""
    history = linear_book.history(_DAYS)

    def ours(book=book):
        return jxr.value_at_risk(model, book, history, quotes="zero")

    first = seconds(ours)
    whole, valuation, single = medians(
        ours, lambda: jxr.book_risk(model, book, order=0), lambda: ours(one), rounds=4
    )
    gains, trades = ours().profit_and_loss, [linear_book.our_trades(*each) for each in blocks]

    def value(changes):
        curve = jxr.Curve.from_zero_rates(PILLARS, ZERO_RATES + changes)
        return np.concatenate([jxr.price(curve, batch) for batch in trades])

    days, today = np.array([np.argmin(gains), 0, _DAYS - 1]), value(0)
    moved = [value(changes) - today for changes in np.diff(history.yields, axis=0)[days]]
    gap = np.abs(moved @ book.notionals - gains[days]).max() / np.abs(gains).max()
    assert len(gains) == _DAYS
    assert gap < 1e-9, gap
    case = f"their value at risk over {_DAYS} days"
    agreement = f"within {gap:.0e} of repricing each trade"
    return Row(case, whole, "one valuation", valuation, 25, first, single, agreement, True, "times")


def _date(day):
    return ql.DateParser.parseISO(str(day))


class _Bumping:
    """Some trades, on a curve that is linked to each of some that are built beforehand.

    With `skips_later_pillars`, no trade is priced again for a pillar that cannot move it.
    """

    def __init__(self, blocks, bump, *, skips_later_pillars=False):
        ql.Settings.instance().evaluationDate = _date(TODAY)
        dates = [_date(TODAY + 365 * DAY * years) for years in (0, *PILLARS)]
        self.bump, moves = bump, bump * np.eye(len(PILLARS) + 1, len(PILLARS), -1)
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
        self.overnight = ql.Estr(self.curve)
        past = [day for day in map(_date, linear_book.PAST) if ql.TARGET().isBusinessDay(day)]
        for index in (self.index, self.overnight):
            index.addFixings(past, [FIXING] * len(past))
        terms = [(kind, *each) for kind, *columns in blocks for each in zip(*columns, strict=True)]
        self.trades = [self._trade(*each) for each in terms]
        # A pillar moves the curve from the one before it. A last payment may be some days late.
        last = np.array([(end - TODAY) / DAY + 7 for _, _, end, _ in terms]) / 365
        starts = np.array([0, 0, *PILLARS[:-1]]) * skips_later_pillars
        self.moved = [np.flatnonzero(last > start).tolist() for start in starts]

    def key_rates(self):
        values = np.zeros((len(self.curves), len(self.trades)))
        for own, curve, moved in zip(values, self.curves, self.moved, strict=True):
            self.curve.linkTo(curve)
            own[:] = values[0]
            own[moved] = [self.trades[number].NPV() for number in moved]
        return (values[1:] - values[0]).T / self.bump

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
        elif kind == "overnight":
            legs = ql.Swap.Payer, 1.0, yearly, rate, ql.Actual360(), self.overnight
            trade = ql.OvernightIndexedSwap(*legs, 0.0, 1, ql.Following, ql.TARGET(), True)
            engine = ql.DiscountingSwapEngine(self.curve)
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
