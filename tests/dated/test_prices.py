"""Prices of dated trades, against QuantLib on seeded random terms."""

import dataclasses

import jax
import numpy as np
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose

import jaxrates as jxr
from tests.catalogue import SOURCES
from tests.references import dated
from tests.references.dated import DAY, FIXINGS, RATES, TODAY, date

SPEED, SIGMA = 0.05, 0.011
CURVE, PROJECTION = dated.curve(), dated.curve(RATES + np.array([2, 3, 3, 4, 2]) * 1e-3)
MODEL = jxr.HullWhite(curve=CURVE, speed=SPEED, sigma=SIGMA)


def priced(trade, engine):
    trade.setPricingEngine(engine)
    return trade


def test_bonds():
    rng, handle = np.random.default_rng(0), dated.their_curve()
    bonds = [
        jxr.DatedBond(jxr.Leg(**dated.random_terms(rng)), rng.uniform(0, 0.08), settlement_days=2)
        for _ in range(200)
    ]
    theirs = [priced(dated.their_bond(b), ql.DiscountingBondEngine(handle)) for b in bonds]
    ours = jxr.price(CURVE, jxr.stack([bond.resolve(TODAY) for bond in bonds]))
    assert_allclose(ours, [bond.NPV() for bond in theirs], rtol=0, atol=1e-13)
    for bond, their in zip(bonds[:2], theirs, strict=False):
        assert 100 * bond.clean_price(CURVE, TODAY) == pytest.approx(their.cleanPrice(), abs=1e-10)


def test_a_coupon_before_settlement_stays_with_the_seller():
    bond = jxr.DatedBond(jxr.Leg("2020-05-16", "2027-05-16"), 0.05, settlement_days=3)
    theirs = priced(dated.their_bond(bond), ql.DiscountingBondEngine(dated.their_curve()))
    assert 100 * bond.clean_price(CURVE, TODAY) == pytest.approx(theirs.cleanPrice(), abs=1e-10)


@pytest.mark.parametrize("projection", [None, PROJECTION], ids=["one curve", "two curves"])
@pytest.mark.slow
def test_swaps_new_and_seasoned(projection):
    rng, handle = np.random.default_rng(1), dated.their_curve()
    projected = handle if projection is None else dated.their_curve(np.array(projection.rates))
    swaps = [dated.random_swap(rng) for _ in range(100)]
    engine = ql.DiscountingSwapEngine(handle)
    expected = [priced(dated.their_swap(swap, projected), engine).NPV() for swap in swaps]
    resolved = [swap.resolve(TODAY, fixings=FIXINGS, projection=projection) for swap in swaps]
    assert_allclose(jxr.price(CURVE, jxr.stack(resolved)), expected, rtol=0, atol=1e-13)


def their_cap(kind, leg, strike, fixing_days, handle):
    schedule, day_count = dated.their_coupons(leg)
    index = dated.their_index(leg, fixing_days, handle)
    coupons = ql.IborLeg([1.0], schedule, index, day_count, dated.ROLLS[leg.roll])
    return (ql.Cap if kind is jxr.DatedCap else ql.Floor)(coupons, [strike])


@pytest.mark.parametrize("kind", [jxr.DatedCap, jxr.DatedFloor])
@pytest.mark.slow
def test_caps_and_floors(kind):
    """QuantLib's Hull-White engine lets a rate move until its period starts, so none is set early
    there. Its Bachelier engine does use the fixing dates."""
    rng, handle = np.random.default_rng(2), dated.their_curve()
    floating = {"adjust_accrual": True, "roll": "modified_following", "day_count": "ACT/360"}
    legs = [jxr.Leg(**dated.random_terms(rng, **floating)) for _ in range(30)]
    strikes = rng.uniform(0.03, 0.05, len(legs))

    def both(fixing_days, engine):
        terms = list(zip(legs, strikes, strict=True))
        ours = [
            kind(*each, fixing_days=fixing_days).resolve(TODAY, fixings=FIXINGS) for each in terms
        ]
        theirs = [
            priced(their_cap(kind, *each, fixing_days, handle), engine).NPV() for each in terms
        ]
        return jxr.stack(ours), np.array(theirs)

    ours, theirs = both(0, ql.AnalyticCapFloorEngine(ql.HullWhite(handle, SPEED, SIGMA), handle))
    assert_allclose(jxr.price(MODEL, ours), theirs, rtol=0, atol=1e-11)
    ours, theirs = both(2, ql.BachelierCapFloorEngine(handle, ql.makeQuoteHandle(0.01)))
    assert_allclose(jxr.implied_volatility(CURVE, ours, theirs, kind="normal"), 0.01, atol=1e-9)


def their_swaption(swaption, handle):
    dates = [date(day) for day in swaption.dates]
    european = swaption.exercise == "european"
    exercise = ql.EuropeanExercise(dates[0]) if european else ql.BermudanExercise(dates)
    return ql.Swaption(dated.their_swap(swaption.swap, handle), exercise)


