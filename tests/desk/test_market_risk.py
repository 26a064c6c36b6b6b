"""A book's values and risk at a day's quotes."""

import importlib.resources

import numpy as np
import pytest
import QuantLib as ql

import jaxrates as jxr
from benchmarks import sofr_book
from tests.support import assert_close

SAMPLES = importlib.resources.files("jaxrates.cli.risk")
DAY = np.timedelta64(1, "D")
QUARTERLY = {"frequency": 4, "day_count": "ACT/360", "calendar": "SOFR"}


@pytest.fixture(scope="module")
def market():
    return jxr.read_market(str(SAMPLES / "sample-market.csv"))


def book_of(market, trades, notionals=1.0, **options):
    return jxr.Book(trades, notionals, today=market.date, fixings=market.fixings, **options)


def test_a_quoted_swap_has_risk_to_its_own_quote_alone():
    rates = [0.041, 0.039, 0.038]
    tenors = ["1Y", "2Y", "5Y"]
    market = jxr.Market("2025-03-12", map(jxr.Quote, 3 * ["swap"], 3 * ["SOFR"], tenors, rates))
    swaps = jxr.DatedSwap.standard("SOFR", market.date, tenors, rates)
    euros = jxr.DatedSwap.standard("ESTR", market.date, "5Y", 0.02)
    with pytest.warns(UserWarning, match="ESTR, for which the market has no curve"):
        risk = jxr.market_risk(market, book_of(market, [swaps, euros], [1e6, -2e6, 3e6, 1]))
    assert list(risk.failed) == [3]
    assert_close(risk.value[:3], 0, atol=1e-8)
    assert_close(risk.delta[:3] * (1 - np.eye(3)), 0, atol=1e-7)
    assert_close(risk.hedge, [-1e6, 2e6, -3e6], rtol=1e-10)
    assert list(risk.to_pandas())[3:] == ["delta SOFR 1Y", "delta SOFR 2Y", "delta SOFR 5Y"]
    assert_close(risk.by_quote()["hedge"], risk.hedge)


def test_the_basel_shocks_are_the_standards_own_examples():
    """For the yen at 3.5 years, annex 2 of the standard gives these to a tenth of a basis point."""
    shocks = jxr.basel_scenarios("JPY")
    names = "short up", "steepener", "flattener", "parallel down"
    found = [1e4 * jxr.zero_rate(shocks[f"Basel {name}"].rates, 3.5) for name in names]
    assert_close(found, [41.7, 25.4, -1.6, -100], atol=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"speed": 3}, "speed must be from"),
        ({"index": "ESTR"}, "no curve quotes for ESTR"),
        ({"scenarios": {"two": [0.01, 0.02]}}, "one move"),
        ({"previous": jxr.Market("2024-06-11", [])}, "previous must be before 2024-06-10"),
        ({"previous": jxr.Market("2024-06-07", [])}, "resolved on the earlier day"),
    ],
)
def test_bad_arguments(options, message):
    market = jxr.Market("2024-06-10", [jxr.Quote("swap", "SOFR", "5Y", 0.04)])
    with pytest.raises(ValueError, match=message):
        jxr.market_risk(market, jxr.Book(jxr.ZeroBond(1)), **options)


def test_a_book_of_another_day_is_refused():
    market = jxr.Market("2024-06-10", [jxr.Quote("swap", "SOFR", "5Y", 0.04)])
    swap = jxr.DatedSwap.standard("SOFR", market.date, "5Y", 0.04)
    with pytest.raises(ValueError, match="resolved on 2024-06-07, but the market is of 2024-06-10"):
        jxr.market_risk(market, jxr.Book(swap, today="2024-06-07"))


