"""A clean file of each kind, and its reader's result as a set of records that can be compared."""

import csv
import io
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxrates as jxr
from jaxrates.book.book import groups_of, particulars_of
from jaxrates.io.quotes.scenarios import read_scenarios
from tests.io.test_fixings import FILES as PUBLISHED

STORED = Path(__file__).parents[2] / "io"


class Result(NamedTuple):
    """The text of each quote, trade, fixing or term that was read, and of what was left out."""

    records: set
    left_out: object = None


class Sample(NamedTuple):
    """A file as rows of cells, in which the data begin at the row `first`."""

    rows: list
    first: int
    read: Callable[[Path], Result]
    has_free_columns: bool = True  # which may come in any order

    def some(self, rng, count):
        """The same file with at most `count` rows of data, in any order."""
        chosen = rng.permutation(np.arange(self.first, len(self.rows)))[:count]
        return self._replace(rows=self.rows[: self.first] + [self.rows[n] for n in chosen])


def _market(path):
    market = jxr.read_market(path)
    quotes = {f"{market.date} {each!r}" for each in market.quotes}
    tables = market.fixings.items()
    return Result(quotes.union(*(_by_date(*each) for each in tables)), dict(market.unused))


def _by_date(index, table):
    rates = zip(table.dates, table.yields.tolist(), strict=True)
    return {f"{index} {date} {rate}" for date, rate in rates if not np.isnan(rate).all()}


def _fixings(path):
    table = jxr.read_yields(path)
    # A day that is missing is an error to any trade that needs it, so that is never silent.
    return Result(_by_date(table.maturities, table), np.isfinite(table.yields).sum())


def _scenarios(path):
    def text(name, move):
        rates = move.rates.maturities.tolist(), move.rates.rates.tolist()
        return f"{name} {rates} {move.volatility_shift} {move.volatility_factor}"

    return Result({text(*each) for each in read_scenarios(path).items()})


def _netting(path):
    terms = jxr.read_netting_terms(path)
    records = {
        f"{name} {party} {_figures(terms.collateral.get(name))}"
        for name, party in terms.counterparties.items()
    } | {f"{party} {credit}" for party, credit in terms.credit.items()}
    if terms.own_credit or terms.borrowing is not None:
        records.add(f"own {terms.own_credit} {terms.borrowing} {terms.lending}")
    return Result(records)


def _figures(value):
    return [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(value)]


_DAYS = np.arange("2024-06-01", "2026-03-16", dtype="datetime64[D]")
_HISTORIES = {
    name: jxr.YieldTable(dates=_DAYS, maturities=np.array([1 / 365]), yields=rates[:, None])
    for name, level in (("SOFR", 0.04), ("EFFR", 0.041))
    for rates in [level + 1e-3 * np.sin(np.arange(len(_DAYS)))]
}


def _trades(path):
    """A trade's record has the distinct figures of each field, which padding leaves alone."""
    book = jxr.read_book(path, "2026-03-16", fixings=_HISTORIES, day_first=False)
    particulars, records = particulars_of(book), set()
    sets = book.ids if book.netting_sets is None else book.netting_sets
    for trades, places in groups_of(book):
        leaves = [np.asarray(leaf, float) for leaf in jax.tree.leaves(trades)]
        for member, place in enumerate(places):
            own = [leaf[member] if leaf.shape[:1] == places.shape else leaf for leaf in leaves]
            total = sum(np.nansum(np.unique(np.round(leaf, 12))) for leaf in own)
            terms = book.notionals[place], particulars.prices[place], particulars.indices[place]
            records.add(f"{book.ids[place]} {sets[place]} {terms} {total:.10f}")
    return Result(records, dict(book.rejected))


def _rows(text, separator=","):
    return list(csv.reader(io.StringIO(text), delimiter=separator))


def _stored(name):
    return _rows((STORED / name).read_text("utf-8"))


def _published(text):
    rows = _rows(text, ";" if "SYMBOL;" in text else ",")
    return Sample(rows, len(rows) - 3, _fixings, False)


