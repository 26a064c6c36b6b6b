"""Prices against mpmath and QuantLib, on cases that suit them.

Each search yields a label, the gaps, their allowance, and a function that describes a case.
"""

import itertools

import numpy as np
import QuantLib as ql

import jaxrates as jxr
from tests.hunt.checks import PROMISE
from tests.hunt.models import Dice
from tests.references import quantlib, samples

PILLARS = [1, 2, 5, 10, 40]


def mpmath(size, seed):
    for name, kind in itertools.product(samples.MODELS, ("zero", *samples.OPTIONS)):
        cases = samples.draw(name, kind, size, seed=seed)
        exact = np.array(
            [samples.exact_price(name, kind, samples.precise(c)) for c in cases], float
        )
        gaps = abs(samples.library_price(name, kind, samples.as_sample(cases)) - exact)
        allowed = 1e-12 * exact if kind == "zero" else 1e-10
        yield f"{name} {kind}, mpmath", gaps, allowed, cases.__getitem__


def quantlib_swaptions(size, seed):
    """Its formulas lose their digits at tiny speeds and volatilities, so those are left out."""
    d = Dice(np.random.default_rng(seed), size)
    rates = d.between(-0.01, 0.08)[:, None] + d.rng.normal(0, 0.002, (size, 5)).cumsum(axis=1)
    start, length = d.rng.integers(1, 13, (2, size))
    terms = start, start + length, rates[:, 3] + d.between(-0.02, 0.02), d.rng.choice([-1, 1], size)
    pair = [d.between(*ends) for _ in range(2) for ends in ((0.01, 1), (0.002, 0.02))]
    rows = np.column_stack([*pair, d.between(-0.95, 0.95), *terms])

    curve = jxr.Curve.from_zero_rates(PILLARS, rates)
    swap = jxr.Swap.regular(start=start, end=terms[1], fixed_rate=terms[2], payer=terms[3])
    hull_white = jxr.HullWhite(curve=curve, speed=pair[0], sigma=pair[1])
    names = "speed1", "sigma1", "speed2", "sigma2", "rho"
    g2 = jxr.G2(curve=curve, **dict(zip(names, rows.T, strict=False)))

    def jamshidian(handle, row):
        return ql.JamshidianSwaptionEngine(ql.HullWhite(handle, *row[:2]), handle)

    def two_factors(handle, row):
        return ql.G2SwaptionEngine(ql.G2(handle, *row[:5]), 10, 200)

    def differences(handle, row):
        return ql.FdHullWhiteSwaptionEngine(ql.HullWhite(handle, *row[:2]), 1000, 500, 0, 1e-9)

    european, bermudan = jxr.European(start), jxr.Bermudan(swap.times[:, :-1])
    for label, model, exercise, engine, allowed in (
        ("HullWhite european", hull_white, european, jamshidian, 3e-7),  # its root is good to 1e-8
        ("G2 european", g2, european, two_factors, 1e-7),
        ("HullWhite bermudan", hull_white, bermudan, differences, 2 * PROMISE),
    ):
        theirs = []
        for own, row in zip(rates, rows.tolist(), strict=True):
            handle, (first, end) = quantlib.curve(PILLARS, own), row[5:7]
            dates = np.arange(first, end if exercise is bermudan else first + 1)
            option = quantlib.bermudan(handle, *row[5:], dates)
            if exercise is european:
                option = quantlib.swaption(handle, *row[5:])
            theirs.append(quantlib.value(option, engine(handle, row)))
        gaps = abs(jxr.price(model, jxr.Swaption(swap, exercise)) - np.array(theirs))
        yield f"{label}, QuantLib", gaps, allowed, lambda i: (rates[i].tolist(), rows[i].tolist())


PEERS = {"mpmath": mpmath, "QuantLib": quantlib_swaptions}
