"""Fits of models that allow no scan: those with no formula for bonds, and users' own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy.optimize import least_squares

import jaxrates as jxr

MATURITIES = np.array([0.5, 1, 2, 3, 5, 7, 10, 20, 30])
CURVE = jxr.Curve.from_zero_rates([1, 5, 10], [0.03, 0.035, 0.038])
CONSTANTINIDES = jxr.Constantinides(x0=-1.0, g=0.0, speed=3.0, sigma=0.01, alpha=1.5)
CKLS = jxr.CKLS(r0=0.1, alpha=0.1, beta=-2.0, sigma=0.05, gamma=0.7)
COARSE = jxr.FiniteDifference(points=64, steps=64)


def vasicek_rates(r0, speed, level, sigma, t=MATURITIES):
    """Hull's equations 31.7 and 31.8."""
    b = -jnp.expm1(-speed * t) / speed
    return (
        b * r0 - (b - t) * (level - sigma**2 / (2 * speed**2)) + (sigma * b) ** 2 / speed / 4
    ) / t


def constantinides_rates(x0, g, speed, sigma, alpha, t=MATURITIES):
    """As in Constantinides (1992)."""
    h = sigma**2 / speed + (1 - sigma**2 / speed) * np.exp(2 * speed * t)
    square = (x0 - alpha * np.exp(speed * t)) ** 2 / h - (x0 - alpha) ** 2
    return (np.log(h) / 2 - (speed - g) * t - square) / t


def zeros(rates):
    return jxr.ZeroRateQuotes(MATURITIES, rates)


def straight(weights, t, r):
    return weights[0] + weights[1] * r


def diffusion(drift, sigma=0.02, r0=0.01):
    return jxr.Diffusion(r0=r0, drift=drift, diffusion=lambda t, r: sigma)


@pytest.mark.slow
def test_constantinides_is_recovered_and_slides_along_its_requirement():
    inside = {"x0": 0.4, "g": 0.05, "speed": 0.35, "sigma": 0.3, "alpha": 0.15}
    # At speed = sigma² the rate is linear in x. The second curve comes from beyond that.
    wall = np.array([0.9, 0.05, 0.04, 0.1])

    def on_the_wall(p):
        return constantinides_rates(p[0], p[1], p[2], p[2] ** 0.5, p[3])

    beyond = constantinides_rates(0.9, 0.05, 0.04, 0.203, 0.1)
    fit = jxr.calibrate(CONSTANTINIDES, zeros([constantinides_rates(**inside), beyond]))
    assert fit.converged.all()
    for name, value in inside.items():
        assert getattr(fit.model[0], name) == pytest.approx(value, rel=1e-4)
    assert np.all(fit.model.speed > fit.model.sigma**2)
    assert fit.at_bound["sigma"].tolist() == [False, True]
    bounds = [-2, -0.05, 0.01, 0], [2, 0.25, 0.49, 2]
    best = least_squares(lambda p: 1e4 * (on_the_wall(p) - beyond), wall, bounds=bounds)
    assert 1e4 * fit.rmse[1] <= np.sqrt(np.mean(best.fun**2)) * 1.001


class OwnVasicek(jxr.AbstractModel):
    r0: jax.Array = jxr.parameter(-0.05, 0.2)
    speed: jax.Array = jxr.parameter(0.01, 3)
    level: jax.Array = jxr.parameter(0, 0.2)
    sigma: jax.Array

    def initial_state(self):
        return self.r0

    def state_drift(self, t, r):
        return self.speed * (self.level - r)

    def state_diffusion(self, t, r):
        return self.sigma + 0 * r