_SWAPTIONS = """USD SOFR swaption normal volatility (bp) 2025-03-14
Expiry,1Yr,5Yr,10Yr,30Yr
1Mo,95.5,104.25,101,88.5
6Mo,102.5,103,99.75,86
1Yr,110,,98.5,84.25
10Yr,85.5,81,77.25,70.5
"""
_SMILES = """EURIBOR 6M swaptions: Black volatility (%) shifted by 2% on 2025-03-14
Expiry,Tenor,-100bp,-50bp,ATM,50bp,100bp
1Y,5Y,21.5,19.25,18,17.5,17.75
1Y,10Y,20.5,18.25,17,16.5,16.75
5Y,10Y,19.5,17.75,16.5,16,15.75
"""
_CAPS = """SONIA cap normal volatility (bp) 2025-03-14
Maturity,ATM,3%,3.5%,4.5%
1Y,71.5,82,76.25,74
18M,81.5,88,84.25,85
5Y,96,97.5,96.25,101
"""
_ORE = """2025-03-14,MM/RATE/USD/SOFR/0D/1D,0.0431
2025-03-14,OI_FUTURE/PRICE/USD/2025-09/XCME:SRA/3M,95.885
2025-03-14,IR_SWAP/RATE/USD/SOFR/2D/1D/2Y,0.0385
2025-03-14,IR_SWAP/RATE/EUR/2D/6M/10Y,0.0265
2025-03-14,IR_SWAP/RATE/CHF/SARON/2D/1D/1Y,-0.0005
2025-03-14,FRA/RATE/EUR/3M/6M,0.0228
2025-03-14,BASIS_SWAP/BASIS_SPREAD/6M/3M/EUR/5Y,0.0005
2025-03-14,SWAPTION/RATE_NVOL/EUR/1Y/5Y/ATM,0.0075
2025-03-14,SWAPTION/RATE_NVOL/EUR/1Y/5Y/Smile/-0.005,0.0072
2025-03-14,CAPFLOOR/RATE_SLNVOL/EUR/5Y/6M/0/0/0.03,0.155
2025-03-14,CAPFLOOR/SHIFT/EUR/6M,0.02
2025-03-14,FX/RATE/EUR/USD,1.088
2025-03-13,USD-SOFR,0.043
"""
_SCENARIOS = """scenario,parallel,2Y,10Y,30Y,volatility,note
bear flattener,,75,25.5,10,10,
rally,-50,,,,,as in March
twist,5,-12.5,,0.25%,-20%,
calm,,,,,-2.5,
"""
_NETTED = """id,netting_set,type,notional,start,end,rate,side,index,payment_lag,lookback,exercise
OIS,BANK-A,swap,100mm,2024-09-18,2027-09-21,3.45%,pay,SOFR,1,2,
NEW,BANK-A,swap,2.5mm; 2Y: 1.5mm,,4Y,4.073%,receive,SOFR,,,
OPTION,FUND-C,swaption,-20mm,2027-06-14,3Y,3.9%,receive,SOFR,,,bermudan
SR3,CME,future,100mm,2026-12,3M,,,SOFR,,,
"""
_NOTES = """id,type,notional,start,end,rate,gearing,cms_tenor,short_tenor,lower_bound,upper_bound,\
first_call,ex_coupon_days,cancel_right,side,price
STEEP,steepener,5mm,2026-06-15,5Y,,2.5,10Y,2Y,,,2027-06-15,,,,98.5
INVERSE,inverse floater,4mm,2026-06-15,3Y,8.5%,1.5,,,,,,,,,
RANGE,range accrual,3mm,2026-06-15,2Y,5.25%,,,,1.5%,4.5%,,,,,
GILT,bond,2mm,2024-03-20,2029-03-20,4.25%,,,,,,,7,,,99.25
CANCEL,cancellable,6mm,2026-06-15,4Y,3.75%,,,,,,2Y,,theirs,pay,
"""

SAMPLES = {
    "table of quotes": Sample(_stored("formats/market-version-1.csv"), 2, _market),
    "grid of swaptions": Sample(_rows(_SWAPTIONS), 2, _market, False),
    "grid of smiles": Sample(_rows(_SMILES), 2, _market, False),
    "grid of caps": Sample(_rows(_CAPS), 2, _market, False),
    "ORE's quotes": Sample(_rows(_ORE), 0, _market, False),
    "scenarios": Sample(_rows(_SCENARIOS), 1, _scenarios),
    "netting terms": Sample(_stored("formats/netting-version-1.csv"), 2, _netting),
    "trades of a desk": Sample(_stored("trades-version-2.csv"), 2, _trades),
    "trades with netting sets": Sample(_rows(_NETTED), 1, _trades),
    "trades with notes": Sample(_rows(_NOTES), 1, _trades),
    **{f"fixings of {name}": _published(text) for name, text in PUBLISHED.items()},
}
