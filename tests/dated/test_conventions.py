"""Calendars, day counts and schedules, against QuantLib on seeded random terms."""

import datetime

import numpy as np
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose, assert_array_equal

import jaxrates as jxr
from tests.references import dated
from tests.references.dated import CALENDARS, DAY, DAY_COUNTS, MONTH, ROLLS, TODAY, date, days

SPAN = np.arange("2010-01-01", "2040-01-01", dtype="datetime64[D]")


@pytest.mark.parametrize("name", CALENDARS)
def test_business_days_are_quantlibs(name):
    ours, theirs = jxr.Calendar(name), CALENDARS[name]
    assert_array_equal(ours.is_business_day(SPAN), [theirs.isBusinessDay(date(d)) for d in SPAN])
    sample = SPAN[5000:5500]
    for roll, rule in ROLLS.items():
        assert_array_equal(
            ours.adjust(sample, roll), days(theirs.adjust(date(d), rule) for d in sample)
        )
    for count in (-2, 0, 3):
        expected = days(theirs.advance(date(day), count, ql.Days) for day in sample)
        assert_array_equal(ours.advance(sample, count), expected)


def test_calendars_join_and_take_further_holidays():
    joint = jxr.Calendar("target + usgs", holidays=[datetime.date(2024, 7, 5)])
    dates = ["2024-05-01", "2024-07-04", "2024-07-05", "2024-07-08"]
    assert joint.is_business_day(dates).tolist() == [False, False, False, True]
    assert not jxr.Calendar("GB-ENG").is_business_day("2024-08-26")


@pytest.mark.parametrize("name", list(DAY_COUNTS)[:-1])
def test_year_fractions_are_quantlibs(name):
    rng = np.random.default_rng(0)
    ends = np.arange("2019-01", "2026-01", dtype="datetime64[M]").astype("datetime64[D]")
    first, last = np.sort(
        rng.choice(ends, (2, 2000)) - DAY * rng.integers(4, size=(2, 2000)), axis=0
    )
    theirs = DAY_COUNTS[name](None)
    expected = [theirs.yearFraction(date(a), date(b)) for a, b in zip(first, last, strict=True)]
    assert_allclose(jxr.year_fraction(first, last, name.lower()), expected, rtol=0, atol=1e-14)


@pytest.mark.parametrize(
    ("dates", "frequency", "stub", "index", "expected"),
    [
        (("1999-02-01", "2000-07-01"), 1, "short_first", 0, 150 / 365),
        (("2002-08-15", "2004-01-15"), 2, "long_first", 0, 181 / 362 + 153 / 368),
        (("1999-07-30", "2000-06-30"), 2, "short_last", 1, 152 / 364),
        (("1999-08-31", "2000-04-30"), 4, "long_last", 1, 91 / 364 + 61 / 368),
    ],
)
def test_odd_coupons_follow_isdas_memorandum_on_actual_actual(
    dates, frequency, stub, index, expected
):
    """ISDA (1998), EMU and market conventions: recent developments, section 4."""
    terms = {
        "frequency": frequency,
        "stub": stub,
        "month_end": frequency == 4,
        "roll": "unadjusted",
    }
    leg = jxr.Leg(*dates, day_count="ACT/ACT ICMA", **terms)
    assert leg.year_fractions[index] == pytest.approx(expected, abs=1e-15)


def assert_same_bond(leg, rng):
    bond = jxr.DatedBond(leg, 0.05, settlement_days=int(rng.integers(4)))
    theirs = dated.their_bond(bond)
    coupons = [ql.as_coupon(flow) for flow in theirs.cashflows()[:-1]]
    coupons = [each for each in coupons if each.accrualEndDate() > each.accrualStartDate()]
    assert_array_equal(leg.dates, np.unique(days(dated.their_schedule(leg))), repr(leg))
    assert_array_equal(leg.payment_dates, days(each.date() for each in coupons), repr(leg))
    assert_allclose(
        leg.year_fractions, [c.accrualPeriod() for c in coupons], 0, 1e-14, err_msg=repr(leg)
    )
    for day in (*rng.choice(np.arange(leg.dates[0], leg.payment_dates[-1]), 5), leg.dates[1] - DAY):
        if day < leg.payment_dates[-1]:
            assert 100 * bond.accrued(day) == pytest.approx(
                theirs.accruedAmount(date(day)), abs=1e-12
            ), (leg, day)
        assert str(bond.settlement_date(day)) == theirs.settlementDate(date(day)).ISO()


def test_schedules_and_accruals_are_quantlibs():
    rng = np.random.default_rng(1)
    for _ in range(500):
        stub = rng.choice(["short_first", "short_last", "long_first", "long_last"])
        assert_same_bond(jxr.Leg(**dated.random_terms(rng, stub=str(stub))), rng)


def test_icma_accruals_are_quantlibs():
    """A stub's notional dates differ if the coupons fall after the 28th: see docs/dates.md."""
    rng = np.random.default_rng(2)
    for _ in range(300):
        stub = rng.choice(["short_first", "short_last", "long_first", "long_last"])
        terms = dated.random_terms(
            rng, stub=str(stub), day_count="ACT/ACT ICMA", adjust_accrual=False
        )
        for end in ("start", "end"):
            terms[end] -= 8 * DAY * int(terms[end].item().day > 25)
        assert_same_bond(jxr.Leg(**terms), rng)
    for month in np.arange("2020-02", "2021-02", dtype="datetime64[M]"):
        ends = (month + MONTH * np.array([0, 84])).astype("datetime64[D]") - DAY
        terms = {"day_count": "ACT/ACT ICMA", "month_end": True, "adjust_accrual": False}
        assert_same_bond(jxr.Leg(*ends, **terms), rng)


