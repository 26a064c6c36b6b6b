"""Prices and gradients on every engine, as users' compiler settings give them: `make gate`.

Each price is held to an independent solver, and each gradient to differences of the prices. The
compiler fuses and rounds a batch in its own way, so the bumps make one batch with the case itself.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrates as jxr
from tests.references import grid
from tests.support import assert_close

pytestmark = pytest.mark.slow

PILLARS, RATES = [1, 2, 5, 10], np.array([0.042, 0.041, 0.042, 0.044])
LOG_DISCOUNT = grid.curve(PILLARS, RATES)
# The speed, the volatility and a shift of today's rates, and the same model for the solver.
REFERENCES = {
    "normal": ([0.1, 0.01, 0], grid.HullWhite(LOG_DISCOUNT, 0.1, 0.01)),
    "lognormal": ([0.1, 0.25, 0], grid.BlackKarasinski(LOG_DISCOUNT, 0.1, 0.25)),
    "root": ([0.2, 0.08, 0], grid.CIR(0.04, 0.2, 0.045, 0.08)),
}


def curve(shift):
    return jxr.Curve(PILLARS, RATES + shift[..., None])


def fitted(kind):
    return lambda speed, sigma, shift: kind(curve=curve(shift), speed=speed, sigma=sigma)


def cir(speed, sigma, shift):
    return jxr.CIR(r0=0.04 + shift, speed=speed, level=0.045, sigma=sigma)


def ckls(speed, sigma, shift):
    return jxr.CKLS(r0=0.04 + shift, alpha=0.045 * speed, beta=-speed, sigma=sigma, gamma=0.5)


def g2(speed, sigma, shift):
    """Two factors of one speed add up to Hull-White's one: 1 + 1 − 2·0.5 = 1."""
    factors = {"speed1": speed, "speed2": speed, "sigma1": sigma, "sigma2": sigma}
    return jxr.G2(curve=curve(shift), **factors, rho=-0.5)


def chen_scott(speed, sigma, shift):
    """Two square-root factors of one speed and volatility add up to CIR's one."""
    r0, speed, sigma = (jnp.stack([each, each], -1) for each in (0.02 + shift / 2, speed, sigma))
    return jxr.ChenScott(r0=r0, speed=speed, level=0.0225, sigma=sigma)


MODELS = {
    "HullWhite": (fitted(jxr.HullWhite), "normal"),
    "G2": (g2, "normal"),
    "BlackKarasinski": (fitted(jxr.BlackKarasinski), "lognormal"),
    "CIR": (cir, "root"),
    "CKLS": (ckls, "root"),
    "ChenScott": (chen_scott, "root"),
}

EDGES, CALLS, WINDOW = [1, 2, 3, 4, 5], [1, 2.5, 4], (1, 3)
SWAP, BOND = jxr.Swap(EDGES, 0.043), jxr.Bond.fixed_rate(maturity=5, coupon=0.045, frequency=1)
THEIR_BOND = grid.Bond(5, 0.045, 1)
CONTRACTS = {
    "bond": (BOND, lambda model: grid.callable_bond(model, THEIR_BOND, [])),
    "swaption": (
        jxr.Swaption(SWAP, jxr.European(1)),
        lambda model: grid.swaption(model, EDGES, 0.043, [1]),
    ),
    "cap": (
        jxr.Cap(EDGES[:3], 0.043),
        lambda model: sum(grid.swaption(model, [t, t + 1], 0.043, [t]) for t in EDGES[:2]),
    ),
    "put": (
        jxr.BondOption(BOND, jxr.European(1.5), 1.0, call=False),
        lambda model: grid.bond_option(model, THEIR_BOND, [1.5], 1.0, call=False),
    ),
    "bermudan": (
        jxr.Swaption(SWAP, jxr.Bermudan(EDGES[:-1])),
        lambda model: grid.swaption(model, EDGES, 0.043, EDGES[:-1]),
    ),
    "callable": (
        jxr.CallableBond(BOND, jxr.Bermudan(CALLS)),
        lambda model: grid.callable_bond(model, THEIR_BOND, CALLS),
    ),
    "american": (
        jxr.CallableBond(BOND, jxr.American(*WINDOW)),
        lambda model: grid.callable_bond(model, THEIR_BOND, grid.American(*WINDOW)),
    ),
}

