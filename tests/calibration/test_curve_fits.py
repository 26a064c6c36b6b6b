"""Fits to zero rates, par yields and bond prices."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxrates as jxr
from benchmarks.treasury_reference import global_rmse

MATURITIES = np.array([1 / 12, 0.25, 0.5, 1, 2, 3, 5, 7, 10, 20, 30])
# US Treasury par yields, in percent, on days of very different shapes.
TREASURY = {
    "1990-01-02": [np.nan, 7.83, 7.89, 7.81, 7.87, 7.90, 7.87, 7.98, 7.94, np.nan, 8.00],
    "2016-08-23": [np.nan, np.nan, 0.45, 0.58, 0.74, 0.86, 1.15, 1.40, 1.55, 1.88, 2.24],
    "2021-12-31": [0.06, 0.06, 0.19, 0.39, 0.73, 0.97, 1.26, 1.44, 1.52, 1.94, 1.90],
    "2022-12-30": [4.12, 4.42, 4.76, 4.73, 4.41, 4.22, 3.99, 3.96, 3.88, 4.14, 3.97],
    "2023-12-29": [5.60, 5.40, 5.26, 4.79, 4.23, 4.01, 3.84, 3.88, 3.88, 4.20, 4.03],
    "2025-04-14": [4.34, 4.33, 4.21, 3.99, 3.84, 3.87, 4.02, 4.20, 4.38, 4.84, 4.80],
}
YIELDS = np.array(list(TREASURY.values())) / 100
GUESSES = {
    "vasicek": jxr.Vasicek(r0=0.03, speed=0.3, level=0.04, sigma=0.01),
    "cir": jxr.CIR(r0=0.03, speed=0.3, level=0.04, sigma=0.08),
}
VASICEK = GUESSES["vasicek"]


def fit_par(guess, yields, **options):
    """Always six markets, so that these tests share one compiled fit for each model."""
    return jxr.calibrate(guess, jxr.ParYieldQuotes(MATURITIES, yields, **options))


def random_models(name, seed):
    rng = np.random.default_rng(seed)
    r0, level = rng.uniform(0.005, 0.08, (2, 6))
    sigma = rng.uniform(0.005, 0.03, 6) * (5 if name == "cir" else 1)
    return type(GUESSES[name])(r0=r0, speed=rng.uniform(0.08, 0.8, 6), level=level, sigma=sigma)


def assert_same_parameters(found, true, rtol):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(true), strict=True):
        np.testing.assert_allclose(a, b, rtol=rtol)


@pytest.mark.parametrize("name", GUESSES)
@pytest.mark.parametrize("seed", range(3))
def test_a_model_is_recovered_from_its_own_par_yields(name, seed):
    true = random_models(name, seed)
    fit = fit_par(GUESSES[name], jxr.par_yield(true[:, None], MATURITIES))
    assert fit.converged.all()
    assert fit.rmse.max() < 1e-11
    assert_same_parameters(fit.model, true, rtol=1e-4)


@pytest.mark.parametrize("name", GUESSES)
def test_real_days_reach_the_optimum_of_an_independent_search(name):
    fit = fit_par(GUESSES[name], YIELDS)
    assert fit.converged.all()
    assert np.all(fit.rmse <= global_rmse(name, MATURITIES, YIELDS) + 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", GUESSES)
def test_treasury_history_reaches_the_global_optimum(name, market_data):
    table = jxr.read_yields(market_data / "ust_par_yields_1990_2023.csv")
    fit = jxr.calibrate(GUESSES[name], jxr.ParYieldQuotes(table.maturities, table.yields))
    quoted = np.isfinite(table.yields).any(axis=1)
    np.testing.assert_array_equal(fit.converged, quoted)
    best = global_rmse(name, table.maturities, table.yields[quoted])
    assert np.mean(fit.rmse[quoted] <= best + 0.1e-4) >= 0.99


@pytest.mark.parametrize("name", GUESSES)
def test_the_guess_does_not_matter(name):
    wild = type(GUESSES[name])(r0=0.9, speed=40, level=0.0, sigma=0.0)
    assert_same_parameters(fit_par(wild, YIELDS).model, fit_par(GUESSES[name], YIELDS).model, 1e-12)


def test_residuals_are_model_less_market_and_nan_where_missing():
    fit = fit_par(VASICEK, YIELDS)
    expected = jxr.par_yield(fit.model[:, None], MATURITIES) - YIELDS
    np.testing.assert_allclose(fit.residuals, expected, atol=1e-15)
    np.testing.assert_allclose(fit.rmse, np.sqrt(np.nanmean(expected**2, axis=1)), rtol=1e-10)


def test_a_market_with_too_few_quotes_spoils_only_itself():
    yields = YIELDS.copy()
    yields[1], yields[2, 3:] = np.nan, np.nan
    fit = fit_par(VASICEK, yields)
    np.testing.assert_array_equal(fit.converged, [True, False, False, True, True, True])
    assert np.isnan(fit.rmse[1:3]).all()
    assert np.isnan(fit.model.speed[1:3]).all()
    np.testing.assert_allclose(fit.rmse[3:], fit_par(VASICEK, YIELDS).rmse[3:], rtol=1e-12)


def test_a_weight_of_zero_ignores_a_quote_and_a_large_one_matches_it():
    tenth = np.arange(11) == 8
    ignored = fit_par(VASICEK, YIELDS + 0.05 * tenth, weights=1.0 * ~tenth)
    dropped = fit_par(VASICEK, np.where(tenth, np.nan, YIELDS))
    np.testing.assert_allclose(ignored.rmse, dropped.rmse, rtol=1e-8, equal_nan=False)
    assert np.abs(fit_par(VASICEK, YIELDS, weights=1 + 1e4 * tenth).residuals[:, 8]).max() < 1e-6


def test_rate_bounds_widen_for_a_market_beyond_them():
    true = jxr.Vasicek(
        r0=[0.45, 0.3, -0.06] * 2, speed=0.4, level=[0.3, 0.5, -0.07] * 2, sigma=0.02
    )
    fit = fit_par(VASICEK, jxr.par_yield(true[:, None], MATURITIES))
    assert_same_parameters(fit.model, true, rtol=1e-5)


def test_quotes_that_no_parameters_match_are_reported():
    fit = fit_par(GUESSES["cir"], np.full((6, 11), -0.005))
    np.testing.assert_allclose(fit.residuals, 0.005, rtol=1e-6)
    assert fit.at_bound["r0"].all()
    assert fit.at_bound["level"].all()


def test_par_yields_that_are_replaced_keep_their_frequency():
    curve, maturities = jxr.Curve.flat(0.05, compounding="annual"), [2, 10]
    quotes = dataclasses.replace(jxr.ParYieldQuotes(maturities, [0, 0], 1), yields=[0.05, 0.05])
    assert abs(quotes.implied_by(curve, None) - 0.05).max() < 1e-14


def test_a_fit_prints_and_tabulates():
    fit = fit_par(VASICEK, YIELDS)
    assert "converged=[True" in repr(fit)
    frame = fit.to_pandas()
    np.testing.assert_array_equal(frame["speed"], fit.model.speed)
    np.testing.assert_array_equal(frame["residual_10"], fit.residuals[:, 10])


@pytest.mark.slow
def test_fixed_parameters_stay_and_bounds_hold():
    true = jxr.Vasicek(r0=0.02, speed=0.3, level=0.05, sigma=0.01)
    rates = jxr.zero_rate(true, MATURITIES, compounding="annual")
    quotes = jxr.ZeroRateQuotes(MATURITIES, rates, compounding="annual")
    bounds = {"speed": ([0.5, 0.01, -1], None)}
    fit = jxr.calibrate(VASICEK, quotes, fixed="sigma", bounds=bounds)
    np.testing.assert_array_equal(fit.model.sigma, 0.01)
    np.testing.assert_allclose(fit.model.speed, [0.5, 0.3, 0.3], rtol=1e-8)
    np.testing.assert_array_equal(fit.at_bound["speed"], [True, False, False])
    assert fit.converged.all()


def test_with_the_speed_held_only_linear_parameters_are_left():
    true = jxr.Vasicek(r0=0.02, speed=0.3, level=0.05, sigma=0.03)
    quotes = jxr.ZeroRateQuotes(MATURITIES, jxr.zero_rate(true, MATURITIES))
    assert_same_parameters(jxr.calibrate(VASICEK, quotes, fixed=["speed"]).model, true, rtol=1e-9)


@pytest.mark.slow
def test_bond_prices_of_mixed_kinds_recover_the_model():
    true = jxr.Vasicek(r0=0.09, speed=0.2, level=0.12, sigma=0.02)
    bonds = [jxr.Bond.fixed_rate(maturity=years, coupon=0.06) for years in (2.3, 5, 10, 30)]
    bonds = [jxr.ZeroBond(0.5), *bonds[:2], jxr.ZeroBond(20), *bonds[2:]]
    prices = [np.sum(b.flows().amounts * jxr.discount(true, b.flows().times)) for b in bonds]
    fit = jxr.calibrate(VASICEK, jxr.PriceQuotes(bonds, prices))
    assert_same_parameters(fit.model, true, rtol=1e-6)


@pytest.mark.parametrize(
    "true",
    [jxr.NelsonSiegel(0.045, -0.02, 0.03, 1.7), jxr.Svensson(0.04, -0.025, 0.03, -0.04, 1.2, 9.0)],
    ids=lambda curve: type(curve).__name__,
)
@pytest.mark.slow
def test_a_parametric_curve_is_recovered(true):
    quotes = jxr.ZeroRateQuotes(MATURITIES, jxr.zero_rate(true, MATURITIES))
    fit = jxr.calibrate(jax.tree.map(lambda leaf: leaf * 0 + 0.1, true), quotes)
    assert fit.converged
    assert_same_parameters(fit.model, true, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["zero", "par", "price"])
@pytest.mark.parametrize(
    "true",
    [
        jxr.Merton(r0=0.02, drift=0.002, sigma=0.01),
        jxr.CIR(r0=0.02, speed=0.25, level=0.05, sigma=0.15),
        jxr.NelsonSiegel(0.045, -0.02, 0.03, 1.7),
        jxr.Svensson(0.04, -0.025, 0.03, -0.04, 1.2, 9.0),
    ],
    ids=lambda source: type(source).__name__,
)
def test_every_kind_of_quote_recovers_every_model(true, kind):
    bonds = jxr.Bond.fixed_rate(maturity=np.linspace(0.3, 30, 80), coupon=0.04)
    quotes = {
        "zero": lambda: jxr.ZeroRateQuotes(MATURITIES, jxr.zero_rate(true, MATURITIES)),
        "par": lambda: jxr.ParYieldQuotes(
            MATURITIES, jxr.par_yield(true, MATURITIES, frequency=1), 1
        ),
        "price": lambda: jxr.PriceQuotes(bonds, jxr.price(true, bonds)),
    }[kind]()
    fit = jxr.calibrate(jax.tree.map(lambda leaf: leaf * 0 + 0.1, true), quotes)
    assert_same_parameters(fit.model, true, rtol=1e-5)


@pytest.mark.parametrize(
    "optimizer",
    [optax.adam(0.02), pytest.param(optax.lbfgs(), marks=pytest.mark.slow)],
    ids=["adam", "lbfgs"],
)
@pytest.mark.slow
def test_any_optax_optimiser_finds_the_same_optimum(optimizer):
    fit = jxr.calibrate(VASICEK, jxr.ParYieldQuotes(MATURITIES, YIELDS), optimizer=optimizer)
    np.testing.assert_allclose(fit.rmse, fit_par(VASICEK, YIELDS).rmse, atol=1e-8)
    assert fit.converged.all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: optax.lookahead(optax.adam(0.05), 5, 0.5),
        lambda: optax.contrib.sam(optax.adam(0.02), optax.sgd(0.01)),
        lambda: optax.contrib.sam(optax.adam(0.02), optax.sgd(0.01), opaque_mode=True),
        lambda: optax.contrib.sophia(optax.exponential_decay(0.02, 500, 0.3), weight_decay=0),
    ],
    ids=["lookahead", "sam", "opaque sam", "sophia"],
)
def test_an_optimiser_that_needs_more_than_a_gradient_recovers_a_model(make):
    """A fit to options starts from the guess alone, so the optimiser does all the work."""
    caps, curve = jxr.Cap.regular(start=1, end=[2, 4, 8], strike=0.03), jxr.Curve.flat(0.03)
    quotes = jxr.PriceQuotes(caps, jxr.price(jxr.HoLee(curve=curve, sigma=0.012), caps))
    fit = jxr.calibrate(jxr.HoLee(curve=curve, sigma=0.005), quotes, optimizer=make())
    np.testing.assert_allclose(fit.model.sigma, 0.012, rtol=1e-5)


def test_an_optimiser_that_needs_what_a_fit_lacks_says_so():
    picky = optax.GradientTransformationExtraArgs(lambda _: (), lambda *_, hessian, **__: None)
    with pytest.raises(TypeError, match=r"all that calibrate gives it.*'hessian'"):
        jxr.calibrate(VASICEK, jxr.ParYieldQuotes(MATURITIES, YIELDS), optimizer=picky)


@pytest.mark.slow
def test_a_large_batch_gives_each_market_its_own_fit():
    shifts = np.linspace(0, 0.02, 13)[:, None, None]
    fit = fit_par(VASICEK, YIELDS + shifts)
    assert fit.model.batch_shape == (13, 6)
    np.testing.assert_allclose(
        fit.rmse[-1], fit_par(VASICEK, YIELDS + 0.02).rmse, rtol=1e-9, equal_nan=False
    )


def test_derivatives_in_the_quotes_match_refitting():
    """On these days some parameters sit on bounds, and Gauss-Newton's Hessian would be wrong."""
    direction = jnp.asarray(np.random.default_rng(0).normal(size=11))

    def rates(step):
        return jxr.zero_rate(fit_par(VASICEK, YIELDS + step * direction).model, 15.0)

    step = 1e-6
    _, slope = jax.jvp(rates, (0.0,), (1.0,))
    np.testing.assert_allclose(slope, (rates(step) - rates(-step)) / (2 * step), atol=1e-3)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"fixed": ["kappa"]}, ValueError, "'r0', 'speed', 'level', 'sigma'.*'kappa'"),
        ({"fixed": ["r0", "speed", "level", "sigma"]}, ValueError, "nothing can be fitted"),
        ({"bounds": {"speed": (5, 1)}}, ValueError, "speed.*5 and 1"),
        ({"bounds": {"speed": 5}}, ValueError, "pair"),
        ({"bounds": {"sigma": (-1, 1)}}, ValueError, "sigma must be zero or more, but is -1"),
        ({"optimizer": "adam"}, TypeError, "optax transformation"),
        ({"max_steps": -1}, ValueError, "max_steps.*-1"),
    ],
)
def test_bad_options_are_named(options, error, words):
    with pytest.raises(error, match=words):
        jxr.calibrate(VASICEK, jxr.ParYieldQuotes(MATURITIES, YIELDS), **options)


def test_what_cannot_be_fitted_is_refused():
    quotes, curve = jxr.ParYieldQuotes(MATURITIES, YIELDS), jxr.Curve.flat(0.03)
    with pytest.raises(TypeError, match="reprices its curve"):
        jxr.calibrate(jxr.HoLee(curve=curve, sigma=0.01), quotes)
    with pytest.raises(TypeError, match="no parameters"):
        jxr.calibrate(curve, quotes)
    with pytest.raises(TypeError, match="to_risk_neutral"):
        jxr.calibrate(jxr.RealWorld(VASICEK), quotes)
    with pytest.raises(ValueError, match=r"as many rates as maturities.*2 and 3"):
        jxr.ZeroRateQuotes([1, 2, 3], [0.01, 0.02])
    with pytest.raises(ValueError, match="weights must be zero or more, but is -1 at index 1"):
        jxr.ZeroRateQuotes([1, 2], [0.01, 0.02], weights=[1, -1])
    with pytest.warns(UserWarning, match=r"4.2.*not percent"):
        jxr.ParYieldQuotes([1, 2], [4.2, 4.3])
