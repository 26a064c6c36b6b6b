"""Bad input to the models with several factors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrates as jxr
from tests.multifactor.models import (
    BERMUDAN,
    CURVE,
    EUROPEAN,
    KEY,
    LOGNORMAL,
    MODELS,
    NUMBERED,
    PAIR,
    ROOTS,
    SHORT_RATE,
    THREE,
    VARIANCE,
    own_roots,
)

G2, ROOT = MODELS["G2"], MODELS["ChenScott"]
OWN = {"x0": [0.01, 0.02, 0.0], "drift": lambda t, x: -x, "diffusion": lambda t, x: 0.01 + 0 * x}
ZERO = jxr.ZeroBond(5)


def langetieg(**changes):
    return jxr.Langetieg(**THREE | {"level": 0.04, "rho": 0} | changes)


def own(**changes):
    return jxr.MultiFactorDiffusion(**OWN | changes)


VALUES = {
    "rho must be from -1 to 1, but is -70": lambda: jxr.G2(curve=CURVE, **PAIR | {"rho": -70}),
    "positive semidefinite matrix, but are 0.9, 0.9, -0.9": lambda: langetieg(rho=[0.9, 0.9, -0.9]),
    "must be symmetric": lambda: langetieg(rho=np.triu(np.full((3, 3), 0.5)) + np.eye(3) / 2),
    "one for each of 3 pairs": lambda: langetieg(rho=[0.1, 0.2]),
    "x0 has 3, speed has 2": lambda: langetieg(speed=[1, 2]),
    "2 to 10 factors": lambda: jxr.ChenScott(r0=0.03, speed=0.1, level=0.04, sigma=0.1),
    "factor 2 has a speed of -0.1": lambda: jxr.ChenScott(**ROOTS | {"speed": [1, -0.1]}),
    "v0 must lie between": lambda: jxr.LongstaffSchwartz(r0=0.035, v0=0.001, **NUMBERED),
    "two different sigmas": lambda: jxr.LongstaffSchwartz(r0=0, v0=0, **NUMBERED | {"sigma2": 0.1}),
    "r0 must be positive": lambda: jxr.BrennanSchwartz(
        **LOGNORMAL | {"r0": 0}, long_drift=0, rho=0
    ),
    "long_drift must return one number": lambda: jxr.BrennanSchwartz(
        **LOGNORMAL, long_drift=lambda t, r, long: [r, long], rho=0
    ),
    "drift must return 3 numbers, but returns shape": lambda: own(drift=lambda t, x: x[:2]),
    "rate must return one number, but returns nothing": lambda: own(rate=lambda t, x: None),
    "a number or None for each of 3": lambda: own(lower=[0, 0]),
    r"x0\[0\] must be 0 or more, but is -0.01": lambda: own_roots(**ROOTS | {"r0": [-0.01, 0]}),
    "2 factors on a last axis": lambda: jxr.discount(G2, 5, t=1, state=0.03),
    "needs state=, its factors": lambda: jxr.discount(G2, 5, t=1),
    r"never reach the state \(0.01, -0.02\)": lambda: jxr.discount(ROOT, 5, state=[0.01, -0.02]),
    "one for each of 2 factors": lambda: jxr.to_real_world(G2, [0.1, 0.2, 0.3]),
    r"normals must have shape \(paths, steps, 2\)": lambda: jxr.simulate(G2, [1], normals=[[0.0]]),
    "at most 1024": lambda: jxr.price(G2, ZERO, jxr.FiniteDifference(4096)),
    "at most 512": lambda: jxr.price(G2, BERMUDAN, jxr.Quadrature(4096)),
    "must not come before t": lambda: jxr.yield_covariance(G2, [1, 5], t=2, state=[0, 0]),
    "more maturities than factors": lambda: jxr.estimate_panel(
        jxr.Langetieg, [1, 5], np.linspace(0.01, 0.05, 40).reshape(-1, 2), dt=1
    ),
}
SAMPLING = r"An engine must be named.*Engines that can: MonteCarlo\(key=..., paths=...\)\."
TYPES = [
    (SAMPLING, lambda: jxr.price(MODELS["Langetieg"], BERMUDAN)),
    (SAMPLING, lambda: jxr.price(MODELS["BDFS"], EUROPEAN)),
    (SAMPLING, lambda: jxr.discount(own(), 5)),
    (
        r"TrinomialTree cannot.*Quadrature\(\), FiniteD",
        lambda: jxr.price(G2, BERMUDAN, jxr.TrinomialTree()),
    ),
    (r"ClosedForm cannot.*can: FiniteD", lambda: jxr.price(ROOT, EUROPEAN, jxr.ClosedForm())),
    ("A tree needs one factor", lambda: jxr.lattice(G2, 1, jxr.BinomialTree(steps=3))),
    ("closed form or a grid", lambda: jxr.long_rate(own())),
    ("no scheme 'exact'", lambda: jxr.simulate(ROOT, [1], key=KEY, paths=2, scheme="exact")),
    ("Use estimate_panel", lambda: jxr.estimate(jxr.ChenScott, np.linspace(0.01, 0.05, 40), dt=1)),
    ("with no curve", lambda: jxr.estimate_panel(G2, [1, 2, 5], np.zeros((9, 3)), dt=1)),
    (
        "either a curve, or both r0 and u0",
        lambda: jxr.HullWhiteTwoFactor(curve=CURVE, r0=0, **PAIR),
    ),
]


@pytest.mark.parametrize("message", VALUES)
def test_a_bad_value_is_named(message):
    with pytest.raises(ValueError, match=message):
        VALUES[message]()


@pytest.mark.parametrize(("message", "call"), TYPES)
def test_what_does_not_go_together_says_what_would(message, call):
    with pytest.raises(TypeError, match=message):
        call()


def test_a_volatility_in_place_of_a_variance_is_suspected():
    with pytest.warns(UserWarning, match="It is a variance"):
        jxr.FongVasicek(**SHORT_RATE, **VARIANCE | {"v0": 0.02}, rho=0)


def test_correlations_may_be_a_matrix_a_list_of_pairs_or_one_number():
    matrix = [[1, 0.2, -0.3], [0.2, 1, 0.4], [-0.3, 0.4, 1]]
    assert langetieg(rho=matrix).rho.tolist() == [0.2, -0.3, 0.4]
    assert langetieg(rho=1).rho.tolist() == [1, 1, 1]
    assert langetieg(rho=[matrix, np.eye(3)]).batch_shape == (2,)


def test_traced_correlations_that_are_impossible_spoil_their_member_alone():
    rho = jnp.array([[0.9, 0.9, 0.9], [0.9, 0.9, -0.9]])
    prices = jax.jit(lambda rho: jxr.price(langetieg(rho=rho), ZERO))(rho)
    assert np.isnan(prices).tolist() == [False, True]
