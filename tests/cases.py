"""The one matrix of verbs, models, curves and instruments. Each takes one line to add.

A source or an instrument has tags, and a verb names the tags that it needs.
"""

# ruff: noqa: E501 (the table of verbs keeps one to a line)

import dataclasses
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxrates as jxr
from tests.multifactor.models import MODELS as SEVERAL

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
_FACTOR, _FALLING = "model factor pillars", jxr.Piecewise([2.05], [0.2, 0.17])
_SOLVED = "model solved settles"


def _bent_drift(weights, t, r):
    return weights[0] - weights[1] * r - weights[2] * r * r + 0.002 * jnp.sin(t)


def _power(sigma, t, r):
    return sigma * r**0.7


_OWN = {
    "drift": jax.tree_util.Partial(_bent_drift, np.array([0.012, 0.2, 1.5])),
    "diffusion": jax.tree_util.Partial(_power, np.array(0.14)),
}
_AFFINE = {"alpha": -0.3, "beta": jxr.Piecewise([2.4], [0.012, 0.015]), "gamma": 0.004}
_AFFINE_PAIRS = "ChenScott", "LongstaffSchwartz", "Richard", "FongVasicek"
_NUMERICAL_PAIRS = "TwoFactorCIR", "BrennanSchwartz", "MultiFactorDiffusion"
SOURCES = {
    "Vasicek": Entry(jxr.Vasicek(r0=0.03, speed=0.2, level=0.045, sigma=0.012), f"{_FREE} reverts"),
    "CIR": Entry(jxr.CIR(**_ROOT), f"{_FREE} reverts root"),
    "Merton": Entry(jxr.Merton(r0=0.03, drift=0.002, sigma=0.008), _FREE),
    "HoLee": Entry(jxr.HoLee(curve=curve(), sigma=0.009), f"{_FITTED} settles"),
    "HullWhite": Entry(jxr.HullWhite(curve=curve(), speed=0.08, sigma=0.01), f"{_FITTED} reverts"),
    "Steps": Entry(jxr.HullWhite(curve=curve(), **_STEPS), f"{_FITTED} reverts"),
    "ShiftedCIR": Entry(jxr.ShiftedCIR(curve=curve(), **_ROOT), f"{_FITTED} reverts root"),
    "BlackKarasinski": Entry(
        jxr.BlackKarasinski(curve=curve(), speed=0.1, sigma=0.2, shift=0.01), _FACTOR
    ),
    "BlackDermanToy": Entry(
        jxr.BlackDermanToy(curve=curve(), sigma=_FALLING, compounding="annual"), _FACTOR
    ),
    "DiscreteHoLee": Entry(jxr.DiscreteHoLee(curve=curve(), sigma=0.009), _FACTOR),
    "Ogden": Entry(jxr.Ogden(r0=0.03, speed=0.25, level=0.05, sigma=0.25), _SOLVED),
    "Dothan": Entry(jxr.Dothan(r0=0.03, drift=0.07, sigma=0.2), _SOLVED),
    "CKLS": Entry(jxr.CKLS(r0=0.03, alpha=0.014, beta=-0.3, sigma=0.7, gamma=1.3), _SOLVED),
    "Diffusion": Entry(jxr.Diffusion(r0=0.03, **_OWN), "model solved"),
    "Affine": Entry(jxr.Affine(r0=0.03, delta=4e-5, **_AFFINE), f"{_SOLVED} riccati"),
    "ExtendedCIR": Entry(
        jxr.ExtendedCIR(curve=curve(), speed=0.3, sigma=0.07), f"{_SOLVED} riccati pillars"
    ),
    "Constantinides": Entry(
        jxr.Constantinides(x0=0.35, g=0.05, speed=0.3, sigma=0.06, alpha=0.4), _SOLVED
    ),
    "G2": Entry(
        dataclasses.replace(SEVERAL["G2"], curve=curve()), "several closed pillars settles"
    ),
    "HullWhiteTwoFactor": Entry(SEVERAL["Hull"], "several closed"),
    "Langetieg": Entry(SEVERAL["Langetieg"], "several closed deep"),
    "BDFS": Entry(SEVERAL["BDFS"], "several closed deep"),
    **{name: Entry(SEVERAL[name], "several closed settles") for name in _AFFINE_PAIRS},
    **{name: Entry(SEVERAL[name], "several") for name in _NUMERICAL_PAIRS},
    "NelsonSiegel": Entry(jxr.NelsonSiegel(0.04, -0.015, 0.01, 2.0), "curve settles"),
    "Svensson": Entry(jxr.Svensson(0.04, -0.015, 0.01, -0.012, 2.0, 7.0), "curve settles"),
    **{name: Entry(curve(name), "curve pillars settles") for name in INTERPOLATIONS},
}

