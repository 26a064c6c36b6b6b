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


def test_the_docs_tables_are_the_codes():
    page = pairs.PAGE.read_text("utf-8")
    assert page == pairs.with_tables(page)


@pytest.mark.parametrize("name", [name for name in pairs.ENGINES if name != "ClosedForm"])
def test_an_engine_prices_the_same_contracts_under_every_model_that_it_takes(name):
    """So the docs need one column for it. They state the exception, which is the consol."""
    able = (pairs.contracts(model, pairs.ENGINES[name]) for model in pairs.EVERY_MODEL.values())
    assert len({frozenset(each) - {"Consol"} for each in able if each}) == 1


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
    expected = {"Swaption": value_and_slope(model, SWAPTIONS, fine)}
    expected["Bond"] = value_and_slope(model, SWAPS, fine)
    payer, receiver = expected["Swaption"].T
    assert_close(payer - receiver, expected["Bond"][:, 0], atol=1e-8)

    for label, engine in pairs.ENGINES.items():
        if able := pairs.contracts(model, engine):
            kind, contract = ("Swaption", SWAPTIONS) if "Swaption" in able else ("Bond", SWAPS)
            actual, (price, slope) = value_and_slope(model, contract, engine), expected[kind]
            in_price, in_slope = ERRORS[label]
            assert_close(actual[0], price, atol=in_price, cases=[label] * 2)
            assert_close(actual[1], slope, atol=in_slope * abs(slope).max(), cases=[label] * 2)
        jax.clear_caches()
