"""Random contracts, each with a lesser one of the same shape that cannot be worth more.

They have `PERIODS` periods, of which the last few may be empty, as padding leaves them.
"""

import numpy as np

import jaxrates as jxr

PERIODS = 6


def _edges(d):
    start = d.between(0.1, 15, 0, 1 / 365, 1 / 52, 1, 2)
    used = np.minimum(np.arange(PERIODS + 1), d.rng.integers(1, PERIODS + 3, (d.size, 1)))
    return start[:, None] + used * d.between(0.25, 2.5, 1 / 12, 0.5, 1)[:, None]


def _side(d):
    return d.rng.choice([-1.0, 1.0], d.size)


def _strike(d, typical):
    return typical + d.between(-0.015, 0.015, 0, 0.06, -0.06)


def _dates(d, edges):
    """Mostly the periods' starts. Some come a little earlier, and some fall on the very end."""
    early = d.between(0.001, 0.2) * (d.rng.random(d.size) < 0.4)
    return np.maximum(edges[:, :-1] - early[:, None], 0)


def _bond(d, edges, typical):
    times = edges[:, 1:]
    last = (times == times[:, -1:]) & (np.diff(edges) > 0)
    return jxr.Bond(times, np.maximum(_strike(d, typical), 0)[:, None] * np.diff(edges) + last)


def european(d, typical):
    edges, strike, side = _edges(d), _strike(d, typical), _side(d)
    exercise = jxr.European(_dates(d, edges)[:, 0])
    strikes = strike, strike + 1e-3 * side
    return [jxr.Swaption(jxr.Swap(edges, each, payer=side), exercise) for each in strikes]


def cap(d, typical):
    edges, strike = _edges(d), _strike(d, typical)
    return jxr.Cap(edges, strike), jxr.Cap(edges, strike + 1e-3)


def spread(d, typical):
    terms = {"expiry": _edges(d)[:, 0], "call": (side := _side(d))}
    terms |= {"long_tenor": d.between(5, 20), "short_tenor": d.between(0.25, 3)}
    strike = d.between(-0.005, 0.005)
    return [jxr.YieldSpreadOption(**terms, strike=each) for each in (strike, strike + 1e-4 * side)]


def bermudan(d, typical):
    edges = _edges(d)
    swap, dates = jxr.Swap(edges, _strike(d, typical), payer=_side(d)), _dates(d, edges)
    one = np.take_along_axis(dates, d.rng.integers(0, PERIODS, (d.size, 1)), axis=1)
    return [jxr.Swaption(swap, jxr.Bermudan(each)) for each in (dates, one + 0 * dates)]


def american(d, typical):
    edges = _edges(d)
    swap = jxr.Swap(edges, _strike(d, typical), payer=_side(d))
    start = edges[:, 0] * d.between(0, 1)
    end = start + (edges[:, -1] - start) * d.between(0, 1)
    return [jxr.Swaption(swap, jxr.American(start, each)) for each in (end, start)]


def redeemable(d, typical):
    edges = _edges(d)
    calls, puts = jxr.Bermudan(_dates(d, edges)[:, 1:]), jxr.Bermudan(_dates(d, edges)[:, 2:4])
    bond, price = _bond(d, edges, typical), d.between(1, 1.03)
    terms = {"puts": puts, "put_price": d.between(0.95, 1), "notice": d.between(0.01, 0.5, 0)}
    return [jxr.CallableBond(bond, calls, each, **terms) for each in (price, price - 0.005)]


CONTRACTS = {
    each.__name__: each for each in (european, cap, spread, bermudan, american, redeemable)
}
