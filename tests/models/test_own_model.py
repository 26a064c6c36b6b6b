"""The docs' recipe for a model of one's own, run as a script outside the package."""

import re
import runpy
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxrates as jxr
from tests.support import assert_close, quick

PAGE = Path(__file__).parents[2] / "docs" / "your-own-model.md"
# With a slope of sigma², the forward curve is flat, and so the model is this one.
HO_LEE = jxr.HoLee(curve=jxr.Curve.flat(0.03), sigma=0.01)
BERMUDAN = jxr.Swaption(jxr.Swap.regular(start=1, end=5, fixed_rate=0.03), jxr.Bermudan([1, 2, 3]))
ENGINES = {
    "default": (None, 1e-7),
    "binomial": (jxr.BinomialTree(400), 2e-5),
    "trinomial": (jxr.TrinomialTree(400), 2e-5),
    "paths": (jxr.MonteCarlo(jax.random.key(0), 2**14), 1e-4),
}


@pytest.fixture(scope="module")
def trending(tmp_path_factory):
    recipe = re.search(r"^class Trending.*?(?=^trending =)", PAGE.read_text("utf-8"), re.S | re.M)
    script = tmp_path_factory.mktemp("elsewhere") / "trending.py"
    script.write_text(f"import jax, jax.numpy as jnp, jaxrates as jxr\n{recipe[0]}", "utf-8")
    return runpy.run_path(str(script))["Trending"]


@pytest.mark.parametrize("name", quick(ENGINES))
def test_it_gets_every_engine(trending, name):
    (engine, tolerance), model = ENGINES[name], trending(r0=0.03, slope=1e-4, sigma=0.01)
    assert_close(jxr.price(model, BERMUDAN, engine), jxr.price(HO_LEE, BERMUDAN), atol=tolerance)


def test_its_bonds_and_their_greeks_are_exact(trending):
    model, bond = trending(r0=0.03, slope=1e-4, sigma=[0.01, 0.01]), jxr.ZeroBond(7)
    ours, exact = jxr.greeks(model, bond), jxr.greeks(HO_LEE, bond)
    for field in ("price", "delta", "gamma", "theta"):
        assert_close(getattr(ours, field), getattr(exact, field), rtol=1e-12)
    assert_close(ours.vega, ours.price * 0.01 * 7**3 / 3, rtol=1e-12)


@pytest.mark.slow
def test_it_calibrates(trending):
    maturities = np.array([1.0, 5, 10, 30])
    quotes = jxr.ZeroRateQuotes(maturities, 0.02 + 2e-4 * maturities**2 / 6)
    fit = jxr.calibrate(trending(r0=0.05, slope=0, sigma=0.01), quotes, fixed="sigma")
    assert_close([fit.model.r0, fit.model.slope], [0.02, 3e-4], rtol=1e-7)


def test_its_fields_are_checked_and_it_needs_no_sigma(trending):
    class Still(jxr.AbstractModel):
        r0: jax.Array

        def initial_state(self):
            return self.r0

        def state_drift(self, t, r):
            return 0.0

        state_diffusion = state_drift

    assert jax.eval_shape(jxr.greeks, Still(0.03), jxr.ZeroBond(1)).vega is None
    with pytest.raises(ValueError, match="Trending's slope must be finite, but is nan"):
        trending(r0=0.03, slope=np.nan, sigma=0.01)
    with pytest.raises(
        ValueError, match="lower bound must be below its upper, but they are 2 and 1"
    ):
        jxr.parameter(2, 1)
