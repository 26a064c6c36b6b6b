"""Every model on every engine that supports it."""

import jax
import numpy as np
import pytest

import jaxrates as jxr
from tests import pairs
from tests.support import assert_close, tuned

SWAPS = jxr.Swap.regular(start=1.2, end=4.2, fixed_rate=0.037, payer=[True, False])
SWAPTIONS = jxr.Swaption(SWAPS, jxr.European(1.2))
# Each engine's error at these settings, in the price and relative to a gradient.
ERRORS = {
    "ClosedForm": (1e-7, 1e-4),
    "Quadrature": (1e-7, 1e-4),
    "FiniteDifference": (1e-7, 1e-4),
    "TrinomialTree": (1e-4, 0.01),
    "BinomialTree": (1e-4, 0.01),
    "MonteCarlo": (1e-4, 0.01),
}


def test_the_docs_table_is_the_codes():
    assert pairs.TABLE.search(pairs.PAGE.read_text("utf-8"))[0] == pairs.table()


def value_and_slope(model, contract, engine):
    """Along a rise of every parameter in proportion, with the dates held."""

    def rise(path, leaf):
        return leaf * (getattr(path[-1], "name", None) not in ("times", "maturities"))

    def both(model):
        return jax.jvp(
            lambda model: jxr.price(model, contract, engine),
            (model,),
            (jax.tree.map_with_path(rise, model),),
        )

    return np.array(tuned(both)(model))


@pytest.mark.slow
@pytest.mark.parametrize("name", pairs.MODELS)
def test_all_engines_agree_on_prices_and_gradients_and_keep_parity(name):
    model = pairs.MODELS[name]
    fine = jxr.FiniteDifference(points=384, steps=384)
    expected = {"E": value_and_slope(model, SWAPTIONS, fine)}
    expected["L"] = value_and_slope(model, SWAPS, fine)
    assert_close(expected["E"][:, 0] - expected["E"][:, 1], expected["L"][:, 0], atol=1e-8)

    for label, engine in pairs.ENGINES.items():
        if able := pairs.kinds(model, engine):
            kind, contract = ("E", SWAPTIONS) if "E" in able else ("L", SWAPS)
            actual, (price, slope) = value_and_slope(model, contract, engine), expected[kind]
            in_price, in_slope = ERRORS[label]
            assert_close(actual[0], price, atol=in_price, cases=[label] * 2)
            assert_close(actual[1], slope, atol=in_slope * abs(slope).max(), cases=[label] * 2)
        jax.clear_caches()
