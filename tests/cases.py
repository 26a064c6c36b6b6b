"""The one matrix of verbs, models, curves and instruments. Each takes one line to add.

A source or an instrument has tags, and a verb names the tags that it needs.
"""

# ruff: noqa: E501 (the table of verbs keeps one to a line)

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxrates as jxr

INTERPOLATIONS = ("log_linear", "linear_zero", "cubic", "monotone_convex")
PILLARS, RATES = (0.5, 2.0, 5.0, 10.0), (0.025, 0.031, 0.036, 0.038)


def curve(interpolation="log_linear"):
    return jxr.Curve.from_zero_rates(PILLARS, RATES, interpolation=interpolation)


class Entry(NamedTuple):
    value: Any
    tags: str


_ROOT = {"r0": 0.03, "speed": 0.3, "level": 0.045, "sigma": 0.09}
_STEPS = {
    "speed": jxr.Piecewise([3.0], [0.12, 0.04]),
    "sigma": jxr.Piecewise([0.7, 4.0], [0.008, 0.012, 0.01]),
}
_FREE, _FITTED = "model affine equilibrium", "model affine pillars"
SOURCES = {
    "Vasicek": Entry(jxr.Vasicek(r0=0.03, speed=0.2, level=0.045, sigma=0.012), f"{_FREE} reverts"),
    "CIR": Entry(jxr.CIR(**_ROOT), f"{_FREE} reverts root"),
    "Merton": Entry(jxr.Merton(r0=0.03, drift=0.002, sigma=0.008), _FREE),
    "HoLee": Entry(jxr.HoLee(curve=curve(), sigma=0.009), f"{_FITTED} settles"),
    "HullWhite": Entry(jxr.HullWhite(curve=curve(), speed=0.08, sigma=0.01), f"{_FITTED} reverts"),
    "Steps": Entry(jxr.HullWhite(curve=curve(), **_STEPS), f"{_FITTED} reverts"),
    "ShiftedCIR": Entry(jxr.ShiftedCIR(curve=curve(), **_ROOT), f"{_FITTED} reverts root"),
    "NelsonSiegel": Entry(jxr.NelsonSiegel(0.04, -0.015, 0.01, 2.0), "curve settles"),
    "Svensson": Entry(jxr.Svensson(0.04, -0.015, 0.01, -0.012, 2.0, 7.0), "curve settles"),
    **{name: Entry(curve(name), "curve pillars settles") for name in INTERPOLATIONS},
}

_BOND = jxr.Bond.fixed_rate(maturity=4.3, coupon=0.04, frequency=1)
_DATES = {"start": 1.2, "end": 4.2, "frequency": 1}
_SWAP = jxr.Swap.regular(**_DATES, fixed_rate=0.037)
_PROJECTED = jxr.Swap.regular(**_DATES, fixed_rate=0.037, projection=jxr.Curve.flat(0.042))
INSTRUMENTS = {
    "ZeroBond": Entry(jxr.ZeroBond(6.3), "linear bond"),
    "Bond": Entry(_BOND, "linear bond"),
    "Consol": Entry(jxr.Consol(0.04), "linear perpetual"),
    "Floater": Entry(jxr.Floater.regular(**_DATES, spread=0.002), "linear"),
    "Swap": Entry(_PROJECTED, "linear swap"),
    "BondOption": Entry(jxr.BondOption(_BOND, jxr.European(1.1), strike=0.99), "option"),
    "Swaption": Entry(jxr.Swaption(_SWAP, jxr.European(1.2)), "option rate_option"),
    "Cap": Entry(jxr.Cap.regular(**_DATES, strike=0.04), "option rate_option"),
    "Floor": Entry(jxr.Floor.regular(**_DATES, strike=0.035), "option rate_option"),
}


def _tags(entry):
    tags = {"any", *entry.tags.split()}
    return tags | {"settles"} if "reverts" in tags else tags


def tagged(table, tag):
    return {name: entry.value for name, entry in table.items() if tag in _tags(entry)}


MODELS = tagged(SOURCES, "model")


@dataclass(frozen=True)
class Verb:
    """Called as `call(source, instrument, *numbers)`, less whichever of the two it does not need.

    Attributes:
        needs: the tags of its source and of its instrument, with "-" for none.
        quick: the source and instrument with which the quick tests run it, if they do.
        smooth: whether its result has derivatives.
    """

    call: Callable
    needs: str
    quick: str | None
    numbers: tuple = ()
    smooth: bool = True


def _summary(law):
    return law.mean, law.std, law.cdf(0.04)


def _later(verb):
    return lambda model, maturity, t, state: verb(model, maturity, t=t, state=state)


def _bootstrap(interpolation):
    def call(yields):
        maturities = np.asarray(PILLARS, yields.dtype)
        built = jxr.Curve.from_par_yields(maturities, yields, interpolation=interpolation)
        return jxr.discount(built, 3.3)

    return Verb(call, "- -", "- -" if interpolation == "log_linear" else None, (RATES,))


def _with(verb, *arguments, **options):
    return lambda *leading: verb(*leading, *arguments, **options)