@pytest.mark.slow
def test_every_delta_and_vega_is_what_a_bumped_market_gives(market):
    """On the sample book. A bump of several quotes at once, by unequal amounts, tests them all."""
    book = jxr.read_book(str(SAMPLES / "sample-sofr-book.csv"), market.date, fixings=market.fixings)
    sizes = 1e-7 * np.random.default_rng(0).uniform(-1, 1, len(market.quotes))
    is_a_volatility, scenarios = market.where(kind="swaption"), {}
    for name, moves in ("rates", sizes * ~is_a_volatility), ("vols", sizes * is_a_volatility):
        scenarios |= {(name, s): market.with_values(market.values + s * moves) for s in (1, -1)}
    risk = jxr.market_risk(market, book, scenarios=scenarios)
    size_of = dict(zip(market.quotes, sizes, strict=True))
    assert not risk.failed
    parts = ("rates", risk.delta, risk.delta_quotes), ("vols", risk.vega, risk.vega_quotes)
    for name, slopes, quotes in parts:
        bumped = (risk.scenarios[name, 1] - risk.scenarios[name, -1]) / 2
        assert_close(slopes @ [size_of[quote] for quote in quotes], bumped, rtol=2e-4, atol=1e-6)


@pytest.mark.slow
def test_bermudans_against_bumping_and_recalibrating_in_quantlib():
    market = sofr_book.read_market()
    trades = sofr_book.bermudans(market, 8)
    risk = jxr.market_risk(market, jxr.Book(trades, today=market.date))
    peer = sofr_book.Peer(market, risk.delta_quotes)
    for row in range(4):
        value, deltas, vega = peer.gaps(trades, risk, row)
        assert value < 5e-4 * risk.value[row]  # its swaps lack the payment lag, which is worth 3e-4
        assert deltas < 0.005
        assert vega < 0.003


@pytest.mark.slow
def test_a_european_at_a_node_has_that_quotes_volatility_and_no_other_vega(market):
    swap = jxr.DatedSwap.standard("SOFR", market.date, "10Y", 0.0, start="2029-06-13")
    curve = market.curve()
    forward = float(jxr.swap_rate(curve, swap.resolve(market.date)))
    swap = jxr.DatedSwap.standard("SOFR", market.date, "10Y", forward, start="2029-06-13")
    risk = jxr.market_risk(market, book_of(market, jxr.DatedSwaption(swap)))
    (quote,) = (each for each in market.quotes if each.name == "5Yx10Y")
    paid = jxr.discount(curve, swap.fixed.payment_dates)
    years = (np.datetime64("2029-06-11") - market.date) / DAY / 365
    deviation, annuity = quote.value * np.sqrt(years), float(swap.fixed.year_fractions @ paid)
    expected = ql.bachelierBlackFormula(ql.Option.Call, forward, forward, deviation, annuity)
    assert_close(risk.value, expected, rtol=1e-10)
    own = np.array([each == quote for each in risk.vega_quotes])
    assert_close(risk.vega[0], own * expected / quote.value, atol=1e-8)


@pytest.mark.slow
def test_a_bond_is_taken_at_the_spread_that_gives_its_price(market):
    bond = jxr.DatedBond(jxr.Leg("2023-08-15", "2031-08-15"), 0.05, settlement_days=1)
    book = book_of(market, [bond, bond, bond], prices=[0.985, np.nan, 1e-9])
    with pytest.warns(UserWarning, match="No spread gives it its price"):
        risk = jxr.market_risk(market, book, scenarios={"up": 0.01})
    curve, resolved = market.curve(), bond.resolve(market.date)
    spread = jxr.option_adjusted_spread(curve, resolved, 0.985, clean=True)
    assert_close(risk.spread[0], spread, atol=1e-11)
    assert_close(risk.value[:2], jxr.price_at_spread(curve, resolved, [spread, 0]), atol=1e-11)
    shifted = jxr.price_at_spread(curve, resolved, np.array([spread, 0]) + 0.01)
    assert_close(risk.scenarios["up"][:2], shifted - risk.value[:2], atol=1e-11)
    assert np.isnan(risk.spread[1])


@pytest.mark.slow
def test_a_bond_whose_price_cannot_be_read_is_not_taken_at_no_spread(market, tmp_path):
    (path := tmp_path / "trades.csv").write_text(
        "id,type,notional,end,rate,price\nbad,bond,1,5Y,4%,99-45\ngood,bond,1,5Y,4%,99\n"
    )
    with pytest.warns(UserWarning, match="not a price|left out|price in the file"):
        risk = jxr.market_risk(market, jxr.read_book(path, market.date))
    assert list(risk.failed) == ["bad"]
    assert_close(risk.value[1], 0.99, atol=1e-11)