_BOND = jxr.Bond.fixed_rate(maturity=4.3, coupon=0.04, frequency=1)
_DATES = {"start": 1.2, "end": 4.2, "frequency": 1}
_SWAP = jxr.Swap.regular(**_DATES, fixed_rate=0.037)
_PROJECTED = jxr.Swap.regular(**_DATES, fixed_rate=0.037, projection=jxr.Curve.flat(0.042))
_REDEMPTIONS = {"calls": jxr.Bermudan([1.3, 2.9]), "puts": jxr.European(2.1), "put_price": 0.98}


def _floating_coupons(path, margin):
    return path.short_rate**2 + path.zero_rates[:, 0] + margin


_ON_THE_PATH = jxr.PathPayoff(_floating_coupons, [0.7, 1.9], terms={"margin": 0.01}, tenors=[1.4])


def _on_the_slope(rates, margin):
    return rates.short_rate * (rates.zero_rates[1] - rates.zero_rates[0] + margin)


_AT_EXPIRY = jxr.EuropeanPayoff(_on_the_slope, 1.3, terms={"margin": 0.5}, tenors=[0.6, 2.1])
_SPREAD = jxr.YieldSpreadOption(expiry=1.3, long_tenor=6.1, short_tenor=0.6, strike=0.004)
INSTRUMENTS = {
    "ZeroBond": Entry(jxr.ZeroBond(6.3), "linear bond debt"),
    "Bond": Entry(_BOND, "linear bond debt"),
    "Consol": Entry(jxr.Consol(0.04), "linear perpetual"),
    "Floater": Entry(jxr.Floater.regular(**_DATES, spread=0.002), "linear debt"),
    "Swap": Entry(_PROJECTED, "linear swap"),
    "BondOption": Entry(jxr.BondOption(_BOND, jxr.European(1.1), strike=0.99), "option"),
    "Swaption": Entry(jxr.Swaption(_SWAP, jxr.European(1.2)), "option rate_option"),
    "Cap": Entry(jxr.Cap.regular(**_DATES, strike=0.04), "option rate_option"),
    "Floor": Entry(jxr.Floor.regular(**_DATES, strike=0.035), "option rate_option"),
    "Bermudan": Entry(jxr.Swaption(_SWAP, jxr.Bermudan([1.2, 2.2, 3.2])), "early callable_swap"),
    "American": Entry(jxr.BondOption(_BOND, jxr.American(0.6, 1.1), strike=0.99), "early"),
    "CallableBond": Entry(jxr.CallableBond(_BOND, **_REDEMPTIONS, notice=0.13), "early debt"),
    "PathPayoff": Entry(_ON_THE_PATH, "path"),
    "EuropeanPayoff": Entry(_AT_EXPIRY, "custom"),
    "YieldSpreadOption": Entry(_SPREAD, "spread"),
}


def _tags(entry):
    if entry.tags == "path":  # only simulation can value it
        return {"path", "smooth"}
    if entry.tags == "custom":  # and this needs simulation or finite differences
        return {"custom", "smooth", "gridded"}
    tags = {"any", *entry.tags.split()}
    implied = {"reverts": "settles", "early": "right", "option": "right"}
    tags |= {"finite"} if not {"perpetual", "spread"} & tags else set()
    tags |= {"gridded"} if "perpetual" not in tags else set()
    tags |= {"dynamics"} if {"model", "several"} & tags else set()
    tags |= {"planar"} if "dynamics" in tags and "deep" not in tags else set()
    tags |= {"loading"} if {"affine", "riccati"} & tags else set()
    tags |= {"loadings"} if {"loading", "closed"} & tags else set()
    tags |= {"two"} if {"several", "planar"} <= tags else set()
    tags |= {"smooth"} if {"linear", "finite"} <= tags else set()
    tags |= {"gaussian"} if "affine" in tags and "root" not in tags else set()
    return tags | {implied[tag] for tag in implied if tag in tags}


def tagged(table, tag):
    return {name: entry.value for name, entry in table.items() if tag in _tags(entry)}


MODELS = tagged(SOURCES, "affine")
"""Those with closed forms, whose identities hold to rounding error."""


