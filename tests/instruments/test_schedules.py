"""How regular contracts lay out their dates."""

import numpy as np
import pytest

import jaxrates as jxr
from tests.support import assert_close


def test_coupons_count_back_from_maturity_and_the_first_is_paid_in_full():
    bond = jxr.Bond.fixed_rate(maturity=1.1, coupon=0.08, frequency=2)
    assert_close(bond.times, [0.1, 0.6, 1.1], atol=1e-15)
    assert_close(bond.amounts, [0.04, 0.04, 1.04], atol=1e-15)
    assert_close(jxr.accrued_interest(bond), 0.08 * 0.4, atol=1e-15)


@pytest.mark.parametrize("maturity", [2, 2 + 1e-9, 2 - 1e-9, 0.1 * 20, np.float32(2)])
def test_rounding_in_a_maturity_adds_no_coupon(maturity):
    assert jxr.Bond.fixed_rate(maturity=maturity, coupon=0.05, frequency=12).times.shape == (24,)


@pytest.mark.parametrize(
    ("kind", "terms"),
    [
        (jxr.Swap, {"fixed_rate": 0.03}),
        (jxr.Floater, {}),
        (jxr.Cap, {"strike": 0.03}),
        (jxr.Floor, {"strike": 0.03}),
    ],
)
def test_a_short_period_comes_first(kind, terms):
    contract = kind.regular(start=0.8, end=2, frequency=2, **terms)
    assert_close(contract.times, [0.8, 1, 1.5, 2], atol=1e-15)


def test_arrays_of_dates_give_a_padded_batch_with_the_same_flows():
    bonds = jxr.Bond.fixed_rate(maturity=[[1], [3]], coupon=0.04, frequency=[1, 2, 4])
    assert bonds.batch_shape == (2, 3)
    assert_close(bonds.amounts.sum(axis=-1), [[1.04], [1.12]], atol=1e-15)
    assert_close(bonds.times[..., -1], [[1], [3]])


def test_sides_are_kept_as_plus_and_minus_one():
    swaps = jxr.Swap.regular(end=2, fixed_rate=0.03, payer=[True, False])
    options = jxr.BondOption(jxr.ZeroBond(2), jxr.European(1), strike=1, call=[False, True])
    assert_close([swaps.payer, options.call], [[1, -1], [-1, 1]])