@pytest.mark.slow
def test_value_at_risk_is_that_of_the_book_on_the_markets_curve(market):
    rng, days = np.random.default_rng(1), market.date + np.arange(-150, 10) * DAY
    yields = 0.04 + rng.normal(0, 5e-4, (len(days), 3)).cumsum(axis=0)
    history = jxr.YieldTable(days, np.array([1.0, 5, 30]), yields)
    book = book_of(market, jxr.DatedSwap.standard("SOFR", market.date, ["3Y", "40Y"], 0.04), 1e6)
    found = jxr.market_risk(market, book, history=history, quotes="zero").value_at_risk
    past = jxr.YieldTable(days[:151], history.maturities, yields[:151])
    expected = jxr.value_at_risk(market.curve(), book, past, quotes="zero")
    assert_close(found.profit_and_loss, expected.profit_and_loss, atol=1e-7)
    assert_close(found.value_at_risk, expected.value_at_risk, atol=1e-7)


@pytest.mark.slow
def test_the_profit_between_two_days(market):
    """The coupons of 2024-06-05 are worked out by hand, and each value by a run of its own."""
    leg, rates = jxr.Leg("2023-06-05", "3Y", **QUARTERLY), market.fixings["SOFR"]
    swap, bond = jxr.DatedSwap(leg, leg, 0.04, index="SOFR"), jxr.DatedBond(leg, 0.05)
    option = jxr.DatedSwaption(jxr.DatedSwap.standard("SOFR", market.date, "5Y", 0.04, start="2Y"))
    trades, notionals = [swap, bond, option], [1e6, 2e6, 3e6]
    vols_only = market.replace(date="2024-05-31").bumped(-2e-4, kind="swaption")
    earlier = vols_only.bumped(-1e-3, kind="swap")
    today = jxr.market_risk(market, book_of(market, trades, notionals), previous=earlier)
    then, found = jxr.market_risk(earlier, book_of(earlier, trades, notionals)), today.explained

    floating = jxr.Overnight("SOFR").rate("2024-03-05", "2024-06-05", rates)
    cash = np.array([1e6 * (floating - 0.04), 2e6 * 0.05, 0]) * 92 / 360
    assert_close(found.cash, cash, atol=1e-7)
    assert_close(found.profit, today.value - then.value + cash, atol=1e-6)
    rolled = [
        jxr.price(earlier.curve().as_of(market.date), x.resolve(market.date, **terms))
        for x, terms in ((swap, {"fixings": rates}), (bond, {}))
    ]
    assert_close(found.carry[:2], np.array(rolled) * notionals[:2] - then.value[:2], atol=1e-6)
    assert_close([found.volatility[:2], found.rest[:2]], 0, atol=1e-6)
    assert_close(found.volatility[2], 2e-4 * today.vega[2].sum(), rtol=0.05)
    assert_close(found.rates[2], 1e-3 * today.delta[2].sum(), rtol=0.1)
    assert_close(sum(found.total.values()), 2 * found.total["profit"], atol=1e-6)


@pytest.mark.slow
def test_a_euribor_swap_has_risk_to_both_its_curves():
    tenors, levels = ["2Y", "5Y", "10Y"], {"ESTR": 0.025, "EURIBOR6M": 0.027}
    quotes = [
        jxr.Quote("swap", index, tenor, rate) for index, rate in levels.items() for tenor in tenors
    ]
    market = jxr.Market("2025-03-12", quotes)
    swaps = jxr.DatedSwap.standard("EURIBOR6M", market.date, ["5Y", "7Y"], [0.027, 0.02])
    risk = jxr.market_risk(market, jxr.Book(swaps, [1e6, 0], today=market.date))
    assert_close(risk.hedge, [0, 0, 0, 0, -1e6, 0], atol=1e-5)

    def value(shift):
        moved = market.bumped(shift, index="ESTR")
        resolved = swaps.resolve(market.date, projection=moved.curve("EURIBOR6M"))
        return jxr.price(moved.curve("ESTR"), resolved)[1]

    risk = jxr.market_risk(market, jxr.Book(swaps, today=market.date))
    assert_close(risk.delta[1, :3].sum(), (value(1e-6) - value(-1e-6)) / 2e-6, rtol=1e-6)


