"""A budget of fused kernels and of compilations, so that a first answer cannot slow down unseen.

XLA takes about the same time over each fused kernel, and their number does not depend on the
machine. `make gate` runs this with the compiler settings that users get.
"""

import re

import jax
import numpy as np
import pytest

import jaxrates as jxr
from jaxrates.core import programs
from tests.support import compilations

CURVE = jxr.Curve.from_zero_rates([1, 2, 5, 10, 30], [0.042, 0.041, 0.041, 0.043, 0.045])
MODEL = jxr.HullWhite(curve=CURVE, speed=0.05, sigma=0.01)
SWAP = jxr.Swap.regular(start=1, end=10, fixed_rate=0.043)
EUROPEAN, CAP = jxr.Swaption(SWAP, jxr.European(1)), jxr.Cap.regular(end=5, strike=0.04)
MATURITIES, YIELDS = [0.5, 1, 2, 5, 10, 30], [0.045, 0.044, 0.041, 0.04, 0.042, 0.044]
G2 = jxr.G2(curve=CURVE, speed1=0.5, sigma1=0.01, speed2=0.05, sigma2=0.008, rho=-0.7)
AFNS = jxr.AFNS(x0=[0.05, -0.02, 0.01], decay=0.6, sigma=[0.005, 0.011, 0.026])
CIR = jxr.CIR(r0=0.03, speed=0.3, level=0.04, sigma=0.08)
SHADOW = jxr.ShadowRate(jxr.Vasicek(r0=-0.01, speed=0.1, level=0.03, sigma=0.01))
PATHS = jxr.MonteCarlo(jax.random.key(0), 4096)


def bermudan(end=10):
    swap = jxr.Swap.regular(start=1, end=end, fixed_rate=0.043)
    return jxr.Swaption(swap, jxr.Bermudan(np.arange(1, end)))


def sofr_swaps():
    today, tenors = "2025-03-12", ["6M", "1Y", "2Y", "5Y", "10Y", "30Y"]
    return jxr.DatedSwap.standard("SOFR", today, tenors, YIELDS).resolve(today)


def few_paths():
    return jxr.simulate(MODEL, [1, 2.5], key=jax.random.key(0), paths=64)


def mixed_book():
    bond = jxr.Bond.fixed_rate(maturity=7, coupon=0.05)
    floor = jxr.Floor.regular(end=3, strike=0.03)
    callable_bond = jxr.CallableBond(bond, jxr.Bermudan([2, 3]))
    return jxr.Book([SWAP, bond, CAP, floor, bermudan(), callable_bond])


# Each job, with the most programs that it may compile and the most kernels in all of them.
# That is a tenth above the larger of the counts with JAX 0.10 and 0.12.
BUDGETS = {
    "a swap": (lambda: jxr.price(MODEL, SWAP), 1, 6),
    "a cap": (lambda: jxr.price(MODEL, CAP), 1, 49),
    "a European": (lambda: jxr.price(MODEL, EUROPEAN), 1, 48),
    "its Greeks": (lambda: jxr.greeks(MODEL, EUROPEAN), 1, 85),
    "a Bermudan": (lambda: jxr.price(MODEL, bermudan()), 1, 47),
    "a Bermudan's Greeks": (lambda: jxr.greeks(MODEL, bermudan()), 1, 153),
    "a later Bermudan": (lambda: jxr.price(MODEL, bermudan(), t=2.5, state=0.04), 1, 57),
    "29 Bermudans": (lambda: [jxr.price(MODEL, bermudan(end)) for end in range(2, 31)], 4, 194),
    "a Bermudan's error": (lambda: jxr.valuation(MODEL, bermudan()), 1, 128),
    "two factors": (lambda: jxr.price(G2, bermudan()), 1, 129),
    "an AFNS swaption": (lambda: jxr.price(AFNS, EUROPEAN), 1, 166),
    "a term premium": (lambda: jxr.term_premium(jxr.to_real_world(AFNS, 0, slope=-9), 10), 1, 44),
    "a lower bound": (lambda: jxr.price(SHADOW, bermudan()), 1, 249),
    "its approximation": (lambda: jxr.zero_rate(SHADOW, 10, engine=jxr.WuXia()), 1, 15),
    "a tree": (lambda: jxr.price(MODEL, bermudan(), jxr.TrinomialTree()), 1, 116),
    "finite differences": (lambda: jxr.price(MODEL, bermudan(), jxr.FiniteDifference()), 1, 245),
    "a Bermudan on paths": (lambda: jxr.path_values(MODEL, bermudan(), few_paths()), 2, 405),
    "a bootstrap": (lambda: jxr.Curve.from_par_yields(MATURITIES, YIELDS), 1, 39),
    "a SOFR curve": (lambda: jxr.bootstrap_curve(sofr_swaps()), 1, 110),
    "a CIR fit": (lambda: jxr.calibrate(CIR, jxr.ParYieldQuotes(MATURITIES, YIELDS)), 1, 284),
    "a swap's exposure": (lambda: jxr.exposure(MODEL, jxr.Book(SWAP), [1.5, 3], PATHS), 1, 281),
    "a book of six kinds": (lambda: jxr.book_risk(MODEL, mixed_book(), order=0), 3, 120),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", BUDGETS)
def test_a_job_keeps_to_its_budget(name, monkeypatch):
    job, most_programs, most_kernels = BUDGETS[name]
    prepare, compilers = programs.Program._prepare, []

    def recorded(*arguments):
        compilers.append(prepare(*arguments))
        return compilers[-1]

    monkeypatch.setattr(programs, "_variants", type(programs._variants)())
    monkeypatch.setattr(programs.Program, "_prepare", recorded)
    with compilations() as names:
        jax.block_until_ready(job())
    kernels = sum(len(re.findall(r" fusion\(", each().as_text())) for each in compilers)
    assert 0 < len(names) <= most_programs, names
    assert 0 < kernels <= most_kernels
