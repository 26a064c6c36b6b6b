"""Loops that share a few lanes among a batch, against the same work done a member at a time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrates as jxr
from jaxrates.calibration.lanes import call_in_lanes, while_loop_in_lanes
from tests.calibration.test_curve_fits import MATURITIES, VASICEK, YIELDS, fit_par
from tests.support import assert_close, run_once


def years_to_reach(rate, target, lanes):
    """The whole years in which a unit deposit compounds to the target, and its balance then."""
    return while_loop_in_lanes(
        lambda now: now[1] < target,
        lambda now: (now[0] + 1, now[1] * (1 + rate)),
        (jnp.asarray(0), jnp.ones_like(rate)),
        lanes,
    )


@pytest.mark.parametrize("lanes", [3, 16])  # fewer than the members, and more
def test_each_member_takes_its_own_number_of_steps(lanes):
    targets = np.array([2, 0.5, 1.01, 9, 1, 3, 0.9, 1.5, 40, 1.2, 0.1])
    each = jax.vmap(lambda rate, target: years_to_reach(rate, target, lanes), (None, 0))
    years, balances = run_once(each, np.array(0.05), targets)
    expected = np.ceil(np.log(targets) / np.log(1.05)).clip(0)
    np.testing.assert_array_equal(years, expected)
    assert_close(balances, 1.05**expected, rtol=1e-14)


def test_lanes_serve_one_member_and_a_batch_of_two_axes():
    rates, targets = np.array([0.03, 0.1]), np.array([1.5, 0.5, 4, 2, 7])

    def figures(rates, targets):
        def years(rate, target):
            return years_to_reach(rate, target, 2)[0]

        table = jax.vmap(jax.vmap(years, (None, 0)), (0, None))(rates, targets)
        return years(rates[0], targets[0]), table

    alone, table = run_once(figures, rates, targets)
    expected = np.ceil(np.log(targets) / np.log1p(rates)[:, None]).clip(0)
    np.testing.assert_array_equal(table, expected)
    assert alone == expected[0, 0]


def test_a_call_in_lanes_keeps_the_order_of_a_batch_that_does_not_fill_them():
    rates, times = np.linspace(0.01, 0.07, 7), np.array([1.0, 5.0])

    def discounts(rate, times):
        return call_in_lanes(lambda: jnp.exp(-rate * times), 3)

    found = run_once(jax.vmap(discounts, (0, None)), rates, times)
    assert_close(found, np.exp(-np.outer(rates, times)), rtol=1e-14)


def many_days(dtype=np.float64):
    """Real days in a random order, and which each one is. One has too few quotes to be fitted."""
    days = YIELDS.copy()
    days[1, 5:] = np.nan
    order = np.random.default_rng(0).integers(len(days), size=75)
    return days.astype(dtype), order


@pytest.mark.slow
def test_fits_in_lanes_and_their_gradients_are_those_of_a_small_batch():
    days, order = many_days()

    def total_speed(yields):
        fit = fit_par(VASICEK, yields)
        return jnp.nansum(fit.model.speed), fit

    with_slopes = jax.jit(jax.grad(total_speed, has_aux=True))
    (slopes, few), (many_slopes, many) = with_slopes(days), with_slopes(days[order])
    np.testing.assert_array_equal(many.converged, order != 1)
    np.testing.assert_array_equal(many.steps[order != 1], few.steps[order[order != 1]])
    np.testing.assert_allclose(many.rmse, few.rmse[order], rtol=1e-9)
    np.testing.assert_allclose(many_slopes[order != 1], slopes[order[order != 1]], 1e-6, 1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*float32")
def test_fits_in_lanes_keep_float32_and_export_for_cuda():
    days, order = many_days(np.float32)
    guess = jax.tree.map(lambda leaf: leaf.astype(np.float32), VASICEK)

    @jax.jit
    def errors(yields):
        return jxr.calibrate(guess, jxr.ParYieldQuotes(MATURITIES.astype(np.float32), yields)).rmse

    assert jax.export.export(errors, platforms=["cuda"])(days[order]).platforms == ("cuda",)
    found = errors(days[order])
    assert found.dtype == np.float32
    # In float32 a grid search cannot tell apart minima that are a hundredth of a basis point apart.
    np.testing.assert_allclose(found, fit_par(VASICEK, many_days()[0]).rmse[order], atol=0.1e-4)
