"""Volatilities, drifts and laws, in the risk-neutral world and the real one."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrates as jxr
from tests.catalogue import MODELS, SOURCES, tagged
from tests.support import assert_close, difference, quick

TIMES = np.array([0.3, 1.1, 3.3, 8.0, 25.0])
VASICEK, CIR, MERTON = (MODELS[name] for name in ("Vasicek", "CIR", "Merton"))
SMOOTH = jxr.NelsonSiegel(0.04, -0.015, 0.01, 2.0)
RATES = np.array([0.001, 0.02, 0.03, 0.05, 0.09])


def rate_volatility(model):
    """Of the short rate today."""
    if isinstance(model.sigma, jxr.Piecewise):
        return model.sigma.values[0]
    return model.sigma * (np.sqrt(model.r0) if isinstance(model, jxr.CIR | jxr.ShiftedCIR) else 1)


@pytest.mark.parametrize("name", quick(MODELS, "CIR", "Steps"))
def test_a_bond_is_a_times_exp_minus_b_r_and_its_volatility_follows_from_b(name):
    model = MODELS[name]
    log_a, b = jxr.affine_coefficients(model, TIMES, t=0.2)
    assert_close(
        jxr.discount(model, TIMES, t=0.2, state=0.06), np.exp(log_a - 0.06 * b), rtol=1e-13
    )
    expected = jxr.affine_coefficients(model, TIMES)[1] * rate_volatility(model)
    assert_close(jxr.bond_volatility(model, TIMES), expected, rtol=1e-13)
    assert_close(jxr.yield_volatility(model, TIMES), expected / TIMES, rtol=1e-13)
    assert_close(jxr.yield_volatility(model, 0 * TIMES), rate_volatility(model), rtol=1e-13)
    slope = difference(lambda h: jxr.bond_volatility(model, TIMES + h), 1e-3)
    assert_close(jxr.forward_volatility(model, TIMES), slope, atol=1e-12)


@pytest.mark.parametrize("name", quick(MODELS, "CIR", "HullWhite"))
def test_itos_lemma_gives_forward_rates_the_drift_of_heath_jarrow_and_morton(name):
    model, t, rate = MODELS[name], 0.2, 0.04

    def forward(dt=0.0, dr=0.0):
        return jxr.forward_rate(model, TIMES, t=t + dt, state=rate + dr)

    at = {"t": t, "state": rate}
    speed = getattr(model.speed, "values", np.atleast_1d(model.speed))[0]
    drift = jxr.drift_theta(model, t) - speed * rate
    # A forward rate is linear in the short rate, so there is no second-order term.
    ito = difference(forward, 1e-3) + drift * difference(lambda h: forward(dr=h), 1e-3)
    assert_close(jxr.forward_drift(model, TIMES, **at), ito, atol=1e-12)


def test_hull_whites_theta_is_the_textbooks():
    decay = np.exp(-TIMES / 2)
    forward, slope = 0.04 + (0.005 * TIMES - 0.015) * decay, (0.0125 - 0.0025 * TIMES) * decay
    expected = slope + 0.1 * forward - 0.01**2 * np.expm1(-0.2 * TIMES) / 0.2
    model = jxr.HullWhite(curve=SMOOTH, speed=0.1, sigma=0.01)
    assert_close(jxr.drift_theta(model, TIMES), expected, atol=1e-15)
    assert_close(jxr.drift_theta(VASICEK, TIMES), 0.2 * 0.045, atol=1e-16)


@pytest.mark.parametrize("risk_price", [0.0, -0.3])
def test_vasiceks_short_rate_is_normal(risk_price):
    world, level = jxr.to_real_world(VASICEK, risk_price), 0.045 + risk_price * 0.012 / 0.2
    mean = level + (0.07 - level) * np.exp(-0.2 * TIMES)
    normal = stats.norm(mean, 0.012 * np.sqrt(-np.expm1(-0.4 * TIMES) / 0.4))
    assert_same_law(jxr.short_rate_law(world, TIMES + 1, t=1, state=0.07), normal)
    assert_same_law(jxr.stationary_law(world), stats.norm(level, 0.012 / np.sqrt(0.4)))


@pytest.mark.parametrize("sigma", [0.09, 0.4])
@pytest.mark.parametrize("kappa", [0.0, -1.5])
def test_cirs_short_rate_is_a_scaled_chi_square_that_tends_to_a_gamma(kappa, sigma):
    world = jxr.to_real_world(jxr.CIR(r0=0.03, speed=0.3, level=0.045, sigma=sigma), kappa)
    speed, df = 0.3 - kappa * sigma, 4 * 0.3 * 0.045 / sigma**2
    scale = -(sigma**2) * np.expm1(-speed * TIMES) / (4 * speed)
    chi_square = stats.ncx2(df, 0.03 * np.exp(-speed * TIMES) / scale, scale=scale)
    assert_same_law(jxr.short_rate_law(world, TIMES), chi_square)
    settled = jxr.stationary_law(world)
    settled = jax.tree.map(lambda leaf: leaf * np.ones(TIMES.shape), settled)  # one compilation
    assert_same_law(settled, stats.gamma(df / 2, scale=sigma**2 / (2 * speed)))


def assert_same_law(law, expected):
    assert_close(law.mean, expected.mean(), rtol=1e-13)
    assert_close(law.variance, expected.var(), rtol=1e-13)
    assert_close(law.std, expected.std(), rtol=1e-13)
    assert_close(law.cdf(RATES), expected.cdf(RATES), atol=1e-12)
    assert_close(law.pdf(RATES), expected.pdf(RATES), rtol=1e-9, atol=1e-10)


def test_hull_whites_mean_short_rate_is_the_forward_rate_plus_convexity():
    law = jxr.short_rate_law(jxr.HullWhite(curve=SMOOTH, speed=0.1, sigma=0.01), TIMES)
    convexity = (0.01 * np.expm1(-0.1 * TIMES) / 0.1) ** 2 / 2
    assert_close(law.mean, jxr.forward_rate(SMOOTH, TIMES) + convexity, atol=1e-15)
    assert_close(law.variance, -(0.01**2) * np.expm1(-0.2 * TIMES) / 0.2, rtol=1e-13)


@pytest.mark.parametrize("name", MODELS)
def test_the_same_price_of_risk_leads_back_to_the_same_model(name):
    back = jxr.to_risk_neutral(jxr.to_real_world(MODELS[name], -0.2), -0.2)
    assert type(back) is type(MODELS[name])
    for leaves in zip(jax.tree.leaves(back), jax.tree.leaves(MODELS[name]), strict=True):
        assert_close(*leaves, rtol=1e-15)


@pytest.mark.parametrize("name", tagged(SOURCES, "equilibrium"))
def test_a_history_turned_risk_neutral_and_back_keeps_its_law(name):
    history = jxr.RealWorld(MODELS[name])
    again = jxr.to_real_world(jxr.to_risk_neutral(history, -0.4), -0.4)
    before, after = (jxr.short_rate_law(world, TIMES) for world in (history, again))
    assert_close([after.mean, after.std], [before.mean, before.std], rtol=1e-13)


def test_a_fitted_model_cannot_take_another_price_of_risk():
    with pytest.raises(ValueError, match=r"HullWhite.*-0\.1"):
        jxr.to_risk_neutral(jxr.to_real_world(MODELS["HullWhite"], -0.2), -0.1)


def test_vasiceks_liquidity_premium_is_the_reward_for_risk_less_convexity():
    """Vasicek (1977), whose q is minus our price of risk."""
    volatility = -0.012 * np.expm1(-0.2 * TIMES) / 0.2
    expected = 0.25 * volatility - volatility**2 / 2
    assert_close(jxr.liquidity_premium(VASICEK, TIMES, -0.25), expected, atol=1e-15)


@pytest.mark.parametrize("name", quick(tagged(SOURCES, "reverts"), "Vasicek", "CIR"))
def test_far_forward_rates_tend_to_the_long_rate(name):
    model = MODELS[name]
    assert_close(jxr.forward_rate(model, 500 + TIMES), jxr.long_rate(model), atol=1e-13)


def test_without_mean_reversion_a_gaussian_long_rate_runs_away():
    assert jxr.long_rate(MERTON) == -np.inf
    assert np.all(
        jxr.long_rate(jxr.Vasicek(r0=0.03, speed=[0, -0.1], level=0, sigma=0.01)) == -np.inf
    )


def test_vasiceks_curve_changes_shape_at_the_published_short_rates():
    """Vasicek (1977): normal below R∞ − σ²/4a², inverted above R∞ + σ²/2a², else humped."""
    gap = 0.02**2 / (4 * 0.2**2)
    r0 = 0.05 - 2 * gap + gap * np.array([-5, -1.01, -0.99, 0, 1.99, 2.01, 5])
    shape = jxr.curve_shape(jxr.Vasicek(r0=r0, speed=0.2, level=0.05, sigma=0.02))
    assert_close([shape.normal, shape.humped, shape.inverted], np.eye(3)[:, [0, 0, 1, 1, 1, 2, 2]])


def test_a_flat_curve_is_flat_and_a_dipping_one_has_no_named_shape():
    rates = [[0.03, 0.03, 0.03], [0.03, 0.02, 0.04], [0.01, 0.02, 0.03]]
    shape = jxr.curve_shape(jxr.Curve.from_zero_rates([1, 5, 10], rates))
    flags = [shape.flat, shape.normal, shape.humped, shape.inverted]
    assert_close(flags, [[1, 0, 0], [0, 0, 1], [0, 0, 0], [0, 0, 0]])


def test_the_feller_condition_holds_up_to_and_on_its_boundary():
    model = jxr.CIR(r0=0.03, speed=0.1, level=0.05, sigma=[0, 0.0999, 0.1, 0.1001])
    for dynamics in (model, jxr.to_real_world(model, -1)):
        assert jxr.feller_condition(dynamics).tolist() == [True, True, True, False]
