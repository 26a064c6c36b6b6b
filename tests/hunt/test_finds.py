"""A small case of each kind of failure that the search has found."""

import jax
import numpy as np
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


def test_a_state_between_a_paths_times_has_had_only_the_volatility_so_far():
    """The rate has not moved by the first date, so every path takes the swap, at today's rate."""
    model = jxr.HullWhite(
        curve=jxr.Curve.flat(0.04), speed=0.05, sigma=jxr.Piecewise([0.5], [1e-6, 0.01])
    )
    swap = jxr.Swap([0.3, 1.3], 0.0407)  # the forward rate is 1.1 bp higher
    option = jxr.Swaption(swap, jxr.Bermudan([0.3, 1.3]))
    paths = jxr.simulate(model, [1.0], key=jax.random.key(0), paths=64)
    owed = (np.exp(0.04) - 1.0407) * jxr.discount(model, 1.3, t=1.0, state=paths.state)
    assert_close(jxr.path_values(model, option, paths), owed, atol=1e-5)


def test_a_compounded_caplet_on_a_grid_allows_for_reversion_within_its_period():
    lengths = np.array([0.25, 0.5, 1, 2])
    speeds = np.array([0.03, 0.1, 0.3, 0.8, 1.5])[:, None]
    model = jxr.HullWhite(curve=jxr.Curve.flat(0.04), speed=speeds, sigma=0.01)
    edges = np.stack([np.full(4, 2.0), 2 + lengths], axis=-1)
    caplets = jxr.Cap(edges, np.expm1(0.04 * lengths) / lengths, compounded=True)
    on_a_grid = jxr.price(model, caplets, jxr.FiniteDifference())
    assert_close(on_a_grid, jxr.price(model, caplets), atol=PROMISE / 10)
