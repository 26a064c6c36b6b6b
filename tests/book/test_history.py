"""Which of a history's changes count towards value at risk, and which curves are too short."""

import numpy as np
import pytest

import jaxrates as jxr
from jaxrates.estimation.rate_changes import zero_rate_changes, zero_rates
from jaxrates.market import YieldTable
from tests.support import assert_close

MATURITIES = np.array([0.25, 0.5, 2, 5, 10, 30])
DAYS = np.busday_offset("2023-01-02", np.arange(400))
WALK = 0.04 + np.random.default_rng(0).normal(0, 5e-4, (400, 6)).cumsum(axis=0)
BOOK, FLAT = jxr.Book(jxr.ZeroBond(10), 100), jxr.Curve.flat(0)


def risk(table, **options):
    return jxr.value_at_risk(FLAT, BOOK, table, **{"quotes": "zero", "confidence": 0.9} | options)


def test_a_change_across_a_gap_or_from_a_sparse_day_is_left_out_and_counted():
    rows, yields = np.r_[:30, 300:330], WALK.copy()
    yields[310, 2:] = np.nan
    with pytest.warns(
        UserWarning, match="1 across a gap in its dates and 2 from a day with too few"
    ):
        found = risk(YieldTable(DAYS[rows], MATURITIES, yields[rows]))
    ends = np.r_[1:30, 301:310, 312:330]
    assert (found.left_out, found.spacing) == (3, 1)
    assert found.dates.tolist() == DAYS[ends].tolist()
    changes = WALK[ends, 4] - WALK[ends - 1, 4]
    assert_close(found.profit_and_loss, 100 * np.expm1(-10 * changes), atol=1e-12)


def test_a_longer_change_is_left_out_if_any_of_its_steps_is_a_gap():
    rows = np.r_[:30, 300:330]
    found = zero_rate_changes(YieldTable(DAYS[rows], MATURITIES, WALK[rows]), "zero", 5, 500)
    assert (found.across_gaps, len(found.dates)) == (5, 50)


def test_a_gap_before_the_latest_changes_is_not_counted():
    rows = np.r_[:30, 300:330]
    found = zero_rate_changes(YieldTable(DAYS[rows], MATURITIES, WALK[rows]), "zero", 1, 25)
    assert (found.across_gaps, len(found.dates)) == (0, 25)


@pytest.mark.parametrize("name", ["ust_par_yields_1990_2023", "japan_mof_jgbcme_all_english"])
def test_real_histories_have_no_gap_and_no_sparse_day(market_data, name):
    found = zero_rate_changes(jxr.read_yields(market_data / f"{name}.csv"), "zero", 1, 8000)
    assert (found.spacing, found.across_gaps, found.too_sparse) == (1, 0, 0)


def test_annual_zero_rates_discount_alike():
    rates = zero_rates(MATURITIES, WALK, "annual")
    assert_close(np.exp(-rates * MATURITIES), (1 + WALK) ** -MATURITIES, rtol=1e-14)


@pytest.mark.slow
def test_titles_that_say_spot_warn_in_python_too():
    table = YieldTable(DAYS[:57], MATURITIES, WALK[:57], assumed={"titles": "zero rates"})
    with pytest.warns(UserWarning, match="taken as par yields. Pass quotes='zero'"):
        risk(table, quotes="par")


def test_flows_far_past_a_days_last_quote_warn():
    bills = jxr.Curve(MATURITIES, np.where(MATURITIES < 1, 0.05, np.nan))
    with pytest.warns(UserWarning, match="last quote is at 0.5 years.*flows until 10 years"):
        jxr.book_risk(bills, BOOK, order=0)
    jxr.book_risk(jxr.Curve(MATURITIES, np.where(MATURITIES < 30, 0.05, np.nan)), BOOK, order=0)


@pytest.mark.slow
def test_the_projection_curves_key_rates_complete_a_parallel_shift():
    curve, projection = jxr.Curve(MATURITIES, WALK[0]), jxr.Curve(MATURITIES, WALK[-1] + 0.005)

    def book(projection):
        swap = jxr.Swap.regular(end=7, fixed_rate=0.04, projection=projection)
        return jxr.Book([swap, jxr.ZeroBond(3)], 4e6)

    found = jxr.book_risk(curve, book(projection), order=1)
    down, up = jxr.profit_and_loss(curve, book(projection), shifts=[-1e-6, 1e-6]).total
    total = found.total.key_rates.sum() + found.total.projection_key_rates.sum()
    assert_close(total, (up - down) / 2e-6, rtol=1e-8)

    def value(rates):
        return jxr.book_risk(curve, book(jxr.Curve(MATURITIES, rates)), order=0).total.value

    bumped = [value(projection.rates + h) - value(projection.rates - h) for h in 1e-6 * np.eye(6)]
    assert_close(found.projection_key_rates, [np.array(bumped) / 2e-6, np.zeros(6)], atol=0.1)
    at_maturities = jxr.book_risk(curve, book(projection), order=1, maturities=MATURITIES)
    assert_close(at_maturities.total.key_rates.sum(), total, rtol=1e-10)