@pytest.mark.slow
@pytest.mark.parametrize("exercise", ["european", "bermudan"])
def test_swaptions(exercise):
    rng, handle = np.random.default_rng(3), dated.their_curve()
    terms = {"earliest": 100, "longest": 6, "stub": "short_first"}
    swaps = [dated.random_swap(rng, (1, rng.choice([1, 2, 4])), **terms) for _ in range(6)]
    swaptions = [jxr.DatedSwaption(swap, exercise, notice_days=3) for swap in swaps]
    engine = ql.FdHullWhiteSwaptionEngine(ql.HullWhite(handle, SPEED, SIGMA), 400, 400, 2)
    expected = [priced(their_swaption(each, handle), engine).NPV() for each in swaptions]
    ours = jxr.price(MODEL, jxr.stack([each.resolve(TODAY) for each in swaptions]))
    assert_allclose(ours, expected, atol=2e-6 if exercise == "european" else 1e-5)


@pytest.mark.slow
def test_callable_bonds():
    rng, handle = np.random.default_rng(4), dated.their_curve()
    engine = ql.TreeCallableFixedRateBondEngine(ql.HullWhite(handle, SPEED, SIGMA), 2000)
    ours, expected = [], []
    for _ in range(6):
        leg = jxr.Leg(
            **dated.random_terms(
                rng, -900, 0, 8, frequency=2, adjust_accrual=True, roll="following"
            )
        )
        bond = jxr.DatedBond(leg, rng.uniform(0.035, 0.055))
        dates, strike = bond.coupon_dates(TODAY + 300 * DAY), rng.uniform(1, 1.02)
        ours.append(jxr.DatedCallableBond(bond, dates, strike).resolve(TODAY))
        calls = ql.CallabilitySchedule()
        for day in dates:
            clean = ql.BondPrice(100 * strike, ql.BondPrice.Clean)
            calls.append(ql.Callability(clean, ql.Callability.Call, date(day)))
        schedule, day_count = dated.their_coupons(leg)
        terms = ([float(bond.coupon)], day_count, ql.Following, 100.0, schedule[0], calls)
        expected.append(priced(ql.CallableFixedRateBond(0, 100.0, schedule, *terms), engine).NPV())
    # QuantLib's tree is itself about 0.1 bp out, and takes minutes a bond to do better.
    assert_allclose(jxr.price(MODEL, jxr.stack(ours)), np.array(expected) / 100, atol=2e-5)


@pytest.mark.slow
def test_a_call_between_coupons_pays_the_day_counts_accrued_interest():
    """The coupon is so high that the call is certain."""
    bond = jxr.DatedBond(jxr.Leg("2024-03-15", "2029-03-15"), 0.5)
    note = jxr.DatedCallableBond(bond, ["2024-07-31"], 1.01).resolve(TODAY)
    paid = (1.01 + 0.5 * 136 / 360) * jxr.discount(CURVE, 77 / 365)
    assert float(jxr.price(MODEL, note)) == pytest.approx(float(paid), abs=1e-9)


def mixed_swap(**terms):
    dates = {"start": "2025-02-17", "end": "2029-02-17", "calendar": "TARGET"}
    floating = jxr.Leg(**dates, frequency=4, day_count="ACT/360")
    return jxr.DatedSwap(jxr.Leg(**dates, frequency=1), floating, 0.04, spread=0.001, **terms)


@pytest.mark.slow
@pytest.mark.parametrize("exercise", ["european", "bermudan", "american"])
def test_engines_agree_on_legs_of_different_frequencies(exercise):
    swaption = jxr.DatedSwaption(mixed_swap(), exercise).resolve(TODAY, projection=PROJECTION)
    expected = float(jxr.price(MODEL, swaption))
    for engine in (jxr.TrinomialTree(steps=400), jxr.FiniteDifference()):
        assert jxr.price(MODEL, swaption, engine) == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
def test_parity_holds_where_bonds_are_rolled_back():
    model = jxr.BlackKarasinski(curve=CURVE, speed=0.05, sigma=0.25)
    swap = mixed_swap(payer=np.array([True, False]))
    payer, receiver = jxr.price(model, jxr.DatedSwaption(swap).resolve(TODAY))
    assert abs(payer - receiver - jxr.price(CURVE, swap.resolve(TODAY))[0]) < 2e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        jxr.BlackKarasinski(curve=CURVE, speed=0.05, sigma=0.25),
        jxr.CIR(r0=0.04, speed=0.3, level=0.04, sigma=0.06),
        jxr.G2(curve=CURVE, speed1=0.5, sigma1=0.008, speed2=0.05, sigma2=0.01, rho=-0.6),
        SOURCES["ChenScott"].value,
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_seasoned_cap_less_its_floor_is_the_swap(model):
    leg = jxr.Leg("2023-11-16", "2026-11-16", day_count="ACT/360")
    trades = jxr.DatedCap(leg, 0.03), jxr.DatedFloor(leg, 0.03), jxr.DatedSwap(leg, leg, 0.03)
    cap, floor, swap = (jxr.price(model, each.resolve(TODAY, fixings=FIXINGS)) for each in trades)
    assert abs(cap - floor - swap) < 3e-6


