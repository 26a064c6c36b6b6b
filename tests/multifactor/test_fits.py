"""Calibration and the Kalman estimate, with several factors."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxrates as jxr
from tests.multifactor.models import CURVE, KEY, MODELS, PAIR, ROOTS, THREE, own_roots
from tests.support import assert_close, difference, tuned

pytestmark = pytest.mark.slow
MATURITIES = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 5, 7, 10, 15, 20, 30])
EXPIRIES, TENORS = (grid.ravel() for grid in np.meshgrid([1, 2, 5, 10], [1, 3, 10]))
SWAPTIONS = jxr.Swaption(
    jxr.Swap.regular(start=EXPIRIES, end=EXPIRIES + TENORS, fixed_rate=0.044),
    jxr.European(EXPIRIES),
)
CAPS = jxr.Cap.regular(start=1, end=[2, 3, 5, 8], strike=0.043, frequency=1)


@pytest.fixture(autouse=True)
def _free_compiled_programs():
    yield
    jax.clear_caches()


def spoiled(model, *names):
    return dataclasses.replace(model, **{name: 1.3 * getattr(model, name) for name in names})


def all_but(model, *names):
    known = ("curve", "lower", "price_sigma", *names)
    fields = [field.name for field in dataclasses.fields(model) if field.name not in known]
    return [name for name in fields if getattr(model, name) is not None]


@pytest.mark.parametrize("name", ["G2", "HullWhiteTwoFactor"])
def test_a_swaption_grid_gives_back_all_five_parameters(name):
    true = MODELS[name]
    quotes = jxr.PriceQuotes(SWAPTIONS, jxr.price(true, SWAPTIONS))
    fit = jxr.calibrate(spoiled(true, *PAIR), quotes)
    assert fit.converged
    assert_close([getattr(fit.model, n) for n in PAIR], [getattr(true, n) for n in PAIR], rtol=1e-4)


def test_the_gradient_passes_through_a_g2_fit():
    vols = 0.0105 - 0.0002 * EXPIRIES - 0.00015 * TENORS
    guess, fixed = jxr.G2(curve=CURVE, **PAIR), ("speed1", "rho")

    def sigma(level):
        quotes = jxr.NormalVolQuotes(SWAPTIONS, vols + level)
        return jxr.calibrate(guess, quotes, fixed=fixed).model.sigma2

    assert_close(jax.grad(sigma)(0.0), difference(sigma, 1e-4), rtol=1e-3)


@pytest.mark.parametrize(
    "name",
    ["Hull", "Langetieg", "ChenScott", "LongstaffSchwartz", "Richard", "FongVasicek", "BDFS"],
)
def test_an_affine_model_finds_its_own_curve_from_a_poor_guess(name):
    true = MODELS[name]
    guess = spoiled(true, *(n for n in all_but(true, "rho") if "speed" in n or "level" in n))
    quotes = jxr.ZeroRateQuotes(MATURITIES, jxr.zero_rate(true, MATURITIES))
    fit = jxr.calibrate(guess, quotes, fixed=["rho"] * hasattr(true, "rho"))
    assert fit.rmse < 2e-6
    assert len(fit.to_pandas()) == 1
    assert "Calibration" in repr(fit)


@pytest.mark.parametrize(
    ("name", "free", "engine"),
    [
        ("ChenScott", ("sigma",), None),
        ("FongVasicek", ("variance_level", "speed"), None),
        ("TwoFactorCIR", ("sigma2", "rho"), jxr.FiniteDifference(32, 24)),
        ("BrennanSchwartz", ("sigma", "long_drift"), jxr.FiniteDifference(32, 24)),
        ("MultiFactorDiffusion", ("diffusion",), jxr.FiniteDifference(32, 24)),
    ],
)
def test_caps_give_back_the_parameters_that_they_depend_on(name, free, engine):
    true = MODELS[name]
    guess = (
        own_roots(**ROOTS | {"sigma": [0.12, 0.04]}, rho=0.4)
        if "diffusion" in free
        else spoiled(true, *free)
    )
    quotes = jxr.PriceQuotes(CAPS, jxr.price(true, CAPS, engine))
    fit = jxr.calibrate(guess, quotes, fixed=all_but(true, *free), engine=engine)
    assert fit.converged
    for found, wanted in zip(*map(jax.tree.leaves, (fit.model, true)), strict=True):
        assert_close(found, wanted, rtol=1e-4)


def test_each_factor_has_its_own_flag_for_a_bound():
    true = MODELS["ChenScott"]
    quotes = jxr.PriceQuotes(CAPS, jxr.price(true, CAPS))
    fit = jxr.calibrate(true, quotes, fixed=all_but(true, "sigma"), bounds={"sigma": (0.01, 0.09)})
    assert fit.at_bound["sigma"].tolist() == [True, False]
    assert "sigma is on a bound." in fit.notes()


def history(true, prices, dates=400):
    paths = jxr.simulate(
        jxr.to_real_world(true, prices), np.arange(dates) / 12, key=KEY, paths=1, steps=8 * dates
    )
    noise = 2e-4 * np.random.default_rng(0).standard_normal((dates, len(MATURITIES[::2])))
    return paths.state[0], np.asarray(jxr.yield_curves(true, paths, MATURITIES[::2])[0]) + noise


TWO = jxr.Langetieg(**{name: row[1:] for name, row in THREE.items()}, level=0.05, rho=-0.5)


@pytest.mark.parametrize(
    ("true", "prices", "months"),
    [
        (TWO, [-1.0, 0.1], 400),
        (MODELS["LongstaffSchwartz"], [-4.0, -6.0], 3000),
        (MODELS["Hull"], [0.1, 1.0], 400),
    ],
    ids=["Langetieg", "LongstaffSchwartz", "HullWhiteTwoFactor"],
)
def test_a_panel_gives_back_the_parameters_and_the_states(true, prices, months):
    states, yields = history(true, prices, months)
    yields[5::7, 2] = np.nan
    fit = tuned(lambda yields: jxr.estimate_panel(type(true), MATURITIES[::2], yields, dt=1 / 12))(
        yields
    )
    assert fit.converged
    # The history is long enough to tell a price of risk from none.
    assert np.any(np.abs(prices) > 4 * fit.standard_errors["market_price_of_risk"])
    known = {"market_price_of_risk": prices, "noise": 2e-4}
    for name, value in fit.parameters.items():
        wanted = known[name] if name in known else getattr(true, name)
        assert_close(value, wanted, atol=4 * fit.standard_errors[name])
    for found, wanted in zip(fit.state.T, states.T, strict=True):
        assert np.corrcoef(found, wanted)[0, 1] > 0.99
    assert_close(jxr.zero_rate(fit.risk_neutral, MATURITIES[::2])[:2], yields[-1, :2], atol=8e-4)
    assert jxr.simulate(fit.model, [1], key=KEY, paths=2).state.shape == (2, 1, 2)


def test_the_gaussian_likelihood_is_that_of_statsmodels_on_an_uneven_calendar():
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    prices, terms, yields = np.array([-0.2, 0.1]), MATURITIES[::2], history(TWO, [0, 0], 60)[1]
    gaps = np.random.default_rng(1).choice([1, 3, 30], 60) / 365
    fixed = ["speed", "sigma", "level", "rho", "market_price_of_risk"]
    world = jxr.to_real_world(TWO, prices)
    fit = jxr.estimate_panel(world, terms, yields, times=gaps.cumsum(), fixed=fixed, noise=5e-4)

    speed, sigma, gaps = np.asarray(TWO.speed), np.asarray(TWO.sigma), np.roll(gaps, -1)
    constants, loadings = map(np.asarray, jxr.affine_coefficients(TWO, terms))
    both = (speed[:, None] + speed)[..., None]
    peer = KalmanFilter(k_endog=len(terms), k_states=2)
    peer.bind(np.ascontiguousarray(yields))
    peer["design"], peer["obs_intercept"] = loadings / terms[:, None], -constants / terms
    peer["obs_cov"], peer["selection"] = 5e-4**2 * np.eye(len(terms)), np.eye(2)
    peer["transition"] = np.eye(2)[..., None] * np.exp(-speed[:, None] * gaps)
    peer["state_intercept"] = (prices * sigma / speed)[:, None] * -np.expm1(-speed[:, None] * gaps)
    noise = np.outer(sigma, sigma) * [[1, -0.5], [-0.5, 1]]
    peer["state_cov"] = noise[..., None] * -np.expm1(-both * gaps) / both
    peer.initialize_known(np.zeros(2), np.eye(2))
    assert_close(fit.log_likelihood, peer.loglike(), rtol=1e-8)


@pytest.mark.parametrize("name", ["ChenScott", "Richard", "FongVasicek", "BDFS"])
def test_the_other_affine_models_explain_their_own_history(name):
    true = MODELS[name]
    yields = history(true, 0.0, 200)[1]
    fit = tuned(lambda yields: jxr.estimate_panel(true, MATURITIES[::2], yields, dt=1 / 12))(yields)
    assert_close(fit.parameters["noise"], 2e-4, rtol=0.08)
    speed = "real_speed" if name == "Richard" else "speed"
    assert_close(fit.parameters[speed], getattr(true, speed), rtol=0.1, atol=0.01)
