"""Random contracts in years, each as a `Case` with what is known of its price.

They have `PERIODS` periods, of which the last few may be empty, as padding leaves them.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np

import jaxrates as jxr
from tests.hunt.cases import Case
from tests.hunt.dated_trades import DATED

PERIODS = 6
_EARLIEST = 0.2  # how long before its period an exercise may come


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
    early = d.between(0.001, _EARLIEST) * (d.rng.random(d.size) < 0.4)
    return np.maximum(edges[:, :-1] - early[:, None], 0)


def _bond(d, edges, typical):
    times = edges[:, 1:]
    last = (times == times[:, -1:]) & (np.diff(edges) > 0)
    return jxr.Bond(times, np.maximum(_strike(d, typical), 0)[:, None] * np.diff(edges) + last)


def european(d, typical):
    edges, strike, side = _edges(d), _strike(d, typical), _side(d)
    exercise = jxr.European(_dates(d, edges)[:, 0])
    strikes = strike, strike + 1e-3 * side
    options = (jxr.Swaption(jxr.Swap(edges, each, payer=side), exercise) for each in strikes)
    return Case(*options, quiet=edges[:, 0] - _EARLIEST)


def cap(d, typical):
    edges, strike = _edges(d), _strike(d, typical)
    return Case(jxr.Cap(edges, strike), jxr.Cap(edges, strike + 1e-3), quiet=edges[:, 0])


def spread(d, typical):
    terms = {"expiry": _edges(d)[:, 0], "call": (side := _side(d))}
    terms |= {"long_tenor": d.between(5, 20), "short_tenor": d.between(0.25, 3)}
    strike = d.between(-0.005, 0.005)
    options = (jxr.YieldSpreadOption(**terms, strike=x) for x in (strike, strike + 1e-4 * side))
    return Case(*options, quiet=terms["expiry"])


def bermudan(d, typical):
    return _bermudan(d, jxr.Swap(_edges(d), _strike(d, typical), payer=_side(d)))


def _bermudan(d, swap):
    dates = _dates(d, np.asarray(swap.times))
    one = np.take_along_axis(dates, d.rng.integers(0, PERIODS, (d.size, 1)), axis=1)
    options = (jxr.Swaption(swap, jxr.Bermudan(each)) for each in (dates, one + 0 * dates))
    return Case(*options, quiet=dates[:, 0], is_early=True)


def american(d, typical):
    edges = _edges(d)
    swap = jxr.Swap(edges, _strike(d, typical), payer=_side(d))
    start = edges[:, 0] * d.between(0, 1)
    end = start + (edges[:, -1] - start) * d.between(0, 1)
    options = (jxr.Swaption(swap, jxr.American(start, each)) for each in (end, start))
    return Case(*options, quiet=start, is_early=True)


def redeemable(d, typical):
    edges = _edges(d)
    calls, puts = jxr.Bermudan(_dates(d, edges)[:, 1:]), jxr.Bermudan(_dates(d, edges)[:, 2:4])
    bond, price = _bond(d, edges, typical), d.between(1, 1.03)
    terms = {"puts": puts, "put_price": d.between(0.95, 1), "notice": d.between(0.01, 0.5, 0)}
    bonds = (jxr.CallableBond(bond, calls, each, **terms) for each in (price, price - 0.005))
    return Case(*bonds, is_early=True)


def _stepping(d, edges, values):
    """A term with a new value on each of two dates, which lie on an edge or between two."""
    knots = edges[:, :1] + np.cumsum(d.several(2, d.between, 0.25, 3, 0.5, 1), axis=-1)
    return jxr.Piecewise(knots, d.several(3, values))


def _stepped_swap(d, typical, **terms):
    """Its rate steps, and its notional amortises, accretes or does both."""
    edges = _edges(d)
    rate = _stepping(d, edges, lambda: _strike(d, typical))
    notional = _stepping(d, edges, lambda: d.between(0.1, 1.5, 1))
    return jxr.Swap(edges, rate, notional=notional, **terms)


def _opposite(swap):
    return dataclasses.replace(swap, payer=-swap.payer)


def amortiser(d, typical):
    """A European option on one side is that on the other, and the swap."""
    swap = _stepped_swap(d, typical, payer=_side(d), spread=d.between(-0.005, 0.005, 0))
    expiry = _dates(d, np.asarray(swap.times))[:, 0]
    option, other = (jxr.Swaption(x, jxr.European(expiry)) for x in (swap, _opposite(swap)))
    return Case(option, swap, ((1, other), (1, swap)), expiry)


def amortising_bermudan(d, typical):
    return _bermudan(d, _stepped_swap(d, typical, payer=_side(d)))


def cancellable(d, typical):
    """The other side's right to end a swap is its option on the same swap."""
    swap = _stepped_swap(d, typical, payer=_side(d))
    dates = jxr.Bermudan(_dates(d, edges := np.asarray(swap.times))[:, 1:])
    parts = (1, swap), (-1, jxr.Swaption(swap, dates))
    contract = jxr.CancellableSwap(swap, dates, holder=False)
    return Case(contract, None, parts, edges[:, 0] - _EARLIEST, is_early=True, is_signed=True)


