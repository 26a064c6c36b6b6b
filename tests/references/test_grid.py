"""The reference grid is itself checked, against known values, identities and QuantLib."""

import numpy as np
import pytest
import QuantLib as ql
from scipy.special import exprel, ndtr

from tests.references import grid, quantlib

pytestmark = pytest.mark.slow

PILLARS = [1, 2, 3, 5, 7, 10, 20, 30, 40]
RATES = np.array([4.2, 4.1, 4.05, 4.1, 4.2, 4.3, 4.6, 4.5, 4.4]) / 100
CURVE = grid.curve(PILLARS, RATES)
HULL_WHITE, LOGNORMAL = grid.HullWhite(CURVE, 0.05, 0.01), grid.BlackKarasinski(CURVE, 0.1, 0.2)
BERMUDAN = range(1, 11), 0.043, range(1, 10)


def within(value, tolerance):
    return pytest.approx(value, rel=0, abs=tolerance)


def test_benchmark_swaptions_match_dense_quadrature():
    assert grid.swaption(HULL_WHITE, range(5, 16), 0.045, [5]) == within(0.0518542311, 1e-9)
    assert grid.swaption(HULL_WHITE, *BERMUDAN) == within(0.0479662, 1e-7)
    assert grid.swaption(LOGNORMAL, *BERMUDAN) == within(0.0361163, 3e-7)


def test_a_call_at_any_time_costs_more_than_quarterly_calls():
    model, bond = grid.HullWhite(grid.curve([1], [0.04]), 0.03, 0.01), grid.Bond(5, 0.05, 4)
    assert grid.callable_bond(model, bond, np.arange(1, 5, 0.25)) == within(1.00395, 5e-6)
    assert grid.callable_bond(model, bond, grid.American(1, 5)) == within(1.00368, 5e-6)


@pytest.mark.parametrize(
    ("parameters", "expiry", "strike", "expected"),
    [
        ((0.04, 0.2, 0.04, 0.1), 1, 0.85, 0.018818156769403),
        ((0.02, 0.06, 0.09, 0.5), 1, 0.92, 0.038056575434856),
        ((0.04, 0.2, 0.04, 0.01), 1 / 365, 0.8188, 0.000137642412529),
    ],
)
def test_cir_calls_match_the_non_central_chi_square(parameters, expiry, strike, expected):
    price = grid.bond_option(grid.CIR(*parameters), grid.Bond(5), [expiry], strike)
    assert price == within(expected, 1e-9)


@pytest.mark.parametrize("speed", [-0.02, 0, 0.5])
@pytest.mark.parametrize("expiry", [1 / 52, 30])
def test_calls_on_zeros_match_jamshidian(speed, expiry):
    zero = np.exp(CURVE(expiry + 20))
    deviation = 0.025 * 20 * exprel(-20 * speed) * np.sqrt(expiry * exprel(-2 * speed * expiry))
    model, forward = grid.HullWhite(CURVE, speed, 0.025), zero / np.exp(CURVE(expiry))
    price = grid.bond_option(model, grid.Bond(expiry + 20), [expiry], forward)
    assert price == within(zero * (2 * ndtr(deviation / 2) - 1), 3e-8)


@pytest.mark.parametrize(("clean", "expected"), [(True, 0.02466060), (False, 0.03590515)])
def test_clean_and_dirty_strikes(clean, expected):
    model, bond = grid.HullWhite(grid.curve([1], [0.05]), 0.1, 0.01), grid.Bond(5, 0.06, 2)
    assert grid.bond_option(model, bond, [2.25], 1, clean=clean) == within(expected, 1e-8)


def test_an_american_swaption_enters_the_rest_of_the_running_period():
    price = grid.swaption(LOGNORMAL, [0, 1, 2], -0.1, grid.American(0.25, 2))
    start, first, last = np.exp(CURVE(np.array([0.25, 1, 2])))
    assert price == within(start - last + 0.1 * (0.75 * first + last), 1e-8)


def test_a_sure_call_with_notice_pays_the_coupons_up_to_the_redemption():
    """The first date is lost, since its notice is past. The price steps down on the second."""
    prices, terms = grid.Steps([1.25], [0.6, 0.5]), {"notice": 0.4, "spread": 0.01}
    price = grid.callable_bond(LOGNORMAL, grid.Bond(5, 0.2, 2), [0.25, 1.25], prices, **terms)
    times = np.array([0.5, 1, 1.25])
    assert price == within(np.exp(CURVE(times) - 0.01 * times) @ [0.1, 0.1, 0.55], 1e-8)


@pytest.mark.parametrize(
    "model",
    [
        grid.HullWhite(CURVE, 0, 0.025),
        grid.BlackKarasinski(CURVE, 0.05, 0.5, shift=0.01),
        grid.CIR(0.02, 0.06, 0.09, 0.5),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_finer_grid_changes_nothing(model):
    def prices(**grid_size):
        window, steps = grid.American(0, 4), grid.Steps([2, 3], [1.02, 1.01, 1])
        bond = grid.Bond(6, 0.05, 2)
        return [
            grid.swaption(model, range(1, 31), 0.045, range(1, 30), payer=False, **grid_size),
            grid.swaption(model, range(6), 0.04, window, **grid_size),
            grid.callable_bond(model, bond, window, steps, [3], 0.98, notice=0.1, **grid_size),
        ]

    tolerance = 5e-6 if isinstance(model, grid.CIR) else 1e-6  # this one lingers at zero
    assert prices() == within(prices(resolution=2), tolerance)


def test_quantlib_agrees_on_bermudans():
    handle = quantlib.curve(PILLARS, RATES)
    theirs = quantlib.bermudan(handle, 2, 8, 0.04, -1, [2, 3.5, 5], frequency=2)
    terms = np.arange(2, 8.1, 0.5), 0.04, [2, 3.5, 5]
    for model, engine, tolerance in [
        (HULL_WHITE, quantlib.gaussian_engine, 1e-6),
        (HULL_WHITE, quantlib.finite_difference_engine, 2e-6),
        (LOGNORMAL, quantlib.black_karasinski_engine, 3e-5),
    ]:
        expected = quantlib.value(theirs, engine(handle, model.speed, model.sigma))
        assert grid.swaption(model, *terms, payer=False) == within(expected, tolerance)


def test_quantlib_agrees_on_a_callable_and_puttable_bond():
    handle, rights = quantlib.curve(PILLARS, RATES), ([2, 3, 4.25], 1.01, [3.5], 0.97)
    theirs = quantlib.callable_bond(7, 0.05, 2, *rights)
    engine = quantlib.callable_engine(ql.HullWhite(handle, 0.05, 0.01))
    plain, down, price, up = (
        grid.callable_bond(HULL_WHITE, grid.Bond(7, 0.05, 2), *rights, spread=spread)
        for spread in (0, 0.009, 0.01, 0.011)
    )
    finer = quantlib.callable_engine(ql.HullWhite(handle, 0.05, 0.01), 4000)
    assert quantlib.value(theirs, finer) == within(plain, 1e-5)
    assert quantlib.option_adjusted_spread(theirs, engine, handle, price) == within(0.01, 2e-5)
    duration = quantlib.effective_duration(theirs, engine, handle, 0.01)
    assert duration == within((down - up) / (0.002 * price), 0.01)