@dataclass(frozen=True)
class Verb:
    """Called as `call(source, instrument, *numbers)`, less whichever of the two it does not need.

    Attributes:
        needs: the tags of its source and of its instrument, with "-" for none.
        quick: the source and instrument with which the quick tests run it, if they do.
        smooth: whether its result has derivatives.
        grid: the source and instrument with which the slow tests run it, if it is always costly.
    """

    call: Callable
    needs: str
    quick: str | None
    numbers: tuple = ()
    smooth: bool = True
    grid: str | None = None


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


def _on(engine, needs, source_and_instrument):
    return Verb(_with(jxr.price, engine), needs, None, grid=source_and_instrument)


def _tree(model, horizon):
    tree = jxr.lattice(model, horizon, jxr.TrinomialTree(steps=3))
    return tree.short_rate[..., 2, :5], tree.state_prices, tree.yield_volatilities()


def _volatilities(bootstrap):
    return lambda curve, vols: bootstrap(curve, [1, 2], vols, dt=0.5).sigma.values


def _from_swaps(curve, deposit, rates):
    maturities = np.asarray(PILLARS, rates.dtype)
    terms = {"deposits": (maturities[:1], deposit[..., None]), "discount": curve}
    return jxr.discount(jxr.Curve.from_swap_rates(maturities[1:], rates, **terms), 3.3)


def _basket(curve, bermudan):
    return jxr.coterminal_swaptions(curve, bermudan).swap.fixed_rate


def _steps(curve, bermudan, vols, speed):
    quotes = jxr.NormalVolQuotes(jxr.coterminal_swaptions(curve, bermudan), vols)
    return jxr.bootstrap_hull_white(curve, quotes, speed=speed).sigma.values


def _components(yields):
    found = jxr.principal_components(yields)
    return found.shares, found.loadings


_HISTORY = 0.03 + np.random.default_rng(0).normal(0, [0.002, 0.005, 0.01], (9, 3))


def _sampled(**settings):
    def call(model, instrument):
        return jxr.price(model, instrument, jxr.MonteCarlo(jax.random.key(0), 64, **settings))

    return call


def _paths(model):
    return jxr.simulate(model, [0.4, 1.3, 3.3], key=jax.random.key(0), paths=3, steps=6)


def _profile(model, bond):
    engine = jxr.MonteCarlo(jax.random.key(0), 64, steps=6)
    return jxr.exposure(model, [bond], [0.4, 1.9], engine)


def _with(verb, *arguments, **options):
    return lambda *leading: verb(*leading, *arguments, **options)