def compounded_floor(d, typical):
    swap = _stepped_swap(d, typical)
    terms = {"notional": swap.notional, "compounded": True}
    floor, cap = (kind(swap.times, swap.fixed_rate, **terms) for kind in (jxr.Floor, jxr.Cap))
    return Case(floor, _opposite(swap), ((1, cap), (-1, swap)), np.asarray(swap.times)[:, 0])


def _collared(d, typical):
    edges, cap, margin = _edges(d), _strike(d, typical), d.between(-0.005, 0.01, 0)
    notional = _stepping(d, edges, lambda: d.between(0.1, 1.5, 1))
    floor = cap - d.between(0.002, 0.03, 0)
    return jxr.Floater(edges, margin, notional=notional, cap=cap, floor=floor)


def collared(d, typical):
    """It is the plain note, less a cap and plus a floor."""
    note = _collared(d, typical)
    cap = jxr.Cap(note.times, note.cap - note.spread, notional=note.notional)
    floor = jxr.Floor(note.times, note.floor - note.spread, notional=note.notional)
    parts = (1, dataclasses.replace(note, cap=None, floor=None)), (-1, cap), (1, floor)
    return Case(note, None, parts, np.asarray(note.times)[:, 0], is_signed=True)


def _callable(d, note):
    edges, price = np.asarray(note.times), d.between(1, 1.02)
    calls, notice = jxr.Bermudan(edges[:, 1:-1]), d.between(0.01, 0.08, 0)
    notes = (jxr.CallableBond(note, calls, each, notice=notice) for each in (price, price - 0.005))
    return Case(*notes, quiet=edges[:, 0], is_early=True, is_signed=True)


def callable_floater(d, typical):
    return _callable(d, _collared(d, typical))


def _whole_periods(d):
    return d.between(0.1, 10, 0, 1 / 365, 1)[:, None] + np.arange(PERIODS + 1) / 2


def inverse_floater(d, typical):
    """Its coupon is a floorlet's payoff."""
    edges, strike = _whole_periods(d), _strike(d, typical)
    parts = (1, jxr.Floor(edges, strike)), (1, jxr.ZeroBond(edges[:, -1]))
    return Case(jxr.StructuredNote.inverse_floater(edges, strike), None, parts, edges[:, 0])


def range_accrual(d, typical):
    """The notes on two ranges that meet pay what the one on both does."""
    edges, middle = _whole_periods(d), typical + d.between(-0.01, 0.01)
    low, high = middle - d.between(0.002, 0.03), middle + d.between(0.002, 0.03)
    both, lower, upper = (
        jxr.StructuredNote.range_accrual(edges, 0.05, *ends, observations=3)
        for ends in ((low, high), (low, middle), (middle, high))
    )
    parts = (1, lower), (1, upper), (-1, jxr.ZeroBond(edges[:, -1]))
    return Case(both, lower, parts, edges[:, 0])


def cms(d, typical):
    edges, cap = _whole_periods(d), _strike(d, typical)
    terms = {"gearing": d.between(0.5, 2, 1), "floor": cap - d.between(0.005, 0.04)}
    notes = (jxr.StructuredNote.cms(edges, 5, cap=x, **terms) for x in (cap, cap - 0.002))
    return Case(*notes, quiet=edges[:, 0], is_signed=True)


def callable_steepener(d, typical):
    terms = {"gearing": d.between(1, 6), "spread": np.maximum(_strike(d, typical), 0)}
    return _callable(d, jxr.StructuredNote.steepener(_whole_periods(d), **terms))


def bond_option(d, typical):
    edges = _edges(d)
    bond, expiry = _bond(d, edges, typical), jxr.European(edges[:, 0])
    strike = d.between(0.9, 1.1)
    call, put = (jxr.BondOption(bond, expiry, strike, call=side) for side in (1.0, -1.0))
    parts = (1, put), (1, bond), (-strike, jxr.ZeroBond(edges[:, 0]))
    return Case(call, None, parts, edges[:, 0])


def _put_on_a_zero(rates, strike):
    return jnp.maximum(strike - jnp.exp(-2 * rates.zero_rates[..., 0]), 0)


def own_payoff(d, typical):
    """A put on a zero bond, as a user would write it."""
    expiry, strike = d.between(0.1, 10, 1 / 52), np.exp(-2 * _strike(d, typical))
    payoff = jxr.EuropeanPayoff(_put_on_a_zero, expiry, terms={"strike": strike}, tenors=[2])
    put = jxr.BondOption(jxr.ZeroBond(expiry + 2), jxr.European(expiry), strike, call=False)
    return Case(payoff, None, ((1, put),), expiry)


def path_payoff(d, typical):
    """The same put, as the one part of which only paths can give the value."""
    own = own_payoff(d, typical)
    terms = {"terms": own.contract.terms, "tenors": [2]}
    payoff = jxr.PathPayoff(_put_on_a_zero, own.quiet[:, None], **terms)
    return Case(own.parts[0][1], None, ((1, payoff),), own.quiet)


CONTRACTS = {
    each.__name__: each
    for each in (
        *(european, cap, spread, bermudan, american, redeemable, bond_option),
        *(own_payoff, path_payoff),
        *(amortiser, amortising_bermudan, cancellable, compounded_floor, collared),
        *(callable_floater, inverse_floater, range_accrual, cms, callable_steepener, *DATED),
    )
}
