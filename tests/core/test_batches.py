"""Values as arrays: broadcasting, indexing, stacking, and the kinds of input they take."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxrates as jxr
from tests.catalogue import INSTRUMENTS, MODELS, SOURCES, curve
from tests.support import assert_close

SPEEDS, MATURITIES = np.array([0.0, 0.1, 0.5]), np.array([1.0, 2, 5, 10])
VASICEKS = jxr.Vasicek(r0=0.03, speed=SPEEDS, level=0.05, sigma=0.01)
VALUES = {name: entry.value for name, entry in (SOURCES | INSTRUMENTS).items()}


def test_batch_axes_broadcast_across_curve_model_and_instrument():
    levels = np.array([0.01, 0.04])[:, None, None]
    model = jxr.HullWhite(curve=jxr.Curve.flat(levels), speed=SPEEDS[:, None], sigma=0.01)
    assert model.batch_shape == (2, 3, 1)
    prices = jxr.price(model, jxr.ZeroBond(MATURITIES))
    assert prices.shape == (2, 3, 4)
    assert_close(prices, np.exp(-levels * MATURITIES), rtol=1e-14)


def test_a_new_axis_pairs_every_model_with_every_instrument():
    table = jxr.price(VASICEKS[:, None], jxr.ZeroBond(MATURITIES))
    singly = [[jxr.price(model, bond) for bond in jxr.ZeroBond(MATURITIES)] for model in VASICEKS]
    assert_close(table, singly, rtol=1e-14)


def test_an_empty_batch_has_empty_results():
    assert jxr.price(VASICEKS[:0], jxr.ZeroBond(1)).shape == (0,)


@pytest.mark.parametrize(
    "index",
    [-1, slice(1, None), (slice(None), None), (..., 0), (1, 2), [1, 0], np.array([True, False])],
    ids=str,
)
def test_a_batch_indexes_like_an_array(index):
    rates = np.linspace(0.01, 0.06, 6).reshape(2, 3)
    model = jxr.HullWhite(curve=jxr.Curve.flat(rates), speed=SPEEDS, sigma=0.01)
    chosen = model[index].broadcast()
    assert chosen.batch_shape == rates[index].shape
    assert_close(chosen.curve.rates[..., 0], rates[index])
    assert_close(chosen.speed, np.broadcast_to(SPEEDS, (2, 3))[index])


def test_a_batch_has_a_length_and_ends_and_a_single_value_has_neither():
    assert len(VASICEKS) == 3
    assert [model.speed for model in VASICEKS] == list(SPEEDS)
    with pytest.raises(IndexError):
        VASICEKS[3]
    with pytest.raises(TypeError, match="not a batch"):
        len(VASICEKS[0])


def test_a_shared_leaf_is_held_once_and_its_gradient_is_the_sum_over_the_batch():
    bond = jxr.ZeroBond(5)
    assert VASICEKS.r0.shape == ()
    shared = jax.jit(jax.grad(lambda model: jxr.price(model, bond).sum()))(VASICEKS)
    each = jax.jit(jax.vmap(jax.grad(jxr.price), (0, None)))(VASICEKS.broadcast(), bond)
    assert (shared.r0.shape, each.r0.shape) == ((), (3,))
    assert_close(shared.r0, each.r0.sum(), rtol=1e-14)
    assert_close(shared.speed, each.speed, rtol=1e-14)


def _swaption(end):
    return jxr.Swaption(jxr.Swap.regular(start=1, end=end, fixed_rate=0.04), jxr.European(1))


def _bond_call(maturity):
    bond = jxr.Bond.fixed_rate(maturity=maturity, coupon=0.04, frequency=1)
    return jxr.BondOption(bond, jxr.European(1.5), strike=1)


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(_bond_call, marks=pytest.mark.slow),
        lambda end: jxr.Floater.regular(end=end, spread=0.01, frequency=1),
        lambda end: jxr.Cap.regular(end=end, strike=0.03, frequency=1),
        pytest.param(_swaption, marks=pytest.mark.slow),
    ],
    ids=["BondOption", "Floater", "Cap", "Swaption"],
)
@pytest.mark.slow
def test_the_padding_that_stack_adds_is_worth_nothing(make):
    short, model = make(3), MODELS["HoLee"]
    assert_close(
        jxr.price(model, jxr.stack([short, make(6)]))[0], jxr.price(model, short), atol=1e-15
    )


def test_curves_and_steps_of_different_lengths_stack():
    short = jxr.HoLee(
        curve=jxr.Curve.from_zero_rates([1, 3], [0.02, 0.03]),
        sigma=jxr.Piecewise([1], [0.01, 0.02]),
    )
    long = jxr.HoLee(curve=curve(), sigma=jxr.Piecewise([1, 2, 3], [0.01, 0.02, 0.03, 0.04]))
    later = {"maturity": 12.0, "t": 6.0, "state": 0.03}
    stacked = jxr.discount(jxr.stack([short, long]), **later)
    assert_close(stacked[0], jxr.discount(short, **later), rtol=1e-14)


class OnlyDLPack:
    def __init__(self, array):
        self.__dlpack__, self.__dlpack_device__ = array.__dlpack__, array.__dlpack_device__


@pytest.mark.parametrize(
    "given",
    [
        [1, 2],
        (1.0, 2),
        range(1, 3),
        [np.float64(1), jnp.asarray(2.0)],
        np.array([1, 2], np.int8),
        np.array([2.0, 0, 1])[::-2],
        jnp.array([1, 2]),
        pd.Series([1, 2], index=["a", "b"]),
        pd.Series([1, 2], dtype="Int64"),
        pd.Index([1.0, 2.0]),
        pd.array([1.0, 2.0], dtype="Float64"),
        OnlyDLPack(np.array([1.0, 2.0])),
    ],
    ids=lambda given: type(given).__name__,
)
def test_any_kind_of_array_becomes_a_strongly_typed_float_leaf(given):
    leaf = jxr.ZeroBond(given).maturity
    assert isinstance(leaf, jax.Array)
    assert (leaf.dtype, leaf.weak_type, leaf.tolist()) == (np.float64, False, [1, 2])
    assert_close(jxr.discount(jxr.Curve.flat(0.05), given), np.exp([-0.05, -0.1]), rtol=1e-15)


@pytest.mark.parametrize(
    "given",
    [
        pd.Series([0.01, pd.NA, 0.03], dtype="Float64"),
        pd.Series([0.01, pd.NA, 0.03], dtype=object),
        pd.array([0.01, None, 0.03], dtype="Float64"),
        pd.DataFrame([[0.01, None, 0.03]]).astype("Float64"),
        np.ma.array([0.01, 9, 0.03], mask=[0, 1, 0]),
    ],
    ids=lambda given: type(given).__name__,
)
def test_a_missing_value_of_any_kind_is_a_missing_quote(given):
    rates = np.ravel(jxr.Curve.from_zero_rates([1, 2, 3], given).rates)
    assert np.array_equal(rates, [0.01, np.nan, 0.03], equal_nan=True)


@pytest.mark.parametrize("name", VALUES)
def test_every_value_is_a_frozen_pytree_of_strong_floats_that_prints_its_numbers(name):
    value = VALUES[name]
    leaves = jax.tree.leaves(value)
    assert {(leaf.dtype.name, leaf.weak_type) for leaf in leaves} == {("float64", False)}
    assert repr(value).startswith(f"{type(value).__name__}(")
    assert f"{float(np.ravel(leaves[0])[0]):.6g}" in repr(value)
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(value, dataclasses.fields(value)[0].name, 0.0)


def test_a_value_keeps_its_numbers_when_the_callers_array_changes():
    maturities = np.ones(64)
    bonds = jxr.ZeroBond(maturities)
    maturities[:] = 2
    assert_close(bonds.maturity, 1)


def test_a_large_batch_prints_briefly():
    assert len(repr(jxr.ZeroBond(np.linspace(1, 30, 10_000)))) < 200


def test_a_valuation_makes_a_table_with_a_row_for_each_member():
    result = jxr.valuation(VASICEKS[:, None], jxr.ZeroBond(MATURITIES))
    table = result.to_pandas()
    assert list(table.columns) == ["price", "error"]
    assert table.loc[(2, 1), "price"] == result.price[2, 1]


def test_new_values_of_any_kind_compile_nothing_new(caplog):
    def run(number, end):
        built = jxr.Curve.from_zero_rates([1, end], [0.01, number / 100])
        model = jxr.HoLee(curve=built, sigma=number / 100)
        jxr.price(model, jxr.Swap.regular(start=end - 3, end=end, fixed_rate=number / 50))
        jxr.zero_rate(model, end, t=number, state=number / 100)

    def compilations(*arguments):
        caplog.clear()
        with jax.log_compiles():
            run(*arguments)
        return [message for message in caplog.messages if "ompil" in message]

    assert compilations(1.0, 5.0)
    assert not compilations(2, 7)
    assert not compilations(np.float64(0), np.int64(9))