# fmt: off
VERBS = {
    "price": Verb(jxr.price, "any any", "Vasicek BondOption"),
    "valuation": Verb(jxr.valuation, "any any", "NelsonSiegel Consol"),
    "greeks": Verb(jxr.greeks, "any any", "Merton Floater"),
    "expected_return": Verb(jxr.expected_return, "model any", "Merton Bond", (-0.2,)),
    "par_key_rates": Verb(_with(jxr.par_key_rates, maturities=PILLARS), "pillars any", "linear_zero ZeroBond"),
    "discount": Verb(jxr.discount, "any -", "ShiftedCIR -", (6.3,)),
    "discount later": Verb(_later(jxr.discount), "model -", "Steps -", (6.3, 1.1, 0.035)),
    "zero_rate": Verb(_with(jxr.zero_rate, compounding="annual"), "any -", "Svensson -", (6.3,)),
    "forward_rate": Verb(jxr.forward_rate, "any -", "NelsonSiegel -", (6.3,)),
    "par_yield": Verb(_with(jxr.par_yield, 3.3), "any -", "Vasicek -"),
    "swap_rate": Verb(jxr.swap_rate, "any swap", "Merton Swap"),
    "long_rate": Verb(jxr.long_rate, "settles -", "CIR -"),
    "affine_coefficients": Verb(jxr.affine_coefficients, "affine -", "HoLee -", (6.3,)),
    "curve_shape": Verb(jxr.curve_shape, "any -", "Vasicek -", smooth=False),
    "feller_condition": Verb(jxr.feller_condition, "root -", "CIR -", smooth=False),
    "drift_theta": Verb(jxr.drift_theta, "affine -", "HullWhite -", (3.3,)),
    "liquidity_premium": Verb(jxr.liquidity_premium, "affine -", "Merton -", (6.3, -0.2)),
    "short_rate_law": Verb(lambda *a: _summary(jxr.short_rate_law(*a)), "affine -", "Vasicek -", (3.3,)),
    "stationary_law": Verb(lambda m: _summary(jxr.stationary_law(m)), "reverts -", "Vasicek -"),
    "to_real_world": Verb(lambda *a: jxr.short_rate_law(jxr.to_real_world(*a), 3.3).mean, "affine -", "Merton -", (-0.2,)),
    "to_risk_neutral": Verb(lambda m, k: jxr.to_risk_neutral(jxr.RealWorld(m), k), "equilibrium -", "CIR -", (-0.2,)),
    "bond_volatility": Verb(jxr.bond_volatility, "model -", "Vasicek -", (6.3,)),
    "yield_volatility": Verb(jxr.yield_volatility, "model -", "HoLee -", (6.3,)),
    "forward_volatility": Verb(jxr.forward_volatility, "model -", "Merton -", (6.3,)),
    "forward_drift": Verb(jxr.forward_drift, "model -", "Merton -", (6.3,)),
    "implied_volatility": Verb(_with(jxr.implied_volatility, kind="black"), "any option", "log_linear Swaption", (0.025,)),
    "price_from_volatility": Verb(_with(jxr.price_from_volatility, kind="normal"), "any option", "NelsonSiegel Floor", (0.009,)),
    "yield_to_maturity": Verb(jxr.yield_to_maturity, "- bond", "- Bond", (0.9,)),
    "classical_duration": Verb(_with(jxr.classical_duration, compounding="annual"), "- bond", "- ZeroBond", (0.9,)),
    "accrued_interest": Verb(jxr.accrued_interest, "- bond", "- Bond", (0.9,)),
    "stack": Verb(lambda s: jxr.discount(jxr.stack([s, s]), 6.3)[1], "any -", "cubic -"),
    **{f"from_par_yields {name}": _bootstrap(name) for name in INTERPOLATIONS},
}
# fmt: on


class Case(NamedTuple):
    verb: str
    source: str
    instrument: str

    def __str__(self):
        return "-".join(name.replace(" ", "_") for name in self if name != "-")

    @property
    def call(self):
        return VERBS[self.verb].call

    @property
    def arguments(self):
        entries = (SOURCES.get(self.source), INSTRUMENTS.get(self.instrument))
        values = [entry.value for entry in entries if entry is not None]
        return (*values, *(jnp.asarray(x, float) for x in VERBS[self.verb].numbers))


def _has_a_value(case):
    """A curve cannot price an option, and a consol needs a positive long rate."""
    if VERBS[case.verb].needs.split()[1] != "any":
        return True
    source, instrument = _tags(SOURCES[case.source]), _tags(INSTRUMENTS[case.instrument])
    needed = {"option": "model", "perpetual": "settles"}
    return all(needed[tag] in source for tag in needed if tag in instrument)


def _product():
    for name, verb in VERBS.items():
        source, instrument = verb.needs.split()
        choices = (tagged(SOURCES, source) or "-", tagged(INSTRUMENTS, instrument) or "-")
        yield from filter(_has_a_value, (Case(name, *pair) for pair in itertools.product(*choices)))


def _quick():
    """Each verb once, and the price of whatever those leave out."""
    cases = [Case(name, *verb.quick.split()) for name, verb in VERBS.items() if verb.quick]
    for name in sorted(SOURCES.keys() - {case.source for case in cases}):
        cases.append(Case("price", name, "ZeroBond"))
    for name in sorted(INSTRUMENTS.keys() - {case.instrument for case in cases}):
        cases.append(Case("price", "HullWhite", name))
    return cases


def _pairs(cases, known):
    """Enough cases that each verb meets each model, and each model each instrument."""

    def pairs(case):
        model = case.source if case.source in MODELS else "a curve"
        return {(case.verb, model), (model, case.instrument)}

    seen = set().union(*map(pairs, known))
    for case in cases:
        if not pairs(case) <= seen:
            seen |= pairs(case)
            yield case


EVERY_CASE = list(_product())
QUICK_CASES = _quick()
COSTLY_CASES = [
    Case("price", "CIR", "BondOption"),
    *(case for case in EVERY_CASE if VERBS[case.verb].quick is None),
]
PAIRED_CASES = list(_pairs(EVERY_CASE, QUICK_CASES + COSTLY_CASES))
