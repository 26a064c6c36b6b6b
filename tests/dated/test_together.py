"""Dated contracts of unlike conventions, in one batch and in one netting set."""

import dataclasses

import jax
import numpy as np
import pytest
import QuantLib as ql

import jaxrates as jxr
from tests.references import dated
from tests.references.dated import FIXINGS, TODAY, date
from tests.support import assert_close

CURVE = dated.curve()
MODEL = jxr.HullWhite(curve=CURVE, speed=0.05, sigma=0.011)
YEARLY, QUARTERLY, LAGGED = (
    jxr.Leg("2024-03-20", "3Y", frequency=count, day_count="ACT/360", calendar="SOFR", **more)
    for count, more in ((1, {}), (4, {}), (4, {"payment_lag": 2}))
)
AMORTISING = jxr.DatedPiecewise(["2025-03-20", "2026-03-20"], [1, 0.7, 0.4])
SOFR_SWAP = jxr.DatedSwap(YEARLY, LAGGED, 0.04, index="SOFR")
BASIS_SWAP = jxr.DatedBasisSwap(LAGGED, YEARLY, 0.001, index="SOFR", other_index="EFFR")


def resolved(trade, fixings=FIXINGS):
    return trade.resolve(TODAY, fixings=fixings)


def assert_same(one, other):
    jax.tree.map(np.testing.assert_array_equal, one, other)


