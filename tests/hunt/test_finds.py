"""A small case of each kind of failure that the search has found."""

import pytest

import jaxrates as jxr
from tests.hunt.checks import PROMISE
from tests.support import assert_close

pytestmark = pytest.mark.slow


def test_a_grid_follows_a_volatility_that_rises_from_nothing():
    sigma = jxr.Piecewise([0.81, 5.8], [0, 0.02, 0.004])
    model = jxr.HullWhite(curve=jxr.Curve.flat(0.078), speed=0.02, sigma=sigma)
    swap = jxr.Swap.regular(start=4.5, end=15.5, fixed_rate=0.078)
    bermudan = jxr.Swaption(swap, jxr.Bermudan([4.5, 6.5, 8.5, 10.5, 13.5]))
    actual = jxr.price(model, bermudan, jxr.FiniteDifference())
    assert_close(actual, jxr.price(model, bermudan, jxr.Quadrature(512)), atol=PROMISE / 10)


def test_a_notice_period_is_right_on_long_steps_in_a_lognormal_model():
    """A call at 0.2 is all but certain, so the bond is worth that price, discounted."""
    model = jxr.BlackKarasinski(curve=jxr.Curve.flat(0.05), speed=0.2, sigma=0.4)
    called = jxr.CallableBond(jxr.ZeroBond(13), jxr.European(12.5), 0.2, notice=0.2)
    assert_close(jxr.price(model, called), 0.2 * jxr.discount(model, 12.5), atol=PROMISE / 10)
