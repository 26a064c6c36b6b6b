"""Bermudans as a book has them: each with its own dates, length, side, strike and model.

They start within five years and run for three to ten, with yearly coupons on both legs, and each
can be exercised two days before any period. No date is moved for a holiday, so that every floating
rate is for just its own period, and all three libraries price the very same contract. Peers are
timed on the first of them, where each error is the largest distance from the tests' reference grid.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

import jaxrates as jxr
from benchmarks import bermudan_peers, exercise, market
from tests.references import grid, ore_inputs

TODAY, DAY = np.datetime64(ore_inputs.TODAY), np.timedelta64(1, "D")
SAMPLE, NOTICE_DAYS = 100, 2
ORES_GRID = ore_inputs.Grid(3.5, 28, 3.5, 14, shift_horizon=0.75)
QUANTLIBS_GRID = {"points": 80, "steps": 120}
"""Each is the cheapest found that prices the sample to 0.1 bp. Gaussian1d takes twice as long."""
_NO_DATE = np.datetime64("NaT", "D")


class Terms(NamedTuple):
    """A column for each term of the trades, or one trade's row."""

    start: np.ndarray
    years: np.ndarray
    strike: np.ndarray
    payer: np.ndarray
    speed: np.ndarray
    sigma: np.ndarray

    @classmethod
    def drawn(cls, count):
        """The first few are the same whatever the count."""
        low, high = (90, 3, 0.035, 0, 0.02, 0.005), (1826, 11, 0.055, 1, 0.1, 0.015)
        days, years, strike, side, *model = (
            np.random.default_rng(5).uniform(low, high, (count, 6)).T
        )
        start = TODAY + DAY * days.astype(int)
        month = start.astype("datetime64[M]")
        start = month + np.minimum(start - month, 27 * DAY)  # a day that every month has
        return cls(start, years.astype(int), strike, side < 0.5, *model)

    def rows(self):
        return [Terms(*row) for row in zip(*self, strict=True)]

    def after(self, years):
        month = self.start.astype("datetime64[M]")
        return month + np.asarray(years).astype("m8[Y]") + (self.start - month)

    def edges(self):
        """One trade's days from today to the edges of its periods."""
        return (self.after(np.arange(self.years + 1)) - TODAY) // DAY


def our_trades(terms):
    model = jxr.HullWhite(curve=market.our_curve(), speed=terms.speed, sigma=terms.sigma)
    conventions = {"frequency": 1, "day_count": "ACT/360", "roll": "unadjusted"}
    leg = jxr.Leg(terms.start, terms.after(terms.years), **conventions)
    swap = jxr.DatedSwap(leg, leg, terms.strike, payer=terms.payer, fixing_days=0)
    periods = np.arange(terms.years.max())[:, None]
    dates = np.where(periods < terms.years, terms.after(periods) - NOTICE_DAYS * DAY, _NO_DATE)
    return model, jxr.DatedSwaption(swap, "bermudan", dates=dates.T).resolve(TODAY)


def reference(count):
    """The true prices of the first so many trades, to 1e-8."""
    curve = grid.curve(market.PILLARS, market.ZERO_RATES)

    def price(trade):
        model, edges = grid.HullWhite(curve, trade.speed, trade.sigma), trade.edges()
        decisions, rate = (edges[:-1] - NOTICE_DAYS) / 365, trade.strike * 365 / 360
        return grid.swaption(model, edges / 365, rate, decisions, payer=trade.payer)

    return np.array([price(trade) for trade in Terms.drawn(count).rows()])


def dated_bermudans(scale):
    sample = max(int(SAMPLE * min(scale, 1)), 5)
    cases = [
        bermudan_peers.case(x.speed, x.sigma, x.edges(), x.strike, x.payer, NOTICE_DAYS)
        for x in Terms.drawn(sample).rows()
    ]
    engine = partial(exercise.quantlib_differences, **QUANTLIBS_GRID)
    yield from bermudan_peers.against_both(
        "Bermudans to 0.1 bp, each with its own dates",
        *our_trades(Terms.drawn(max(int(1000 * scale), sample))),
        reference(sample),
        [bermudan_peers.quantlib_pricer(engine, cases, "1Y")],
        bermudan_peers.ore_pricer(ORES_GRID, cases, "1Y"),
        {"ORE": 200},
        rounds=3 if scale >= 1 else 1,
    )
