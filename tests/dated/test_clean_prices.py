"""A resolved bond keeps its day count and its settlement date, wherever a price is clean."""

import warnings

import jax
import numpy as np
import pytest
import QuantLib as ql

import jaxrates as jxr
from tests.references import dated
from tests.references.dated import DAY, DAY_COUNTS, TODAY, date
from tests.support import assert_close, difference, run_once

FLAT = jxr.Curve.flat(0.04)
MODEL = jxr.HullWhite(curve=dated.curve(), speed=0.05, sigma=0.01)
# Its February coupon of 2025 is due on a Saturday, and is paid two days late.
LEG = jxr.Leg("2020-08-01", "2025-08-01", roll="following", adjust_accrual=False)


def random_bonds(count, seed, **terms):
    rng, bonds = np.random.default_rng(seed), []
    for _ in range(count):
        choices = {
            "day_count": [*DAY_COUNTS, "30E+/360"],
            "stub": ["short_first", "short_last", "long_first", "long_last"],
        }
        chosen = {name: str(rng.choice(each)) for name, each in choices.items()} | terms
        leg = jxr.Leg(**dated.random_terms(rng, latest=100, longest=4, **chosen))
        bonds.append(jxr.DatedBond(leg, rng.uniform(0, 0.09), settlement_days=int(rng.integers(4))))
    return bonds


def resolved(bonds):
    return jxr.stack(bond.resolve(TODAY) for bond in bonds)


@pytest.mark.parametrize(("today", "lag"), [("2025-03-03", 0), ("2025-03-06", 2)])
def test_a_bonds_own_clean_price_has_no_spread(today, lag):
    bond = jxr.DatedBond(LEG, 0.08, settlement_days=lag)
    clean = bond.clean_price(FLAT, today)
    spread = jxr.option_adjusted_spread(FLAT, bond.resolve(today), clean, clean=True)
    assert_close(spread, 0, atol=1e-12)


def test_interest_accrues_from_the_coupons_date_and_not_from_its_payment():
    bond = jxr.DatedBond(LEG, 0.08).resolve("2025-03-03")
    assert_close(jxr.accrued_interest(bond), 0.08 * 32 / 360, atol=1e-15)


def test_a_resolved_bond_accrues_as_the_dated_one_on_every_day():
    """`DatedBond.accrued` is held to QuantLib's in test_conventions.py."""
    bonds, days = random_bonds(200, 0), np.arange(5 * 365)
    expected = [bond.coupon * bond.leg.accrued(TODAY + days * DAY) for bond in bonds]
    actual = jxr.accrued_interest(resolved(bonds)[:, None], days / 365)
    assert_close(actual, expected, atol=1e-14, cases=bonds)


@pytest.mark.parametrize("year", [1902, 1999, 2099, 2193])
def test_accrual_knows_the_leap_years_of_every_century(year):
    today, days = np.datetime64(f"{year}-01-31"), np.arange(4 * 365)
    legs = [jxr.Leg(today, f"{year + 4}-08-31", day_count=each) for each in DAY_COUNTS]
    bonds = jxr.stack(jxr.DatedBond(leg, 0.05).resolve(today) for leg in legs)
    expected = [0.05 * leg.accrued(today + days * DAY) for leg in legs]
    assert_close(jxr.accrued_interest(bonds[:, None], days / 365), expected, atol=1e-14)


def test_spreads_from_clean_prices_are_quantlibs():
    """Some of these settle after a coupon, and some before they start to accrue."""
    bonds = random_bonds(60, 1, day_count="30/360", stub="short_first")
    bonds.append(jxr.DatedBond(jxr.Leg("2020-05-16", "2027-05-16"), 0.05, settlement_days=3))
    curve, spread = dated.their_curve().currentLink(), 0.013
    terms = curve, spread, ql.Actual365Fixed(), ql.Continuous, ql.NoFrequency
    clean = [ql.BondFunctions.cleanPrice(dated.their_bond(bond), *terms) / 100 for bond in bonds]
    found = jxr.option_adjusted_spread(dated.curve(), resolved(bonds), clean, clean=True)
    assert_close(found, spread, atol=1e-11, cases=bonds)


def test_a_clean_strike_adds_the_day_counts_interest():
    """A call less a put is the forward, and QuantLib gives the interest."""
    bond, expiry = jxr.DatedBond(LEG, 0.08), TODAY + 289 * DAY  # the last day of February
    options = jxr.BondOption(bond.resolve(TODAY), jxr.European(289 / 365), 1.01, call=[1, -1])
    call, put = jxr.price(MODEL, options)
    paid = 1.01 + dated.their_bond(bond).accruedAmount(date(expiry)) / 100
    discounts = jxr.discount(MODEL, np.array([289, 443]) / 365)
    assert_close(call - put, np.array([-paid, 1.04]) @ discounts, atol=1e-13)