@pytest.mark.slow
def test_a_capped_floater_is_marked_as_its_parts_are(market):
    leg = jxr.Leg("2024-03-20", "3Y", **QUARTERLY)
    note, plain = (jxr.DatedFloater(leg, 0.004, index="SOFR", cap=cap) for cap in (0.05, None))
    risk = jxr.market_risk(
        market, book_of(market, [note, plain, jxr.DatedCap(leg, 0.046, index="SOFR")], [1, -1, 1])
    )
    assert risk.value[2] > 1e-3
    assert_close(risk.total.value, 0, atol=1e-14)
    assert_close(risk.total.vega, 0, atol=1e-12)


@pytest.mark.slow
def test_every_other_kind_of_option_is_calibrated(market):
    """Each is worth what its simpler relative is, or lies on the right side of it."""
    leg, yearly = jxr.Leg("2024-06-20", "4Y", **QUARTERLY), jxr.Leg("2024-06-20", "4Y", frequency=1)
    swap = jxr.DatedSwap.standard("SOFR", market.date, "3Y", 0.04, start="1Y")
    floater, bond = jxr.DatedFloater(leg, 0.002, index="SOFR"), jxr.DatedBond(yearly, 0.045)
    fixed_note = jxr.DatedStructuredNote.cms(yearly, 10, cap=0.045, floor=0.045)
    calls = bond.coupon_dates("2025-06-01")
    trades = {
        "european": jxr.DatedSwaption(swap),
        "bermudan": jxr.DatedSwaption(swap, "bermudan"),
        "american": jxr.DatedSwaption(swap, "american"),
        "once": jxr.DatedSwaption(swap, "bermudan", dates=jxr.DatedSwaption(swap).dates),
        "floater": floater,
        "callable floater": jxr.DatedCallableBond(floater, floater.coupon_dates("2025-06-01")),
        "bond": bond,
        "note": fixed_note,
        "callable": jxr.DatedCallableBond(bond, calls),
        "callable note": jxr.DatedCallableBond(fixed_note, calls),
        "spent": jxr.DatedCallableBond(
            jxr.DatedBond(jxr.Leg("2022-06-20", "6Y", frequency=1), 0.045), ["2023-06-20"]
        ),
    }
    risk = jxr.market_risk(market, book_of(market, trades.values(), ids=trades))
    value = dict(zip(trades, risk.value, strict=True))
    assert not risk.failed
    assert value["european"] < value["bermudan"] < value["american"]
    assert 0.999 < value["callable floater"] < value["floater"]
    assert_close(value["once"], value["european"], atol=1e-7)
    assert_close(value["note"], value["bond"], atol=2e-6)
    assert_close(value["callable note"], value["callable"], atol=5e-4)  # its basket is at the money
    assert_close(
        value["spent"],
        value["bond"] + 0.045 * jxr.discount(market.curve(), "2024-06-20"),
        atol=1e-9,
    )


@pytest.mark.slow
def test_a_files_currency_chooses_the_curves_and_is_never_ignored(tmp_path):
    levels = {"SOFR": 0.04, "ESTR": 0.02, "EURIBOR6M": 0.023}
    quotes = [jxr.Quote("swap", index, "5Y", rate) for index, rate in levels.items()]
    market = jxr.Market("2025-03-12", quotes)
    (path := tmp_path / "trades.csv").write_text(
        "id,type,notional,start,end,rate,side,currency\n"
        "bund,bond,1,,2029-03-12,0%,,EUR\nswap,swap,1,1Y,3Y,2%,pay,EUR\nust,treasury,1,,4Y,4%,,\n"
    )
    book = jxr.read_book(path, market.date)
    with pytest.warns(UserWarning, match="left out|'swap', .* on ESTR.* EURIBOR6M") as given:
        risk = jxr.market_risk(market, book)
    assert len(given) == 2
    assert risk.failed == {"ust": "It is in USD, but this run is in EUR."}
    assert_close(risk.value[0], jxr.discount(market.curve("ESTR"), "2029-03-12"), rtol=1e-12)
    with pytest.warns(UserWarning, match="It is in EUR, but this run is in USD"):
        assert list(jxr.market_risk(market, book, index="SOFR").failed) == ["bund", "swap"]