@pytest.mark.parametrize("day_count", DAY_COUNTS)
def test_a_batch_has_each_members_dates_and_then_padding(day_count):
    rng = np.random.default_rng(3)
    terms = [dated.random_terms(rng, day_count=day_count, stub="long_first") for _ in range(30)]
    dates = {name: [each[name] for each in terms] for name in ("start", "end")}
    batch = jxr.Leg(**terms[0] | dates)
    for row, (start, end) in enumerate(zip(*dates.values(), strict=True)):
        one = jxr.Leg(**terms[0] | {"start": start, "end": end})
        spare = (0, batch.dates.shape[-1] - len(one.dates))
        assert_array_equal(batch.dates[row], np.pad(one.dates, spare, "edge"))
        assert_array_equal(batch.year_fractions[row], np.pad(one.year_fractions, spare))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (
            {"end": "2020-01-01"},
            "must come after the start, but they are 2020-01-01 and 2024-05-15",
        ),
        ({"end": ["2030-01-01", "2020-01-01"]}, "at index 1"),
        ({"end": "01/02/2030"}, "YYYY-MM-DD, but is '01/02/2030'"),
        ({"end": "2030-02-30"}, "YYYY-MM-DD"),
        ({"end": 5.0}, "end must be a date"),
        ({"end": "2130-01-01", "calendar": "TARGET"}, "holidays of TARGET end on 2100-12-31"),
        ({"frequency": 5}, "frequency must be"),
        ({"day_count": "ACT/ACT"}, "'ACT/ACT ISDA', 'ACT/ACT ICMA', but is 'ACT/ACT'"),
        ({"calendar": "Atlantis"}, "but is 'ATLANTIS'"),
        ({"roll": "nearest"}, "roll must be one of"),
    ],
)
def test_bad_terms_are_named(terms, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jxr.Leg(**{"start": TODAY, "end": "2030-01-01"} | terms)


CENTRES = {
    "JP": ql.Japan(),
    "JPN": ql.Japan(),
    "UK": ql.UnitedKingdom(),
    "GB": ql.UnitedKingdom(),
    "AU": ql.Australia(),
    "SE": ql.Sweden(),
}


@pytest.mark.parametrize("name", CENTRES)
def test_a_country_is_its_financial_centre(name):
    span = np.arange("2012-01-01", "2026-01-01", dtype="datetime64[D]")
    expected = [CENTRES[name].isBusinessDay(date(day)) for day in span]
    assert_array_equal(jxr.Calendar(name).is_business_day(span), expected)


@pytest.mark.parametrize(
    ("name", "instead"),
    [("US", "'FED'"), ("de", "'TARGET'"), ("TARGET+CH-ZH", "'SIX'"), ("KE", "a market")],
)
def test_any_other_country_warns_and_names_a_better_calendar(name, instead):
    with pytest.warns(UserWarning, match=f"public holidays.*Use {instead}"):
        assert not jxr.Calendar(name).is_business_day("2024-12-25")


@pytest.mark.parametrize(
    ("name", "theirs"),
    [*CALENDARS.items(), ("USGS", ql.UnitedStates(ql.UnitedStates.GovernmentBond))],
)
def test_the_main_markets_have_holidays_before_the_packages_records(name, theirs):
    span = np.arange("1986-01-01", "1996-01-01", dtype="datetime64[D]")
    expected = np.array([theirs.isBusinessDay(date(day)) for day in span])
    assert_array_equal(span[jxr.Calendar(name).is_business_day(span) != expected], span[:0])


def test_another_market_refuses_a_day_before_its_holidays_but_takes_an_old_trade():
    calendar = jxr.Calendar("TSX")
    for ask in (calendar.is_business_day, calendar.adjust, lambda day: calendar.advance(day, 1)):
        with pytest.raises(ValueError, match="TSX begin on 2002-01-01, after 1995-12-25"):
            ask("1995-12-25")
    with pytest.warns(UserWarning, match="a leg starts on 1998-06-01"):
        old = jxr.DatedBond(jxr.Leg("1998-06-01", "2029-06-01", calendar=calendar), 0.05)
    new = jxr.DatedBond(jxr.Leg("2018-06-01", "2029-06-01", calendar=calendar), 0.05)
    assert_array_equal(old.resolve(TODAY).amounts, new.resolve(TODAY).amounts)


def test_30e_plus_takes_a_last_day_of_31_as_the_next_months_first():
    starts, ends = ["2023-02-28", "2023-01-31", "2023-08-31"], "2023-08-31"
    assert_allclose(360 * jxr.year_fraction(starts, ends, "30E+/360"), [183, 211, 0])
    assert 360 * jxr.year_fraction(starts[0], ends, "30E/360") == pytest.approx(182)


@pytest.mark.parametrize(
    ("alias", "taken", "other"),
    [("Actual/365", "ACT/365F", "ACT/ACT ISDA"), ("30/360 ISDA", "30/360", "30E/360 ISDA")],
)
def test_a_day_count_that_systems_read_differently_warns(alias, taken, other):
    dates = "2024-02-29", "2024-08-31"
    with pytest.warns(UserWarning, match=f"taken as '{taken}'.*means '{other}'"):
        assert jxr.year_fraction(*dates, alias) == jxr.year_fraction(*dates, taken)
    with pytest.warns(UserWarning, match="taken as"):
        assert jxr.Leg(*dates, day_count=alias).day_count == taken