def unlike_swaps():
    """Swaps in their forms from the simplest to the most general."""
    steps = jxr.Piecewise([1.0], [0.03, 0.05])
    return [
        jxr.Swap.regular(start=0.5, end=3, fixed_rate=0.04, payer=False),
        jxr.Swap([0, 1, 2, 3], steps, spread=0.002, notional=jxr.Piecewise([2.0], [1, 0.5])),
        resolved(jxr.DatedSwap(YEARLY, QUARTERLY, 0.04, spread=0.001, notional=2)),
        resolved(jxr.DatedSwap(YEARLY, QUARTERLY, 0.04, notional=AMORTISING)),
        resolved(SOFR_SWAP),
        resolved(BASIS_SWAP, {"SOFR": FIXINGS, "EFFR": FIXINGS}),
    ]


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 3, 5, 6])
def test_unlike_swaps_stack(count):
    swaps = unlike_swaps()[:count]
    for function in jxr.price, jxr.swap_rate:
        alone = [function(CURVE, swap) for swap in swaps]
        assert_close(function(CURVE, jxr.stack(swaps)), alone, atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("option", [jxr.Swaption, jxr.CancellableSwap])
def test_options_on_unlike_swaps_stack(option):
    options = [option(swap, jxr.Bermudan([0.4, 1.4])) for swap in unlike_swaps()]
    alone = [jxr.price(MODEL, each) for each in options]
    assert_close(jxr.price(MODEL, jxr.stack(options)), alone, atol=1e-9)


def test_a_constant_stacks_with_a_piecewise():
    sigmas = 0.01, jxr.Piecewise([1, 3], [0.008, 0.009, 0.007])
    batch = jxr.stack(jxr.HoLee(curve=CURVE, sigma=sigma) for sigma in sigmas)
    assert_close(batch.sigma.values, [[0.01] * 3, [0.008, 0.009, 0.007]], atol=0)
    assert np.all(np.diff(batch.sigma.times) > 0)


@pytest.mark.parametrize("today", ["2025-04-17", "2025-04-18", "2025-04-19", "2025-04-21"])
def test_a_standard_euribor_swap_on_a_holiday_needs_no_fixing(today):
    with ql.SavedSettings():
        index = ql.Euribor6M(dated.their_curve())
        ql.Settings.instance().evaluationDate = date(np.datetime64(today))
        start = ql.MakeVanillaSwap(ql.Period("2Y"), index, 0.03, ql.Period("0D")).startDate()
    swap = jxr.DatedSwap.standard("EURIBOR6M", today, "2Y", 0.03)
    assert date(swap.fixed.start) == start
    assert np.isnan(swap.resolve(today).fixings).all()


@pytest.mark.parametrize(
    "trade",
    [
        SOFR_SWAP,
        jxr.DatedCancellableSwap(SOFR_SWAP),
        jxr.DatedFloater(LAGGED, index="SOFR"),
        jxr.DatedCap(LAGGED, 0.04, index="SOFR"),
        jxr.DatedFuture("2024-03-20", "2024-12-18", "SOFR"),
    ],
    ids=lambda trade: type(trade).__name__,
)
def test_a_trade_finds_its_own_index_among_the_fixings(trade):
    assert_same(resolved(trade, {"ESTR": 0.01, "sofr": FIXINGS}), resolved(trade))
    with pytest.raises(ValueError, match=r"SOFR rate of .* is needed"):
        resolved(trade, {"ESTR": FIXINGS})


def test_a_pandas_table_has_a_column_for_each_index():
    pd = pytest.importorskip("pandas")
    sofr = pd.Series(list(FIXINGS.values()), pd.to_datetime(list(FIXINGS)))
    table = pd.DataFrame({"SOFR": sofr, "EFFR": sofr + 0.001})
    apart = BASIS_SWAP.resolve(TODAY, fixings=sofr, other_fixings=sofr + 0.001)
    assert_same(resolved(BASIS_SWAP, table), apart)


def test_one_history_serves_both_legs_only_if_they_share_its_index():
    average = jxr.Overnight("SOFR", averaging="simple")
    trade = jxr.DatedBasisSwap(LAGGED, YEARLY, index="SOFR", other_index=average)
    assert_same(resolved(trade), trade.resolve(TODAY, fixings=FIXINGS, other_fixings=FIXINGS))
    with pytest.raises(ValueError, match="EFFR rate of 2024-03-20 is needed"):
        resolved(BASIS_SWAP)


def test_two_rates_for_one_day_are_refused():
    with pytest.raises(ValueError, match=r"two rates for 2024-04-09: .*0\.09"):
        resolved(SOFR_SWAP, FIXINGS | {"2024-04-09": 0.09})


def test_one_fixing_in_percent_is_warned_of():
    with pytest.warns(UserWarning, match="decimals, not percent"):
        resolved(SOFR_SWAP, 4.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "trade",
    [
        jxr.DatedFloater(QUARTERLY, 0.002, cap=0.045, floor=0.035, notional=AMORTISING),
        jxr.DatedSwap(YEARLY, YEARLY, 0.01, index=jxr.Overnight("SOFR", averaging="simple")),
    ],
    ids=["collared floater", "averaged swap"],
)
def test_discounted_exposure_is_the_price_until_the_first_payment(trade):
    note, engine = resolved(trade), jxr.MonteCarlo(jax.random.key(0), 4096)
    profile = jxr.exposure(MODEL, [note], [0, 0.5 * note.times[1]], engine)
    assert_close(profile.discounted[0], jxr.price(MODEL, note), atol=1e-12)
    assert_close(profile.discounted[1], jxr.price(MODEL, note), atol=1e-5)


@pytest.mark.slow
def test_exposure_follows_a_cap_on_a_floaters_compounded_rate():
    note = jxr.Floater.regular(end=2, cap=0.04, compounded=True)
    times = [0, 0.5 * note.times[1]]
    profile = jxr.exposure(MODEL, [note], times, jxr.MonteCarlo(jax.random.key(0), 4096))
    assert_close(profile.discounted, jxr.price(MODEL, note), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("index", [None, "SOFR"])
def test_a_zero_coupon_payer_less_a_receiver_is_the_swap(index):
    fixed = jxr.Leg("2025-06-16", ["8Y", "5Y"], frequency=2, day_count="30/360", calendar="SOFR")
    sides = np.array([[True], [False]])
    for frequency in 0, 1, 4:
        floating = dataclasses.replace(fixed, frequency=frequency, day_count="ACT/360")
        terms = {"index": index, "spread": 0.005, "notional": 2, "zero_coupon": True}
        swap = jxr.DatedSwap(fixed, floating, 0.045, payer=sides, **terms)
        payer, receiver = jxr.price(MODEL, jxr.DatedSwaption(swap).resolve(TODAY))
        assert_close(payer - receiver, jxr.price(CURVE, swap.resolve(TODAY))[0], atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("accruals", [None, [0, 2, 0, 2]], ids=["like legs", "unlike legs"])
def test_a_coupon_keeps_its_terms_when_it_is_cancelled_on_any_day(accruals):
    """Steps within a coupon count only from the next, so they may as well be at its end."""
    knots = np.array([[1.3], [2.0]])
    steps = {"fixed_rate": [0.08, 0.05], "notional": [1, 0.3], "spread": [0, 0.01]}
    terms = {name: jxr.Piecewise(knots, values) for name, values in steps.items()}
    swap = jxr.Swap(np.arange(5.0), fixed_accruals=accruals, **terms)
    within, at_the_end = jxr.price(MODEL, jxr.CancellableSwap(swap, jxr.American(1.5, 1.9)))
    assert_close(within, at_the_end, atol=1e-12)


@pytest.mark.slow
def test_an_ex_coupon_bond_keeps_its_spread_beside_a_longer_plain_one():
    curve, short, long = (
        jxr.Curve.flat(0.04),
        *(jxr.Leg("2020-03-07", end) for end in ("10Y", "20Y")),
    )
    dated_bonds = jxr.DatedBond(short, 0.045, ex_coupon_days=6), jxr.DatedBond(long, 0.045)
    bonds = [bond.resolve("2025-03-03") for bond in dated_bonds]
    alone = [jxr.option_adjusted_spread(curve, bond, 1.0, clean=True) for bond in bonds]
    assert_close(
        jxr.option_adjusted_spread(curve, jxr.stack(bonds), 1.0, clean=True), alone, atol=1e-13
    )


@pytest.mark.parametrize("function", [jxr.price, jxr.greeks, jxr.swap_rate, jxr.effective_duration])
def test_a_trade_that_was_not_resolved_is_refused_with_the_remedy(function):
    swap = jxr.DatedSwap.standard("SOFR", "2025-03-12", "2Y", 0.04)
    with pytest.raises(TypeError, match=r"not DatedSwap\. .*\.resolve\(today\)"):
        function(jxr.Curve.flat(0.04), swap)


def test_a_list_in_place_of_a_book_is_refused_in_one_line():
    with pytest.raises(TypeError, match=r"^book must be a Book, not \[Swap\(.*\.$"):
        jxr.book_risk(jxr.Curve.flat(0.04), [jxr.Swap.regular(end=3, fixed_rate=0.04)])