def test_dated_and_undated_bonds_stack():
    bonds = [jxr.Bond.fixed_rate(maturity=1.25, coupon=0.06), jxr.DatedBond(LEG, 0.08)]
    bonds[1] = bonds[1].resolve("2025-03-03")
    both = jxr.stack(jxr.CallableBond(bond, jxr.European(0.3)) for bond in bonds)
    assert_close(jxr.accrued_interest(both), [0.015, 0.08 * 32 / 360], atol=1e-15)


@pytest.mark.filterwarnings("ignore:jaxrates is running in float32")
def test_accrual_works_in_float32_and_has_a_slope():
    bond, times = jxr.DatedBond(LEG, 0.08), np.array([0, 16, 107, 289]) / 365
    expected = 0.08 * LEG.accrued(TODAY + (365 * times).round().astype(int) * DAY)
    with jax.enable_x64(False):
        single = jxr.accrued_interest(bond.resolve(TODAY), times)
    assert single.dtype == np.float32
    assert_close(single, expected, atol=1e-7)
    slope = run_once(jax.grad(jxr.accrued_interest, 1), bond.resolve(TODAY), 10.5 / 365)
    assert_close(slope, 0.08 * 365 / 360, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("american", [False, True])
def test_a_callable_bonds_own_clean_price_has_no_spread(american):
    leg = jxr.Leg("2021-02-01", "2029-02-01", roll="following", adjust_accrual=False)
    bond = jxr.DatedBond(leg, 0.05, settlement_days=2)
    note = jxr.DatedCallableBond(bond, bond.coupon_dates("2025-01-01"), american=american)
    clean = note.clean_price(MODEL, TODAY)

    def spread(move):
        return jxr.option_adjusted_spread(MODEL, note.resolve(TODAY), clean + move, clean=True)

    assert_close(spread(0.0), 0, atol=1e-10)
    if not american:
        assert_close(jax.grad(spread)(0.0), difference(spread, 1e-4), rtol=1e-6)


@pytest.mark.slow
def test_a_call_on_a_resolved_bond_is_the_dated_callable_bond():
    bond, days = jxr.DatedBond(LEG, 0.05), np.array([107, 289])
    ours = jxr.CallableBond(bond.resolve(TODAY), jxr.Bermudan(days / 365))
    theirs = jxr.DatedCallableBond(bond, TODAY + days * DAY).resolve(TODAY)
    assert_close(jxr.price(MODEL, ours), jxr.price(MODEL, theirs), atol=1e-12)


@pytest.mark.slow
def test_an_american_call_is_a_call_on_every_day():
    """A date pays the leg's own accrued interest. Accruing evenly in time is 2 bp out."""
    leg = jxr.Leg("2023-02-01", "2029-02-01", roll="unadjusted")
    days = np.arange("2025-02-20", "2029-01-01", dtype="datetime64[D]")
    bond = jxr.DatedBond(leg, 0.05)
    window = jxr.DatedCallableBond(bond, days[[0, -1]], american=True).resolve(TODAY)
    daily = jxr.DatedCallableBond(bond, days).resolve(TODAY)
    assert_close(jxr.price(MODEL, window), jxr.price(MODEL, daily, jxr.Quadrature(512)), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 1e-5)])
def test_accrual_by_a_day_count_maps_and_has_two_derivatives_in_either_mode(dtype, tolerance):
    """Under 30/360 each of these days earns 1/360 of the yearly coupon, at an even rate."""
    leg = jxr.Leg("2024-01-15", "2027-01-15", frequency=2, day_count="30/360")
    bond = jxr.DatedBond(leg, 0.072).resolve("2024-03-01")
    bond = jax.tree.map(lambda leaf: leaf.astype(dtype), bond)
    days = np.array([3.5, 10.25, 20.75])

    def squared(t):
        return jxr.accrued_interest(bond, t) ** 2

    def figures(t):
        return squared(t), jax.grad(squared)(t), jax.jacfwd(squared)(t), jax.hessian(squared)(t)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "jaxrates is running in float32")
        found = jax.jit(jax.vmap(figures))((days / 365).astype(dtype))
    accrued, rate = 0.072 * (46 + days) / 360, 0.072 * 365 / 360
    expected = accrued**2, 2 * accrued * rate, 2 * accrued * rate, 2 * rate**2
    for each, wanted in zip(found, expected, strict=True):
        assert each.dtype == dtype
        assert_close(each, wanted, rtol=tolerance)
