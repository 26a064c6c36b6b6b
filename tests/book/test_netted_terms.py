"""Netting linear trades onto their distinct dates changes no figure, in total or by trade."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxrates as jxr
from jaxrates.book import netted_terms
from jaxrates.book.linear_terms import Dates
from jaxrates.book.shifted_terms import gains_under_shifts
from tests.references import grid
from tests.support import assert_close

TODAY, DAY = np.datetime64("2025-03-12"), np.timedelta64(1, "D")
PILLARS, RATES = np.array([0.5, 2, 5, 10]), np.array([0.043, 0.039, 0.04, 0.044])
CURVE = jxr.Curve(PILLARS, RATES)
MODEL = jxr.HullWhite(curve=CURVE, speed=0.05, sigma=0.01)
PAST = dict(zip(TODAY - DAY * np.arange(1, 500), np.linspace(0.04, 0.05, 499), strict=True))
GREEKS = "delta", "gamma", "vega", "theta", "key_rates", "projection_key_rates"


@pytest.fixture
def always_netted(monkeypatch):
    monkeypatch.setattr(netted_terms, "_FEWEST_FLOWS", 0)
    monkeypatch.setattr(netted_terms, "_FLOWS_FOR_A_TERM", 0)
    monkeypatch.setattr(netted_terms, "_BLOCK", 4)


def leg(frequency, **options):
    """Two have coupons that ended yesterday or today, one is running, and one starts later."""
    starts = ["2024-03-11", "2024-03-12", "2024-07-31", "2024-07-31", "2025-09-02"]
    ends = ["3Y", "4Y", "6Y", "6Y", "12Y"]
    return jxr.Leg(starts, ends, frequency=frequency, day_count="ACT/360", **options)


def linear_trades():
    """Batches of every form that is netted."""
    late, known = leg(1, calendar="SOFR", payment_lag=2), {"fixings": PAST}
    falling = jxr.DatedPiecewise(["2026-08-03"], [1, 0.6])
    curves = jxr.Curve(PILLARS, RATES + np.array([[2e-3], [1e-3], [2e-3], [2e-3], [0]]))
    term = jxr.DatedSwap(leg(1), leg(4), 0.04, spread=0.001, payer=[True, False] * 2 + [True])
    overnight = jxr.DatedSwap(late, late, 0.041, index="SOFR", notional=falling)
    basis = jxr.DatedBasisSwap(late, leg(4), 0.002, index="SOFR", other_index=None)
    return [
        jxr.DatedBond(leg(2), 0.05, notional=falling).resolve(TODAY),
        term.resolve(TODAY, **known),
        term.resolve(TODAY, **known, projection=curves),
        overnight.resolve(TODAY, **known),
        overnight.resolve(TODAY, **known, projection=curves),
        basis.resolve(TODAY, **known, other_fixings=PAST, other_projection=curves[0]),
        jxr.DatedFloater(late, 0.003, index="SOFR", notional=falling).resolve(TODAY, **known),
        jxr.Floater.regular(end=[3.0, 7.25], projection=curves[1]),
        jxr.ZeroBond([0.0, 2.0, 40.0]),
    ]


def book_of(trades):
    count = sum(map(len, trades))
    return jxr.Book(trades, np.random.default_rng(0).uniform(-5, 5, count))


def one_by_one(function, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(netted_terms, "_FEWEST_FLOWS", np.inf)
        return function()


@pytest.mark.parametrize("size", [1e-3, 0.05])
def test_moments_give_what_each_term_does(size):
    """Some pillars are missing, some lags cross one, and some terms lie beyond the last."""
    rng = np.random.default_rng(0)
    start = np.append(rng.integers(0, 40 * 365, 3000), [0, 364, 730]) / 365
    end = start + rng.choice([0, 91, 365], len(start)) / 365
    end[-2] = 2 - 1 / 365
    dates = Dates(start, end, end + rng.choice([0, 2, 4], len(start)) / 365 * (end > start))
    values, changes = rng.normal(size=len(start)), rng.normal(0, size, (300, 4))
    changes[:, 1:][rng.random((300, 3)) < 0.2], changes[0], changes[1] = np.nan, 0, 0.01
    changes[1, 0] = np.nan

    def factors(row):
        log_shift = grid.curve(PILLARS[row == row], row[row == row])
        return np.exp(log_shift(dates.paid) + log_shift(dates.start) - log_shift(dates.end))

    each = np.array([values * factors(row) for row in changes])
    gains = gains_under_shifts(values, dates, PILLARS, changes)
    assert_close((gains - (each - values).sum(axis=1)) / abs(each).sum(axis=1), 0, atol=2e-15)
    assert gains[0] == 0


def test_a_book_of_zeros_gains_what_its_discounts_do(always_netted):
    maturities, notionals = np.array([2.0, 7, 2, 30, 7]), np.array([3, -1, 2, 5, np.nan])
    book, shifts = jxr.Book(jxr.ZeroBond(maturities), notionals), np.array([-0.02, 0, 0.03])
    with pytest.warns(UserWarning, match="notional is not a finite number"):
        gains = jxr.profit_and_loss(jxr.Curve.flat(0.04), book, shifts=shifts)
    moves = np.exp(-0.04 * maturities) * np.expm1(-np.outer(shifts, maturities))
    assert_close(gains.total, moves[:, :4] @ notionals[:4], atol=1e-14)
    assert len(netted_terms.netting_for(book, 1).dates.paid) == 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (MODEL, {}),
        (jxr.G2(curve=CURVE, speed1=0.5, sigma1=0.01, speed2=0.05, sigma2=0.008, rho=-0.7), {}),
        (jxr.CIR(r0=[0.03, 0.05], speed=0.3, level=0.04, sigma=0.08), {"maturities": [1, 5, 20]}),
    ],
    ids=["HullWhite", "G2", "CIR"],
)
def test_every_greek_of_every_trade_is_kept(model, options, always_netted, monkeypatch):
    trades = linear_trades()
    book = book_of(trades if model is MODEL else trades[3:5])
    netted = jxr.book_risk(model, book, **options)
    assert len(netted_terms.netting_for(book, 1).places) == len(book)
    alone = one_by_one(lambda: jxr.book_risk(model, book, **options), monkeypatch)
    assert_close(netted.price, alone.price, atol=1e-14)
    for name in ("value", *GREEKS):
        for ours, theirs in (netted, alone), (netted.total, alone.total):
            if getattr(theirs, name) is None:
                assert getattr(ours, name) is None
            else:
                assert_close(getattr(ours, name), getattr(theirs, name), atol=1e-11)


@pytest.mark.slow
def test_scenarios_are_kept_beside_trades_that_cannot_be_netted(always_netted, monkeypatch):
    lookback = jxr.DatedSwap(leg(4), leg(4), 0.04, index=jxr.Overnight("SOFR", lookback=2))
    past = eqx.tree_at(lambda bond: bond.times, jxr.Bond([[1.0]], [1.0]), np.array([[-1.0]]))
    trades = [*linear_trades()[1:-1], jxr.Cap.regular(end=[3.0], strike=0.04), past]
    book = book_of([*trades, lookback.resolve(TODAY, fixings=PAST)[:2]])
    moves = np.random.default_rng(1).normal(0, 0.01, (6, 3))
    moves[2, 1] = moves[3, 2] = np.nan
    shifts = jxr.Curve([1, 3, 8], moves)

    def gains(**options):
        with pytest.warns(UserWarning, match="1 trade is left out"):
            return jxr.profit_and_loss(MODEL, book, shifts=shifts, **options)

    alone = one_by_one(lambda: gains(by_trade=True), monkeypatch)
    assert_close(gains().total, alone.total, atol=1e-13)
    assert_close(np.nan_to_num(gains(by_trade=True).by_trade - alone.by_trade), 0, atol=1e-13)
    assert gains().failed == alone.failed
    assert len(netted_terms.netting_for(book, 1).places) == len(book) - 4


@pytest.mark.slow
def test_other_models_and_other_shifts_are_those_of_each_trade(always_netted):
    trades = linear_trades()[3]
    book, moves = book_of([trades]), np.random.default_rng(2).normal(0, 0.01, (3, 4))
    shifts = jxr.Curve(PILLARS, moves, "cubic")
    curve = jxr.Curve(PILLARS, RATES, "cubic")
    expected = jxr.price(jxr.Curve(PILLARS, RATES + moves, "cubic")[:, None], trades)
    gains = jxr.profit_and_loss(curve, book, shifts=shifts).total
    assert_close(gains, (expected - jxr.price(curve, trades)) @ book.notionals, atol=1e-13)

    base = jxr.Vasicek(r0=0.03, speed=0.2, level=0.04, sigma=0.01)
    other = dataclasses.replace(base, sigma=0.02)
    shifted = dataclasses.replace(other, r0=0.04, level=0.05)
    gain = jxr.profit_and_loss(base, book, shifts=0.01, models=other).total
    expected = jxr.price(shifted, trades) - jxr.price(base, trades)
    assert_close(gain, expected @ book.notionals, atol=1e-13)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:jaxrates is running in float32")
def test_float32_stays_float32(always_netted):
    def figures():
        book, curve = book_of(linear_trades()[3:4]), jxr.Curve(PILLARS, RATES)
        risk = jxr.book_risk(curve, book, order=1)
        gain = jxr.profit_and_loss(curve, book, shifts=0.01).total
        return risk.key_rates, risk.total.value, gain

    with jax.enable_x64(False):
        single = figures()
    for ours, exact in zip(single, figures(), strict=True):
        assert ours.dtype == np.float32
        assert_close(np.asarray(ours), exact, atol=1e-4)