@pytest.mark.slow
def test_bonds_that_are_ex_coupon_keep_their_spreads_when_a_book_pads_them(market):
    legs = [jxr.Leg("2023-06-14", end) for end in ("2028-06-14", "2025-06-14")]
    bonds = [jxr.DatedBond(leg, 0.04, settlement_days=5, ex_coupon_days=2) for leg in legs[:1]]
    bonds += [jxr.DatedBond(leg, 0.04, settlement_days=2, ex_coupon_days=2) for leg in legs]
    risk = jxr.market_risk(market, book_of(market, bonds, prices=0.99))
    alone = [
        jxr.option_adjusted_spread(market.curve(), bond.resolve(market.date), 0.99, clean=True)
        for bond in bonds
    ]
    assert_close(risk.spread, alone, atol=1e-11)


@pytest.mark.slow
def test_the_cash_of_coupons_that_have_options(market):
    """Each paid for the 92 days to 2024-06-05, over which SOFR compounded to about 5.35%."""
    leg = jxr.Leg("2023-12-05", "2Y", **QUARTERLY)
    trades = [
        jxr.DatedFloater(leg, 0.005, index="SOFR", cap=0.055, floor=0.005),
        jxr.DatedCap(leg, 0.05, index="SOFR"),
        jxr.DatedFloor(leg, 0.06, index="SOFR"),
    ]
    earlier = market.replace(date="2024-05-31")
    found = jxr.market_risk(market, book_of(market, trades), previous=earlier).explained
    rate = jxr.Overnight("SOFR").rate("2024-03-05", "2024-06-05", market.fixings["SOFR"])
    assert_close(found.cash, np.array([0.055, rate - 0.05, 0.06 - rate]) * 92 / 360, atol=1e-10)


@pytest.mark.slow
def test_a_bond_that_matures_on_its_settlement_day_takes_no_spread(market):
    bond = jxr.DatedBond(jxr.Leg("2023-06-11", "2024-06-11"), 0.04, settlement_days=1)
    risk = jxr.market_risk(market, book_of(market, bond, prices=1.0))
    assert_close(risk.value, 1.02 * jxr.discount(market.curve(), "2024-06-11"), rtol=1e-12)
    assert np.isnan(risk.spread).all()


@pytest.mark.slow
def test_a_history_gains_what_its_changes_do_as_scenarios():
    """A history nets the linear trades, where a named scenario values each on its own."""
    curves = {"ESTR": [0.021, 0.023, 0.026], "EURIBOR6M": [0.023, 0.026, 0.028]}
    quotes = [
        jxr.Quote("swap", name, tenor, rate)
        for name, rates in curves.items()
        for tenor, rate in zip(["1Y", "4Y", "10Y"], rates, strict=True)
    ]
    past = dict.fromkeys(np.datetime64("2025-03-12") - DAY * np.arange(1, 400), 0.03)
    market = jxr.Market("2025-03-12", quotes, fixings=dict.fromkeys(curves, past))
    leg = jxr.Leg("2024-07-31", "6Y", day_count="ACT/360", calendar="TARGET")
    trades = [jxr.DatedSwap.standard(name, "2024-08-07", "7Y", 0.025) for name in curves]
    trades += [jxr.DatedBond(leg, 0.04), jxr.DatedFloater(leg, 0.004, index="EURIBOR6M")]
    book = book_of(market, trades, [3, -2, 1, 4], prices=[np.nan, np.nan, 1.01, 0.97])
    maturities, days = np.array([0.5, 3, 30]), market.date - DAY * np.arange(4, -1, -1)
    yields = 0.03 + np.random.default_rng(0).normal(0, 0.003, (5, 3))
    scenarios = {str(n): jxr.Curve(maturities, x) for n, x in enumerate(np.diff(yields, axis=0))}
    options = {"history": jxr.YieldTable(days, maturities, yields), "confidence": 0.75}
    risk = jxr.market_risk(market, book, scenarios=scenarios, quotes="zero", **options)
    assert not risk.failed
    assert abs(risk.spread[2:]).min() > 0.005
    each = list(risk.total.scenarios.values())
    assert_close(risk.value_at_risk.profit_and_loss, each, atol=1e-13)