@pytest.mark.slow
def test_a_users_own_model_is_fitted_in_the_fields_that_it_declares():
    guess = OwnVasicek(r0=0.15, speed=2.5, level=0.0, sigma=0.02)
    fit = jxr.calibrate(guess, zeros(vasicek_rates(0.02, 0.3, 0.05, 0.02)))
    assert fit.converged
    assert jax.tree.leaves(fit.model) == pytest.approx([0.02, 0.3, 0.05, 0.02], rel=1e-4)
    assert set(fit.at_bound) == {"r0", "speed", "level"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("guess", "true"),
    [
        (  # the second market's rates are beyond the default bounds
            jxr.Dothan(r0=0.2, drift=-0.5, sigma=0.01),
            jxr.Dothan(r0=[0.02, 0.3], drift=[0.15, -0.02], sigma=[0.4, 0.2]),
        ),
        (
            jxr.Ogden(r0=0.2, speed=4.0, level=0.001, sigma=0.01),
            jxr.Ogden(r0=[0.02, 0.3], speed=0.25, level=[0.06, 0.35], sigma=0.35),
        ),
        (CKLS, jxr.CKLS(r0=[0.02], alpha=0.01, beta=-0.15, sigma=1.2, gamma=1.3)),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_model_on_a_grid_reprices_its_own_curve_from_a_poor_guess(guess, true):
    fit = jxr.calibrate(guess, zeros(jxr.zero_rate(true[:, None], MATURITIES)))
    assert fit.converged.all()
    assert fit.rmse.max() < 1e-6
    np.testing.assert_allclose(fit.model.r0, true.r0, rtol=1e-4)
    np.testing.assert_allclose(fit.model.sigma, true.broadcast().sigma, rtol=0.02)


@pytest.mark.slow
def test_ckls_with_gamma_held_is_vasicek_or_cir():
    cir = jxr.CIR(r0=0.02, speed=0.3, level=0.05, sigma=0.1)
    rates = [vasicek_rates(-0.005, 0.3, -0.002, 0.02), jxr.zero_rate(cir, MATURITIES)]
    guess = jxr.CKLS(r0=0.03, alpha=0.01, beta=-1.0, sigma=0.01, gamma=[0, 0.5])
    fit = jxr.calibrate(guess, zeros(rates), fixed="gamma")
    assert fit.converged.all()
    expected = [[-0.005, 0.02], [-0.0006, 0.015], [-0.3, -0.3], [0.02, 0.1], [0, 0.5]]
    np.testing.assert_allclose(jax.tree.leaves(fit.model), expected, rtol=0.01)


@pytest.mark.slow
def test_affine_contains_vasicek():
    guess = jxr.Affine(r0=0.1, alpha=-2.0, beta=0.1, gamma=0.1, delta=0.001)
    fit = jxr.calibrate(guess, zeros(vasicek_rates(-0.005, 0.3, 0.04, 0.02)))
    assert fit.converged
    assert jax.tree.leaves(fit.model) == pytest.approx([-0.005, -0.3, 0.012, 0, 4e-4], abs=1e-5)


@pytest.mark.slow
def test_affine_fits_a_function_of_time_beside_a_piecewise():
    def model(slope, delta):
        beta = Partial(lambda slope, t: 0.01 + slope * t, jnp.asarray(slope))
        return jxr.Affine(r0=0.02, alpha=-0.3, beta=beta, gamma=0, delta=jxr.Piecewise([5], delta))

    quotes = zeros(jxr.zero_rate(model(-2e-4, [1e-4, 4e-4]), MATURITIES))
    fit = jxr.calibrate(model(0.0, [2e-4, 2e-4]), quotes, fixed=["alpha", "gamma"])
    assert fit.converged
    assert fit.model.beta(10.0) == pytest.approx(0.008, rel=1e-3)
    np.testing.assert_allclose(fit.model.delta.values, [1e-4, 4e-4], rtol=0.01)


@pytest.mark.slow
def test_extended_cir_has_the_yield_volatilities_of_cir():
    vols = jxr.yield_volatility(jxr.CIR(r0=0.03, speed=0.2, level=0.04, sigma=0.07), MATURITIES)
    guess = jxr.ExtendedCIR(curve=CURVE, speed=1.0, sigma=0.2)
    fit = jxr.calibrate(guess, jxr.YieldVolQuotes(MATURITIES, vols))
    assert fit.converged
    assert [fit.model.speed, fit.model.sigma] == pytest.approx([0.2, 0.07], rel=1e-5)


@pytest.mark.slow
def test_rates_and_option_prices_are_fitted_together():
    true = jxr.Ogden(r0=0.03, speed=0.25, level=0.05, sigma=0.3)
    options = jxr.BondOption(jxr.ZeroBond(5), jxr.European(2), strike=[0.86, 0.88])
    quotes = [
        jxr.ZeroRateQuotes([1, 5], jxr.zero_rate(true, [1, 5], engine=COARSE)),
        jxr.PriceQuotes(options, jxr.price(true, options, COARSE)),
    ]
    guess = jxr.Ogden(r0=0.05, speed=0.25, level=0.02, sigma=0.1)
    fit = jxr.calibrate(guess, quotes, fixed="speed", engine=COARSE)
    assert fit.converged
    np.testing.assert_allclose(jax.tree.leaves(fit.model), jax.tree.leaves(true), rtol=1e-3)


@pytest.mark.slow
def test_each_market_gets_its_own_weights_and_a_function_counts_once():
    rates = np.array([vasicek_rates(0.02, speed, 0.05, 0.02) for speed in (0.3, 0.6, 0.3, 0.3)])
    rates[2, 2:] = rates[3, 1:] = np.nan
    # The search of weights is local, and these curves have a second minimum at a low speed.
    fit = jxr.calibrate(diffusion(Partial(straight, jnp.array([0.02, -0.45]))), zeros(rates))
    assert fit.converged.tolist() == [True, True, True, False]
    np.testing.assert_allclose(
        jax.tree.leaves(fit.model[:2].drift)[0], [[0.015, -0.3], [0.03, -0.6]], rtol=1e-4
    )
    assert fit.model[1].drift(0.0, 0.05) == pytest.approx(0, abs=1e-6)
    np.testing.assert_allclose(jxr.zero_rate(fit.model[:2], 10), rates[:2, 6], atol=1e-7)
    assert not fit.at_bound["drift"].any()
    table = fit.to_pandas()
    assert [*table.columns[:4]] == ["r0", "drift_0", "drift_1", "rmse"]
    assert table.drift_1[1] == pytest.approx(-0.6, rel=1e-4)


@pytest.mark.slow
def test_a_held_function_stays_shared_and_the_fit_is_differentiable():
    guess = diffusion(Partial(straight, jnp.array([0.015, -0.3])))

    def r0(rates):
        model = jxr.calibrate(
            guess, jxr.ZeroRateQuotes([5], rates), fixed="drift", engine=COARSE
        ).model
        assert jax.tree.leaves(model.drift)[0].shape == (2,)
        return model.r0

    rates = vasicek_rates(jnp.array([[0.02], [0.4]]), 0.3, 0.05, 0.02, t=5.0)
    found, slopes = jax.jvp(r0, (rates,), (jnp.ones_like(rates),))
    np.testing.assert_allclose(found, [0.02, 0.4], rtol=1e-4)
    np.testing.assert_allclose(slopes, 1.5 / -np.expm1(-1.5), rtol=1e-4)  # T/B


@pytest.mark.parametrize(
    ("model", "options", "error", "cause"),
    [
        (jxr.ExtendedCIR(curve=CURVE, speed=0.3, sigma=0.08), {}, TypeError, "reprices its curve"),
        (diffusion(lambda t, r: -r), {"fixed": "r0"}, ValueError, "only if it is a pytree"),
        (
            diffusion(Partial(straight, np.zeros(100))),
            {},
            ValueError,
            r"100 weights in its drift.*fixed=\['drift'\].*optax",
        ),
    ],
)
def test_what_cannot_be_fitted_is_refused(model, options, error, cause):
    with pytest.raises(error, match=cause):
        jxr.calibrate(model, zeros(np.full(9, 0.03)), **options)
