"""Bermudan payers from 1 to 10 years, each with its own speed, volatility and strike.

Peers are timed on the first few of a batch. On those, every error is the largest distance from the
tests' reference grid, which is good to 1e-8.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import QuantLib as ql

import jaxrates as jxr
from benchmarks import bermudan_peers, market
from benchmarks.limits import Work
from benchmarks.outside import financepy
from benchmarks.timing import Row, medians
from benchmarks.verbs import first_and_single, greeks_row
from tests.references import grid, ore_inputs

START, END, SAMPLE, TOLERANCE, TREE_STEPS = 1, 10, 20, 1e-5, 360
GRID = 48, 24
ORES_GRID, ORES_SAMPLE = ore_inputs.Grid(3.75, 18, 3.25, 14), 100
"""The cheapest found that prices so many to 0.1 bp. On fewer, a coarser one can pass by luck."""


def draw(count):
    """Rows of speed, sigma and strike. The sample is the same whatever the count."""
    bounds = (0.02, 0.005, 0.035), (0.1, 0.015, 0.055)
    return np.random.default_rng(3).uniform(*bounds, (max(int(count), SAMPLE), 3))


@cache
def _reference(count):
    curve, times = grid.curve(market.PILLARS, market.ZERO_RATES), range(START, END + 1)
    return [
        grid.swaption(grid.HullWhite(curve, speed, sigma), times, strike, times[:-1])
        for speed, sigma, strike in draw(count)
    ]


def error(prices):
    return np.abs(np.asarray(prices)[:SAMPLE] - _reference(SAMPLE)).max()


def our_trades(count, sigma_step=0.0):
    speed, sigma, strike = draw(count).T
    model = jxr.HullWhite(curve=market.our_curve(), speed=speed, sigma=sigma + sigma_step)
    swap = jxr.Swap.regular(start=START, end=END, fixed_rate=strike)
    return model, jxr.Swaption(swap, jxr.Bermudan(list(range(START, END))))


def _cases(count):
    """The first trades as the peers take them: in days, with rates that accrue by ACT/360."""
    edges = bermudan_peers.YEAR * np.arange(START, END + 1)
    return [
        bermudan_peers.case(speed, sigma, edges, strike * 360 / bermudan_peers.YEAR)
        for speed, sigma, strike in draw(count)
    ]


def quantlib_pricer(engine):
    """A function that prices the sample afresh. `engine` takes a curve, a speed and a sigma."""
    return bermudan_peers.quantlib_pricer(engine, _cases(SAMPLE), "365D")


def quantlib_differences(curve, speed, sigma, points=62, steps=72):
    """The defaults are the cheapest setting found that prices the sample to 0.1 bp.

    Its time goes on the exercise values at each node, so fewer steps or another scheme gain
    nothing, but a mesh that leaves out tails of 1e-3 needs fewer nodes.
    The tree is still 0.5 bp out at 800 steps.
    """
    return ql.FdHullWhiteSwaptionEngine(ql.HullWhite(curve, speed, sigma), steps, points, 0, 1e-3)


def quantlib_gaussian(curve, speed, sigma, points=36, deviations=3.5):
    """The defaults are likewise the cheapest found."""
    sigmas, speeds = ([ql.QuoteHandle(ql.SimpleQuote(each))] for each in (sigma, speed))
    return ql.Gaussian1dSwaptionEngine(ql.Gsr(curve, [], sigmas, speeds), points, deviations)


def _compare(name, count, engine, peer_name, pricers, target):
    """The row against the fastest of the peer's pricers, our error and that one's."""
    model, batch = our_trades(count)
    first, single = first_and_single(jxr.price, model, batch, engine=engine)
    ours, *theirs = medians(lambda: jxr.price(model, batch, engine), *pricers, rounds=4, burst=3)
    peer, peer_prices = min(theirs), pricers[np.argmin(theirs)]
    errors = error(jxr.price(model, batch, engine)), error(peer_prices())
    agreement = f"{1e4 * errors[0]:.2g} bp out; {peer_name} {1e4 * errors[1]:.2g} bp"
    case, each = f"{len(model):,} {name}", ours / len(model)
    return Row(case, each, peer_name, peer / SAMPLE, target, first, single, agreement), *errors


def bermudans(scale):
    count = 1000 * scale
    quantlib = [quantlib_pricer(engine) for engine in (quantlib_differences, quantlib_gaussian)]
    sample = ORES_SAMPLE if scale >= 1 else SAMPLE
    cheapest, by_default = bermudan_peers.against_both(
        "Bermudans to 0.1 bp",
        *our_trades(count),
        _reference(sample),
        quantlib,
        bermudan_peers.ore_pricer(ORES_GRID, _cases(sample), "52W1D"),
        {"QuantLib": 1500, "ORE": 200},
        rounds=3 if scale >= 1 else 1,
    )
    # Each date has two products and a damping on 64 points, and a payoff of ten flows.
    work = Work(exponentials=9 * (64 + 10 * 5), flops=9 * (4 * 64**2 + 2 * 10 * 64))
    yield cheapest
    yield replace(by_default, work=work)

    def bumped(step):
        return our_trades(count, step)[0]

    yield greeks_row(
        "their first-order Greeks, with 9 key rates",
        *our_trades(count),
        bumped,
        5,
        work._replace(flops=2 * work.flops),
    )


def differences(scale):
    """QuantLib has the cheapest grid found that reaches 0.1 bp, and ours is no further out."""
    engine, peer = jxr.FiniteDifference(*GRID), [quantlib_pricer(quantlib_differences)]
    name = "Bermudans by finite differences"
    row, ours, theirs = _compare(name, 400 * scale, engine, "QuantLib", peer, 50)
    assert ours <= theirs < TOLERANCE, (ours, theirs)
    yield row


def trees(scale):
    job = {
        "trades": draw(SAMPLE).tolist(),
        "times": list(range(START, END + 1)),
        "pillars": [0, *market.PILLARS],
        "discounts": [1, *np.exp(-market.ZERO_RATES * market.PILLARS)],
        "steps": TREE_STEPS,
    }
    with financepy("bermudans", **job) as peer:
        if peer is None:
            return
        name, engine = f"Bermudans on a {TREE_STEPS}-step tree", jxr.TrinomialTree(steps=TREE_STEPS)
        row, ours, theirs = _compare(name, 400 * scale, engine, "FinancePy", [peer], 30)
    assert ours <= theirs < 1e-3, (ours, theirs)
    # Each of 160 nodes needs three probabilities, a discount and their mean.
    yield replace(row, work=Work(flops=TREE_STEPS * 160 * 18))