@pytest.mark.slow
def test_rates_may_be_traced():
    def value(rate):
        swap = mixed_swap()
        return jxr.price(CURVE, jxr.DatedSwap(swap.fixed, swap.floating, rate).resolve(TODAY))

    theirs = dated.their_swap(mixed_swap(), dated.their_curve())
    theirs = priced(theirs, ql.DiscountingSwapEngine(dated.their_curve()))
    assert jax.jit(jax.grad(value))(0.04) == pytest.approx(1e4 * theirs.fixedLegBPS(), abs=1e-11)


@pytest.mark.slow
def test_a_dated_bermudans_basket_is_at_the_money_on_each_date():
    swaption = jxr.DatedSwaption(mixed_swap(), "bermudan")
    basket = jxr.coterminal_swaptions(CURVE, swaption.resolve(TODAY))
    fixed, floating = swaption.swap.fixed, swaption.swap.floating
    left = [dataclasses.replace(leg, start=fixed.dates[:-1]) for leg in (fixed, floating)]
    swaps = jxr.DatedSwap(*left, basket.swap.fixed_rate, spread=0.001).resolve(TODAY)
    assert_allclose(jxr.price(CURVE, swaps), np.zeros(4), atol=1e-14)


@pytest.mark.slow
def test_a_seasoned_swaps_exposure_has_its_remaining_coupons():
    """The fixed rate is so low that nothing is ever owed the other way."""
    fixed, floating = (jxr.Leg("2024-01-15", "2027-01-15", frequency=n) for n in (1, 4))
    swap, days = jxr.DatedSwap(fixed, floating, -0.5), np.array([30, 300, 500])
    engine = jxr.MonteCarlo(jax.random.key(0), 2**14)
    found = jxr.exposure(MODEL, [swap.resolve(TODAY, fixings=FIXINGS)], days / 365, engine)
    handle = dated.their_curve()
    legs = dated.their_swap(swap, handle)
    expected = [
        sum(
            sign * flow.amount() * handle.discount(flow.date())
            for sign, leg in ((-1, legs.fixedLeg()), (1, legs.floatingLeg()))
            for flow in leg
            if flow.date() > date(TODAY + day * DAY)
        )
        for day in days
    ]
    assert_allclose(found.discounted, expected, atol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:jaxrates is running in float32")
def test_dated_trades_keep_four_digits_in_float32():
    def key_rates():
        leg = jxr.Leg("2023-11-16", "2029-11-16", day_count="ACT/360")
        trades = jxr.DatedCap(leg, 0.04), jxr.DatedSwaption(mixed_swap(), "bermudan")
        book = jxr.Book(each.resolve(TODAY, fixings=FIXINGS) for each in trades)
        model = jxr.HullWhite(curve=dated.curve(), speed=SPEED, sigma=SIGMA)
        return jxr.book_risk(model, book, order=1).key_rates

    with jax.enable_x64(False):
        single = key_rates()
    assert single.dtype == np.float32
    assert_allclose(single, key_rates(), atol=2e-4)


def test_a_missing_fixing_is_named():
    leg = jxr.Leg("2024-01-15", "2026-01-15")
    with pytest.raises(ValueError, match="set on 2024-01-11 is needed"):
        jxr.DatedSwap(leg, leg, 0.03).resolve(TODAY)


def test_a_trade_that_is_over_is_named():
    with pytest.raises(ValueError, match="It ended on 2024-01-15, and today is 2024-05-15"):
        jxr.DatedBond(jxr.Leg("2020-01-15", "2024-01-15"), 0.03).resolve(TODAY)


@pytest.mark.slow
def test_certain_redemptions_pay_their_own_dates_price():
    """The coupons are so high or low that the first right left is sure to be used."""
    leg, dates = jxr.Leg("2023-03-15", "2029-03-15"), ["2024-03-15", "2024-07-31", "2025-03-17"]
    steps = {"call_price": [1.03, 1.02, 1.01], "stepped": True}
    called = jxr.DatedCallableBond(jxr.DatedBond(leg, 0.5), dates, **steps)
    put = jxr.DatedCallableBond(jxr.DatedBond(leg, -0.5), puts=dates, put_price=0.98)
    paid = np.array([1.02, 0.98]) + np.array([0.5, -0.5]) * 136 / 360
    ours = [jxr.price(MODEL, each.resolve(TODAY)) for each in (called, put)]
    assert_allclose(ours, paid * jxr.discount(CURVE, 77 / 365), atol=1e-8)


@pytest.mark.slow
def test_an_american_call_that_is_certain_is_made_as_it_opens():
    bond = jxr.DatedBond(jxr.Leg("2023-03-15", "2029-03-15"), 0.5)
    note = jxr.DatedCallableBond(bond, ["2024-09-16", "2026-03-16"], 1.01, american=True)
    paid = (1.01 + 0.5 * 181 / 360) * jxr.discount(CURVE, 124 / 365)
    assert_allclose(jxr.price(MODEL, note.resolve(TODAY)), paid, atol=1e-5)
