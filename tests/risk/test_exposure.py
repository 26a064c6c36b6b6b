"""Exposure against options and martingales, and CVA against its integral."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrates as jxr
from tests.catalogue import INSTRUMENTS, SOURCES
from tests.support import assert_close, quick

KEY = jax.random.key(2)
ENGINE, HULL_WHITE = jxr.MonteCarlo(KEY, 2**14), SOURCES["HullWhite"].value
SWAP, YEARS = jxr.Swap.regular(end=10, fixed_rate=0.038), np.arange(1.0, 10)
FAMILIES = ["HullWhite", "CIR", "BlackKarasinski"]


@pytest.mark.parametrize("name", quick(FAMILIES, "HullWhite"))
def test_a_swaps_discounted_exposure_is_the_matching_swaption(name):
    model = SOURCES[name].value
    # One run's error is itself uncertain, so several are pooled.
    engines = [jxr.MonteCarlo(key, 2**14) for key in jax.random.split(KEY, 8)]
    profiles = [jxr.exposure(model, [SWAP], YEARS, engine) for engine in engines]
    means, errors = np.mean([(each.discounted, each.error**2) for each in profiles], axis=0)
    swaptions = jxr.price(model, jxr.Swaption(SWAP, jxr.European(YEARS)))
    assert errors.max() ** 0.5 < 1e-4
    assert_close(means, swaptions, atol=4 * (errors / 8) ** 0.5 + 2e-6)
    assert list(profiles[0].to_pandas()) == ["time", "expected", "potential", "discounted", "error"]


def test_a_swaps_potential_exposure_is_its_value_at_the_rates_quantile():
    profile = jxr.exposure(HULL_WHITE, [SWAP], YEARS, ENGINE)
    law = jxr.short_rate_law(HULL_WHITE, YEARS)
    state = np.asarray(law.mean + stats.norm.ppf(0.95) * law.std)[:, None]
    dates = np.maximum(np.arange(1.0, 11), YEARS[:, None])
    zeros = np.asarray(jxr.discount(HULL_WHITE, dates, t=YEARS[:, None], state=state))
    value = 1 - zeros[:, -1] - 0.038 * np.sum(zeros * (dates > YEARS[:, None]), axis=1)
    assert_close(profile.potential, value, rtol=0.015)


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_discounted_values_are_martingales_until_something_is_paid(name):
    """Bought less sold exposure is the mean value. Resets and expiries pass, but no payment."""
    model, times = SOURCES[name].value, [0, 0.5, 1.1, 1.2, 1.7, 2.1]
    trades = [INSTRUMENTS[kind].value for kind in ("Swap", "Floater", "Swaption", "Cap", "Floor")]
    trades += [
        jxr.ZeroBond(6.3),
        jxr.BondOption(jxr.ZeroBond(5), jxr.European(2.1), 0.9),
        trades[2],
    ]
    notionals = np.array([2, -1, 3, -2, 1.5, 1.15, -1, 0.5])
    both = jxr.exposure(
        model, trades, times, jxr.MonteCarlo(KEY, 2**12), notionals=[notionals, -notionals]
    )
    today = notionals @ np.array([jxr.price(model, trade) for trade in trades])
    tolerance = 4 * both.error.sum(axis=0) + 2e-5
    assert_close(both.discounted[0] - both.discounted[1], today, atol=tolerance)
    assert both.error.max() < 5e-3


@pytest.mark.slow
def test_trades_net_and_settled_ones_are_gone():
    option = jxr.BondOption(jxr.ZeroBond(5), jxr.European(1), strike=0.85)
    swaps = jxr.Swap.regular(end=10, fixed_rate=0.038, frequency=4, payer=[True, False])
    trades = [*swaps, option, jxr.ZeroBond(2)]
    profile = jxr.exposure(HULL_WHITE, trades, [0.9, 1.1, 2, 11], ENGINE)
    zero, call = (jxr.price(HULL_WHITE, trade) for trade in (jxr.ZeroBond(2), option))
    assert_close(profile.discounted, [zero + call, zero, 0, 0], atol=4 * profile.error + 1e-14)
    assert profile.error.max() < 1e-3


@pytest.mark.slow
def test_real_world_exposure_follows_the_real_world_law_and_has_no_cva():
    profile = jxr.exposure(HULL_WHITE, jxr.ZeroBond(10), [4], ENGINE, market_price_of_risk=-0.3)
    law = jxr.short_rate_law(jxr.to_real_world(HULL_WHITE, -0.3), 4)
    log_a, b = jxr.affine_coefficients(HULL_WHITE, 10, t=4)
    expected = np.exp(log_a - b * law.mean + b**2 * law.variance / 2)
    assert_close(profile.expected, expected, atol=4 * profile.error)
    assert profile.error.max() < 1e-3
    with pytest.raises(ValueError, match="needs a risk-neutral exposure"):
        jxr.cva(profile, 0.02)


@pytest.mark.slow
def test_cva_and_its_gradient_are_those_of_a_strip_of_swaptions():
    def sampled(model, hazard):
        profile = jxr.exposure(model, [SWAP], YEARS, ENGINE)
        return jxr.cva(profile, jxr.Piecewise([3.5], hazard), recovery=0.3)

    def exact(model, hazard):
        swaptions, edges = jxr.price(model, jxr.Swaption(SWAP, jxr.European(YEARS))), np.arange(10)
        survival = jnp.exp(
            -hazard[0] * np.minimum(edges, 3.5) - hazard[1] * np.maximum(edges - 3.5, 0)
        )
        return (
            -0.7 * jnp.diff(survival) @ (swaptions + jnp.append(swaptions[0], swaptions[:-1])) / 2
        )

    def results(function):
        value, (model, hazard) = jax.value_and_grad(function, (0, 1))(
            HULL_WHITE, jnp.array([0.01, 0.03])
        )
        return np.array([value, model.speed, model.sigma, *model.curve.rates[1:], *hazard])

    assert_close(results(sampled), results(exact), rtol=0.01)


@pytest.mark.parametrize(
    ("change", "kind", "words"),
    [
        ({"instruments": [INSTRUMENTS["Bermudan"].value]}, TypeError, "not a Swaption with early"),
        ({"instruments": [jxr.Consol(0.04)]}, TypeError, "but not a Consol"),
        ({"instruments": []}, ValueError, "instruments must not be empty"),
        ({"notionals": [1, 2]}, ValueError, "one for each of its 1 instruments .* but has 2"),
        ({"quantile": 95}, ValueError, "between 0 and 1, but is 95"),
        ({"times": [2, 1]}, ValueError, "exposure's times must be in ascending order"),
        ({"engine": jxr.Quadrature()}, TypeError, "engine must be a MonteCarlo"),
        ({"engine": jxr.MonteCarlo(KEY, 2**31), "times": np.arange(999)}, ValueError, "GB"),
        ({"model": jxr.to_real_world(HULL_WHITE, -0.1)}, TypeError, "to_risk_neutral"),
    ],
)
def test_bad_requests_are_refused(change, kind, words):
    arguments = {"model": HULL_WHITE, "instruments": [SWAP], "times": YEARS, "engine": ENGINE}
    with pytest.raises(kind, match=words):
        jxr.exposure(**arguments | change)


def test_the_plot_draws_the_profile_and_a_bad_recovery_is_refused():
    profile = jxr.exposure(HULL_WHITE, [SWAP], YEARS, ENGINE)
    lines = {line.get_label(): line for line in jxr.plot_exposure(profile).axes[0].lines}
    assert_close(lines["potential (95%)"].get_ydata(), profile.potential)
    assert_close(lines["expected"].get_ydata(), profile.expected)
    with pytest.raises(ValueError, match="recovery must be from 0 to 1"):
        jxr.cva(profile, 0.02, recovery=40)