# fmt: off
VERBS = {
    "price": Verb(jxr.price, "any any", "Vasicek BondOption"),
    "valuation": Verb(jxr.valuation, "any any", "NelsonSiegel Consol"),
    "greeks": Verb(jxr.greeks, "any any", "Merton Floater"),
    "expected_return": Verb(jxr.expected_return, "dynamics any", "Merton Bond", (-0.2,)),
    "par_key_rates": Verb(_with(jxr.par_key_rates, maturities=PILLARS), "pillars any", "linear_zero ZeroBond"),
    "discount": Verb(jxr.discount, "any -", "ShiftedCIR -", (6.3,)),
    "discount later": Verb(_later(jxr.discount), "model -", "Steps -", (6.3, 1.1, 0.035)),
    "discount later of two": Verb(_later(jxr.discount), "two -", None, (6.3, 1.1, (0.035, 0.0002)), grid="G2 -"),
    "yield_covariance": Verb(jxr.yield_covariance, "dynamics -", "Merton -", ((0.6, 6.3),)),
    "yield_correlation": Verb(jxr.yield_correlation, "dynamics -", None, ((0.6, 6.3),), grid="G2 -"),
    "zero_rate": Verb(_with(jxr.zero_rate, compounding="annual"), "any -", "Svensson -", (6.3,)),
    "forward_rate": Verb(jxr.forward_rate, "any -", "NelsonSiegel -", (6.3,)),
    "par_yield": Verb(_with(jxr.par_yield, 3.3), "any -", "Vasicek -"),
    "swap_rate": Verb(jxr.swap_rate, "any swap", "Merton Swap"),
    "long_rate": Verb(jxr.long_rate, "settles -", "CIR -"),
    "affine_coefficients": Verb(jxr.affine_coefficients, "loadings -", "HoLee -", (6.3,)),
    "curve_shape": Verb(jxr.curve_shape, "any -", "Vasicek -", smooth=False),
    "feller_condition": Verb(jxr.feller_condition, "root -", "CIR -", smooth=False),
    "drift_theta": Verb(jxr.drift_theta, "loading -", "HullWhite -", (3.3,)),
    "liquidity_premium": Verb(jxr.liquidity_premium, "affine -", "Merton -", (6.3, -0.2)),
    "short_rate_law": Verb(lambda *a: _summary(jxr.short_rate_law(*a)), "affine -", "Vasicek -", (3.3,)),
    "stationary_law": Verb(lambda m: _summary(jxr.stationary_law(m)), "reverts -", "Vasicek -"),
    "to_real_world": Verb(lambda *a: jxr.short_rate_law(jxr.to_real_world(*a), 3.3).mean, "affine -", "Merton -", (-0.2,)),
    "to_risk_neutral": Verb(lambda m, k: jxr.to_risk_neutral(jxr.RealWorld(m), k), "equilibrium -", "CIR -", (-0.2,)),
    "bond_volatility": Verb(jxr.bond_volatility, "dynamics -", "Vasicek -", (6.3,)),
    "yield_volatility": Verb(jxr.yield_volatility, "dynamics -", "HoLee -", (6.3,)),
    "forward_volatility": Verb(jxr.forward_volatility, "dynamics -", "Merton -", (6.3,)),
    "forward_drift": Verb(jxr.forward_drift, "dynamics -", "Merton -", (6.3,)),
    "implied_volatility": Verb(_with(jxr.implied_volatility, kind="black"), "any option", "log_linear Swaption", (0.025,)),
    "price_from_volatility": Verb(_with(jxr.price_from_volatility, kind="normal"), "any option", "NelsonSiegel Floor", (0.009,)),
    "yield_to_maturity": Verb(jxr.yield_to_maturity, "- bond", "- Bond", (0.9,)),
    "classical_duration": Verb(_with(jxr.classical_duration, compounding="annual"), "- bond", "- ZeroBond", (0.9,)),
    "accrued_interest": Verb(jxr.accrued_interest, "- bond", "- Bond", (0.9,)),
    "stack": Verb(lambda s: jxr.discount(jxr.stack([s, s]), 6.3)[1], "any -", "cubic -"),
    "price binomial": _on(jxr.BinomialTree(steps=29), "model finite", "Vasicek Bermudan"),
    "price trinomial": _on(jxr.TrinomialTree(steps=29), "model finite", "CIR Cap"),
    "price quadrature": _on(jxr.Quadrature(points=64, dates=16), "gaussian finite", "HoLee Bermudan"),
    "price finitedifference": _on(jxr.FiniteDifference(points=64, steps=32), "planar gridded", "CIR EuropeanPayoff"),
    "price montecarlo": Verb(_sampled(steps=8), "dynamics smooth", None, grid="HullWhite PathPayoff"),
    "simulate": Verb(lambda m: (_paths(m).short_rate, _paths(m).discount), "dynamics -", "Vasicek -"),
    "yield_curves": Verb(lambda m: jxr.yield_curves(m, _paths(m), [0.6, 4.1]), "dynamics -", None, grid="HoLee -"),
    "exposure": Verb(lambda *a: (_profile(*a).potential, _profile(*a).discounted), "model bond", None, grid="Vasicek Bond"),
    "cva": Verb(lambda m, b, hazard: jxr.cva(_profile(m, b), hazard), "model bond", None, (0.02,), grid="HullWhite ZeroBond"),
    "lattice": Verb(_tree, "model -", None, (1.7,), grid="BlackKarasinski -"),
    "exercise_probabilities": Verb(jxr.exercise_probabilities, "planar right", None, grid="Vasicek Swaption"),
    "price_at_spread": Verb(jxr.price_at_spread, "any debt", "Merton Floater", (0.01,)),
    "option_adjusted_spread": Verb(jxr.option_adjusted_spread, "any debt", "NelsonSiegel ZeroBond", (0.9,)),
    "effective_duration": Verb(jxr.effective_duration, "any debt", "Merton Bond"),
    "effective_convexity": Verb(jxr.effective_convexity, "any debt", "Merton ZeroBond"),
    "bootstrap_bdt": Verb(_volatilities(jxr.bootstrap_bdt), "curve -", None, ((0.2, 0.19),), grid="log_linear -"),
    "bootstrap_ho_lee": Verb(_volatilities(jxr.bootstrap_ho_lee), "curve -", "log_linear -", ((0.01, 0.009),)),
    "coterminal_swaptions": Verb(_basket, "curve callable_swap", None, grid="log_linear Bermudan"),
    "bootstrap_hull_white": Verb(_steps, "curve callable_swap", None, ((0.009, 0.0085, 0.008), 0.04), grid="log_linear Bermudan"),
    "principal_components": Verb(_components, "- -", "- -", (_HISTORY,)),
    "from_swap_rates": Verb(_from_swaps, "curve -", None, (0.027, (0.034, 0.039, 0.042)), grid="log_linear -"),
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
    """A curve cannot price an option, a consol needs a positive long rate, and grids two factors."""
    if VERBS[case.verb].needs.split()[1] not in ("any", "debt") or case.source == "-":
        return True
    source, instrument = _tags(SOURCES[case.source]), _tags(INSTRUMENTS[case.instrument])
    needed = {"right": "dynamics", "spread": "dynamics", "early": "planar", "perpetual": "settles"}
    if case.source == "BDFS" and case.instrument in ("Swaption", "BondOption"):
        return False
    return all(needed[tag] in source for tag in needed if tag in instrument)


def _product():
    for name, verb in VERBS.items():
        source, instrument = verb.needs.split()
        choices = (tagged(SOURCES, source) or "-", tagged(INSTRUMENTS, instrument) or "-")
        yield from filter(_has_a_value, (Case(name, *pair) for pair in itertools.product(*choices)))


def _needs_a_grid(case):
    """Such a case takes several times as long to compile."""
    tags = [
        _tags(table[name])
        for table, name in zip((SOURCES, INSTRUMENTS), case[1:], strict=True)
        if name != "-"
    ]
    return bool(
        VERBS[case.verb].grid or {"factor", "solved", "early", "several"} & set().union(*tags)
    )


def _quick():
    """Each verb once, and the price of whatever those leave out."""
    cases = [Case(name, *verb.quick.split()) for name, verb in VERBS.items() if verb.quick]
    for name in sorted(SOURCES.keys() - {case.source for case in cases}):
        cases.append(Case("price", name, "ZeroBond"))
    for name in sorted(tagged(INSTRUMENTS, "any").keys() - {case.instrument for case in cases}):
        cases.append(Case("price", "HullWhite", name))
    return [case for case in cases if not _needs_a_grid(case)]


def _grids():
    """Each verb that always uses a grid, and the price of each model and instrument that does."""
    cases = [Case(name, *verb.grid.split()) for name, verb in VERBS.items() if verb.grid]
    cases += [Case("price", name, "Swaption") for name in tagged(SOURCES, "factor")]
    cases += [Case("price", name, "Swaption") for name in tagged(SOURCES, "solved")]
    cases += [Case("price", name, "Cap") for name in tagged(SOURCES, "closed") if name != "G2"]
    cases += [Case("price", "G2", name) for name in ("Swaption", "Bermudan")]
    cases += [Case("price finitedifference", name, "Swaption") for name in _NUMERICAL_PAIRS]
    cases += [Case("simulate", name, "-") for name in ("G2", "FongVasicek")]
    return cases + [Case("price", "HullWhite", name) for name in tagged(INSTRUMENTS, "early")]


def _pairs(cases, known):
    """Enough cases that each verb meets each model, and each model each instrument.

    Where a grid is needed, one model stands for its family.
    """

    def pairs(case):
        model = case.source if case.source in tagged(SOURCES, "model") else "a curve"
        if _needs_a_grid(case) and case.source in tagged(SOURCES, "model"):
            model = min({"factor", "gaussian", "root", "solved"} & _tags(SOURCES[case.source]))
        if case.source in tagged(SOURCES, "several"):
            model = "several"
        return {(case.verb, model), (model, case.instrument)}

    seen = set().union(*map(pairs, known))
    # Those that bring two new pairs go first, so that fewer are needed.
    for wanted in (2, 1):
        for case in cases:
            if len(pairs(case) - seen) >= wanted:
                seen |= pairs(case)
                yield case


EVERY_CASE = list(_product())
QUICK_CASES = _quick()
COSTLY_CASES = [
    Case("price", "CIR", "BondOption"),
    *(case for case in EVERY_CASE if not (VERBS[case.verb].quick or VERBS[case.verb].grid)),
    *_grids(),
]
PAIRED_CASES = list(_pairs(EVERY_CASE, QUICK_CASES + COSTLY_CASES))
