"""Prices against mpmath and QuantLib, on cases that suit them.

Each search yields a label, the gaps, their allowance, and a function that describes a case.
"""

import itertools
from typing import NamedTuple

import numpy as np
import QuantLib as ql

import jaxrates as jxr
from tests.hunt.checks import PROMISE
from tests.hunt.dated_peers import fixed_bonds, floating_trades
from tests.hunt.models import Dice
from tests.references import grid, quantlib, samples, two_factors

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
    """Its formulas lose their digits at tiny speeds and volatilities, so those are left out.

    Where it fails or differs, the tests' own independent solver has the last word.
    """
    d = Dice(np.random.default_rng(seed), size)
    rates = d.between(-0.01, 0.08)[:, None] + d.rng.normal(0, 0.002, (size, 5)).cumsum(axis=1)
    start, length = d.rng.integers(1, 13, (2, size))
    terms = start, start + length, rates[:, 3] + d.between(-0.02, 0.02), d.rng.choice([-1, 1], size)
    pair = [d.between(*ends) for _ in range(2) for ends in ((0.01, 1), (0.002, 0.02))]
    pair.append(d.between(-0.95, 0.95))
    cases = list(map(_Case, *(np.transpose(each).tolist() for each in (rates.T, pair, terms))))

    curve = jxr.Curve.from_zero_rates(PILLARS, rates)
    swap = jxr.Swap.regular(start=start, end=terms[1], fixed_rate=terms[2], payer=terms[3])
    hull_white = jxr.HullWhite(curve=curve, speed=pair[0], sigma=pair[1])
    names = "speed1", "sigma1", "speed2", "sigma2", "rho"
    g2 = jxr.G2(curve=curve, **dict(zip(names, pair, strict=True)))
    european, bermudan = jxr.European(start), jxr.Bermudan(swap.times[:, :-1])
    for model, exercise, allowed in (
        (hull_white, european, 3e-7),  # its root is good to 1e-8
        (g2, european, 1e-8),
        (hull_white, bermudan, PROMISE),
    ):
        kind = model is g2, exercise is bermudan
        ours = np.asarray(jxr.price(model, jxr.Swaption(swap, exercise)))
        gaps = abs(ours - [case.in_quantlib(*kind) for case in cases])
        disputed = np.flatnonzero(~(gaps < allowed))
        gaps[disputed] = abs(ours[disputed] - [cases[i].solved(*kind) for i in disputed])
        label = f"{type(model).__name__} {type(exercise).__name__}, QuantLib"
        yield f"{label} ({len(disputed)} disputed)", gaps, allowed, cases.__getitem__


class _Case(NamedTuple):
    rates: list
    parameters: list  # G2's, of which Hull-White takes the first two
    terms: list  # the start, end, strike and side

    def in_quantlib(self, is_g2, is_bermudan):
        handle = quantlib.curve(PILLARS, self.rates)
        option, model = (
            quantlib.swaption(handle, *self.terms),
            ql.HullWhite(handle, *self.parameters[:2]),
        )
        engine = ql.JamshidianSwaptionEngine(model, handle)
        if is_g2:
            engine = ql.G2SwaptionEngine(ql.G2(handle, *self.parameters), 10, 200)
        elif is_bermudan:
            option = quantlib.bermudan(handle, *self.terms, np.arange(*self.terms[:2]))
            engine = ql.FdHullWhiteSwaptionEngine(model, 1000, 500, 0, 1e-9)
        try:
            return quantlib.value(option, engine)
        except RuntimeError:  # its root search gives up far from the money
            return np.nan

    def solved(self, is_g2, is_bermudan):
        start, end, strike, side = self.terms
        times, logs = np.arange(start, end + 1), [0, *-np.multiply(PILLARS, self.rates)]
        if is_g2:
            model = two_factors.G2(
                lambda t: np.exp(np.interp(t, [0, *PILLARS], logs)), *self.parameters
            )
            return two_factors.european(model, times, strike, side)
        model = grid.HullWhite(grid.curve(PILLARS, self.rates), *self.parameters[:2])
        return grid.swaption(
            model, times, strike, times[: -1 if is_bermudan else 1], payer=side > 0
        )


def draw_consols(size, seed):
    """Only a model whose long rate is positive has them, so they are not among `CONTRACTS`."""
    d = Dice(np.random.default_rng(seed), size)
    return jxr.CIR(**d.root() | {"level": d.between(0.01, 0.12)}), jxr.Consol(d.between(0.01, 0.1))


def consols(size, seed):
    """Against Gauss-Legendre quadrature of the discount factors, on panels out to 8,192 years."""
    model, consol = draw_consols(size, seed)
    edges, (nodes, weights) = (
        np.append(0, 2.0 ** np.arange(14)),
        np.polynomial.legendre.leggauss(24),
    )
    halves = np.diff(edges)[:, None] / 2
    times = (edges[:-1, None] + halves * (1 + nodes)).reshape(-1, 1)
    exact = (halves * weights).ravel() @ np.asarray(jxr.discount(model, times)) * consol.coupon
    gaps = abs(np.asarray(jxr.price(model, consol)) - exact)
    yield "CIR consol, quadrature", gaps, PROMISE, model.__getitem__


PEERS = {"mpmath": mpmath, "QuantLib": quantlib_swaptions}
PEERS |= {"floating": floating_trades, "bonds": fixed_bonds, "consols": consols}