# An engine, the error allowed in a price, and that in a derivative as a share of its size.
ENGINES = {
    "closed": (jxr.ClosedForm(), 1e-7, 1e-5),
    "quadrature": (jxr.Quadrature(), 1e-5, 1e-4),
    "differences": (jxr.FiniteDifference(), 1e-5, 1e-4),
    "coarse": (jxr.FiniteDifference(48, 32), 1e-5, 1e-4),  # which saves minutes with two factors
    "trinomial": (jxr.TrinomialTree(), 1e-5, 1e-3),
    "binomial": (jxr.BinomialTree(), 1e-4, 1e-2),
    "sampled": (jxr.MonteCarlo(jax.random.key(0), 2**14), 1e-4, 1e-2),
}
CASES = """
    closed-HullWhite-bond closed-HullWhite-swaption closed-HullWhite-cap closed-HullWhite-put
    closed-CIR-bond closed-CIR-swaption closed-CIR-cap
    closed-G2-swaption closed-G2-cap closed-ChenScott-bond
    quadrature-HullWhite-bermudan quadrature-HullWhite-callable quadrature-HullWhite-american
    quadrature-HullWhite-cap quadrature-G2-bermudan
    differences-HullWhite-swaption differences-BlackKarasinski-bermudan differences-CIR-callable
    differences-CKLS-bond coarse-ChenScott-put
    trinomial-HullWhite-bermudan trinomial-BlackKarasinski-callable trinomial-CIR-put
    binomial-HullWhite-callable binomial-BlackKarasinski-swaption binomial-CIR-bond
    sampled-HullWhite-swaption sampled-CIR-cap sampled-G2-put
"""


@functools.cache
def solved(reference, contract):
    return CONTRACTS[contract][1](REFERENCES[reference][1])


@pytest.mark.parametrize("case", CASES.split())
def test_a_price_and_its_gradient(case):
    engine, model, contract = case.split("-")
    (engine, in_price, in_slope), (make, reference) = ENGINES[engine], MODELS[model]
    parameters = np.array(REFERENCES[reference][0])
    steps = np.array([1e-3 * parameters[0], 1e-3 * parameters[1], 1e-5])

    def total(batch):
        prices = jxr.price(make(*batch.T), CONTRACTS[contract][0], engine)
        return prices.sum(), prices

    batch = parameters + np.r_[np.zeros((1, 3)), np.diag(steps), -np.diag(steps)]
    slopes, prices = jax.jit(jax.grad(total, has_aux=True))(batch)
    assert_close(prices[0], solved(reference, contract), atol=in_price)
    # Against the change that each bump makes, since a bond has no vega on its own curve.
    changes = (prices[1:4] - prices[4:]) / 2
    assert_close(slopes[0] * steps, changes, rtol=in_slope, atol=1e-6 * in_slope * prices[0])


def test_a_sampled_bermudan_has_the_solvers_price_and_gradient():
    """A bump turns some paths' decisions, so its own differences are noisier than its gradient."""
    (bermudan, solve), parameters = CONTRACTS["bermudan"], np.array(REFERENCES["normal"][0])

    def price(parameters):
        model = fitted(jxr.HullWhite)(*parameters)
        return jxr.price(model, bermudan, jxr.MonteCarlo(jax.random.key(0), 2**17))

    def solved(speed, sigma, shift):
        return solve(grid.HullWhite(grid.curve(PILLARS, RATES + shift), speed, sigma))

    value, gradient = jax.jit(jax.value_and_grad(price))(parameters)
    changes = [solved(*parameters + h) - solved(*parameters - h) for h in 1e-4 * np.eye(3)]
    assert_close(value, solved(*parameters), atol=1e-4)
    assert_close(gradient, np.array(changes) / 2e-4, rtol=0.02)


def test_the_compiler_has_no_complaint_of_a_par_yields_gradient(capfd):
    model = jxr.CIR(r0=0.03, speed=0.3, level=0.04, sigma=0.08)
    gradient = jax.jit(jax.grad(lambda model: jxr.par_yield(model, [1, 2, 10]).sum()))(model)
    assert gradient.r0 > 0
    assert capfd.readouterr().err == ""
