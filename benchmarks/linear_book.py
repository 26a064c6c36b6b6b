"""A seeded book of linear trades, each with its own dates."""

import numpy as np

import jaxrates as jxr
from benchmarks import dated_book
from benchmarks.dated_book import DAY, FIXING, TODAY
from benchmarks.market import PILLARS, ZERO_RATES
from jaxrates.market import YieldTable

SHARES = {"bond": 4, "swap": 3, "overnight": 3}
PAST = dict.fromkeys(TODAY - DAY * np.arange(1, 400), FIXING)


def terms(count):
    """Blocks of a kind, starts, ends and rates. Most trades are seasoned, and some start later."""
    rng = np.random.default_rng(0)
    for kind, share in SHARES.items():
        size = count * share // sum(SHARES.values())
        start = TODAY + DAY * rng.integers(-700, 0 if kind == "bond" else 200, size)
        month, years = start.astype("datetime64[M]"), rng.integers(3, 31, size).astype("m8[Y]")
        day = np.minimum(start - month, 27 * DAY)
        yield kind, month + day, month + years + day, rng.uniform(0.035, 0.05, size)


def our_trades(kind, start, end, rate):
    if kind != "overnight":
        return dated_book.our_trades(kind, start, end, rate)
    leg = jxr.Leg(start, end, frequency=1, day_count="ACT/360", calendar="TARGET", payment_lag=1)
    return jxr.DatedSwap(leg, leg, rate, index="ESTR").resolve(TODAY, fixings=PAST)


def notionals(count):
    rng = np.random.default_rng(1)
    return rng.uniform(1e6, 1e7, count) * rng.choice([-1, 1], count)


def our_book(count):
    return jxr.Book([our_trades(*block) for block in terms(count)], notionals(count))


def history(days):
    """Zero rates that walk at random, by about 6 bp a day, with near pillars moving alike."""
    years = np.log(PILLARS)
    covariance = 6e-4**2 * np.exp(-0.2 * abs(years - years[:, None]))
    moves = np.random.default_rng(2).multivariate_normal(0 * years, covariance, days + 1)
    dates = np.busday_offset(TODAY, np.arange(-days, 1))
    return YieldTable(dates, np.array(PILLARS, float), ZERO_RATES + moves.cumsum(axis=0))
