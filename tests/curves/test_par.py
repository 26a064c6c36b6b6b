"""Par yields, and the bootstrap from them."""

import jax
import numpy as np
import pytest

import jaxrates as jxr
from tests.catalogue import INTERPOLATIONS
from tests.support import assert_close, difference, quick, run_once

MATURITIES = np.array([1 / 12, 0.5, 1.25, 2, 5, 10, 30])
MARKETS = np.array(
    [
        [0.003, 0.0045, 0.0058, 0.0074, 0.0115, 0.0155, 0.0224],
        [0.056, 0.0526, 0.0479, 0.0423, 0.0384, 0.0388, 0.0403],
        [-0.007, -0.0072, -0.008, -0.0075, -0.006, -0.003, 0.001],
        [0.15, 0.16, 0.165, 0.16, 0.155, 0.15, 0.145],
        [0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0],
        [0.04, 0.04, 0.04, 0.04, 0.04, 0.04, 0.04],
        [np.nan, 0.02, 0.024, np.nan, 0.031, 0.035, np.nan],
        [0.0, 0.0001, 0.0012, 0.0025, 0.009, 0.02, 0.03],
    ]
)
each_interpolation = pytest.mark.parametrize("interpolation", INTERPOLATIONS)


def par_yields(curves, maturities, frequency=2):
    """From discount factors alone: coupons count back, and a short first one pays its share."""
    dates = [np.arange(maturity, 1e-9, -1 / frequency)[::-1] for maturity in maturities]
    discounts = np.asarray(jxr.discount(curves[:, None], np.concatenate(dates)))
    parts = np.split(discounts, np.cumsum([len(row) for row in dates])[:-1], axis=-1)
    pairs = zip(parts, dates, strict=True)
    return np.stack([(1 - p[:, -1]) / (p @ np.diff(t, prepend=0)) for p, t in pairs], axis=-1)


def assert_reprices(maturities, yields, interpolation, frequency=2):
    curves = jxr.Curve.from_par_yields(maturities, yields, frequency, interpolation=interpolation)
    quoted = ~np.isnan(yields)
    assert np.array_equal(np.isnan(curves.rates), ~quoted)
    some = quoted.any(axis=-1)
    assert_close(par_yields(curves, maturities, frequency)[quoted], yields[quoted], atol=1e-12)
    assert np.isfinite(np.asarray(curves.rates)[some][quoted[some]]).all()


@each_interpolation
def test_the_bootstrap_reprices_steep_inverted_negative_high_and_gappy_markets(interpolation):
    assert_reprices(MATURITIES, MARKETS, interpolation)


@pytest.mark.slow
def test_the_bootstrap_reprices_annual_coupons():
    assert_reprices(MATURITIES, MARKETS, "log_linear", frequency=1)


def test_par_yields_are_the_coupons_at_which_bonds_cost_par():
    curves = jxr.Curve.from_par_yields(MATURITIES, MARKETS)
    expected = par_yields(curves, MATURITIES)
    assert_close(jxr.par_yield(curves[:, None], MATURITIES), expected, atol=1e-14)
    bonds = jxr.Bond.fixed_rate(maturity=MATURITIES[3:], coupon=expected[:, 3:])
    assert_close(jxr.price(curves[:, None], bonds), 1, atol=1e-14)


def test_a_bill_costs_one_over_one_plus_its_simple_interest():
    rates = np.asarray(jxr.Curve.from_par_yields(MATURITIES, MARKETS).rates)[:6, :2]
    bills = MATURITIES[:2]
    assert_close(np.exp(-rates * bills), 1 / (1 + MARKETS[:6, :2] * bills), rtol=1e-14)


def test_a_forward_par_yield_is_a_swap_rate():
    curve = jxr.Curve.from_par_yields(MATURITIES, MARKETS)[0]
    swap = jxr.Swap.regular(start=1.3, end=[2, 6.3, 9], fixed_rate=0, frequency=2)
    assert_close(jxr.par_yield(curve, [2, 6.3, 9], t=1.3), jxr.swap_rate(curve, swap), atol=1e-15)


@pytest.mark.parametrize("interpolation", quick(INTERPOLATIONS, "cubic"))
def test_the_bootstraps_derivatives_agree_with_bumps_and_skip_missing_quotes(interpolation):
    def zero_rates(yields):
        return jxr.Curve.from_par_yields(MATURITIES, yields, interpolation=interpolation).rates

    move = np.random.default_rng(0).normal(size=MARKETS.shape)
    # A monotone convex curve has a kink in its quotes where it is exactly flat.
    smooth = ~np.isnan(MARKETS) & (np.ptp(MARKETS, axis=-1, keepdims=True) != 0)
    total = jax.grad(lambda yields: jax.numpy.where(smooth, zero_rates(yields), 0).sum())
    gradient = np.asarray(run_once(total, MARKETS))
    bumped = np.where(smooth, difference(lambda h: zero_rates(MARKETS + h * move), 1e-7), 0)
    assert_close((gradient * move).sum(axis=-1), bumped.sum(axis=-1), rtol=1e-6, atol=1e-7)
    assert_close(gradient[np.isnan(MARKETS)], 0)


def test_yields_that_no_curve_can_reprice_are_refused_by_name():
    yields = MARKETS.copy()
    yields[1, -1] = 0.9
    with pytest.raises(ValueError, match=r"0\.9.*maturity 30"):
        jxr.Curve.from_par_yields(MATURITIES, yields)


@pytest.mark.slow
@each_interpolation
def test_every_treasury_curve_since_1990_is_repriced(interpolation, market_data):
    table = jxr.read_yields(market_data / "ust_par_yields_1990_2023.csv")
    assert len(table.dates) > 8000
    assert_reprices(table.maturities, table.yields, interpolation)
