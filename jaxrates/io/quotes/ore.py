"""Open Source Risk Engine's files, in which a line is a date, a name and a value.

A name is a path of terms. Those that are read are, with optional parts in brackets:

    MM/RATE/currency/[index]/days to the start/tenor
    FRA/RATE/currency/start/tenor
    MM_FUTURE/PRICE/currency/the month in which its period starts/contract/tenor
    OI_FUTURE/PRICE/currency/the month in which its period ends/contract/tenor
    IR_SWAP/RATE/currency/[index]/start/the index's term/tenor
    BASIS_SWAP/BASIS_SPREAD/the flat index's term/the other's term/currency/tenor
    SWAPTION/measure/currency/[index]/expiry/tenor/ATM, or .../Smile/offset
    CAPFLOOR/measure/currency/[index]/tenor/the index's term/at the money?/relative?/strike

A measure is RATE_NVOL, RATE_LNVOL or RATE_SLNVOL, and the last has a line with its SHIFT. A name
with no slash, such as USD-SOFR, is a fixing's. ORE keeps conventions in other files, so each quote
is taken to follow its market's.
"""

import contextlib
import re
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from jaxrates.desk.quotes import INDICES, Quote, index_named, length_of
from jaxrates.io.quotes import cells
from jaxrates.io.quotes.cells import Contents, Request, in_cell
from jaxrates.io.tables.body import is_a_comment, is_a_sentence
from jaxrates.io.tables.dates import is_date
from jaxrates.io.tables.options import Options
from jaxrates.io.tables.quoting import quote
from jaxrates.io.tables.sheet import head
from jaxrates.io.tables.text import Rows

_NAME = re.compile(r"[A-Z_]+/[A-Z_]+/.+|[A-Z]{3}-[\w-]+")
_MEASURES = {"RATE_NVOL": "normal", "RATE_LNVOL": "black", "RATE_SLNVOL": "black"}
_FIRST_ESTR = np.datetime64("2019-10-02")
_DOLLAR_LIBOR_ENDED = np.datetime64("2023-07-01")
_DEPOSITS_OF_A_DAY = {0: "ON", 1: "TN", 2: "SN"}

Terms = dict[str, Any]


class _Line(NamedTuple):
    date: np.datetime64
    name: str
    value: str


def is_a_name(cell: str) -> bool:
    return bool(_NAME.fullmatch(cell))


def is_ore(rows: Rows) -> bool:
    """Whether most of the first lines are a date, one of ORE's names and a value."""
    lines = [parts for row in head(rows).values() if (parts := _parts(row))]
    count = sum(len(each) == 3 and is_date(each[0]) and is_a_name(each[1]) for each in lines)
    return 2 * count >= max(len(lines), 1)


def _parts(row: list[str]) -> list[str]:
    """A line's three parts, or none if it is a comment. ORE lets one file mix its separators."""
    parts = list(filter(None, row))
    parts = parts if len(parts) == 3 else re.split(r"[,;\s]+", " ".join(parts))
    return [] if is_a_comment(parts[0]) else parts


def read_ore(path: str, rows: Rows, request: Request, options: Options) -> Contents:
    """One day's quotes, and any fixings. Every other line is counted, by its kind."""
    contents, lines = Contents(path), _lines(rows, options)
    contents.choose_day([line.date for line in lines.values() if "/" in line.name], request.date)
    names = _Names([line for line in lines.values() if line.date == contents.date])
    found: dict[tuple[object, ...], list[tuple[int, Quote]]] = defaultdict(list)
    for number, (date, name, value) in lines.items():
        if "/" not in name:
            if (index := _known(name)) is None:
                contents.unused["fixings of other indices"] += 1
                continue
            with in_cell(number, 3):
                contents.add_fixing(index, date, cells.number(value))
        elif date != contents.date:
            contents.unused["of other days"] += 1
        elif (each := _quote(number, name, value, names, contents)) is not None:
            found[each.contract].append((number, each))
        elif name not in names.used_shifts:
            contents.unused["/".join(name.split("/")[:2])] += 1

    for repeats in found.values():
        first = repeats[0][1]
        if all(each.value == first.value for _, each in repeats):
            contents.quotes.append(first)
        else:  # nothing says which is right
            contents.unused[f"{first.index} {first.kind} quotes that disagree"] += len(repeats)
    return contents


def _lines(rows: Rows, options: Options) -> dict[int, _Line]:
    """The lines of data, without comments and any words above or below them."""
    parts = {number: each for number, row in rows.items() if (each := _parts(row))}
    first = next(n for n, each in parts.items() if len(each) == 3 and is_a_name(each[1]))
    parts = {
        n: each
        for n, each in parts.items()
        if is_date(each[0])
        or any("/" in part and is_a_name(part) for part in each)
        or (n >= first and not is_a_sentence(rows[n]))
    }
    days = cells.days_in({each[0]: f"line {n}" for n, each in reversed(parts.items())}, options)
    for number, each in parts.items():
        if len(each) != 3:
            raise ValueError(
                f"line {number} has {len(each)} cells, not a date, a name and a value."
            )
        if each[0] not in days:
            raise ValueError(f"line {number}, column 1: {quote(each[0])} is not a date.")
    return {number: _Line(days[each[0]], *each[1:]) for number, each in parts.items()}


def _quote(number: int, name: str, value: str, names: "_Names", contents: Contents) -> Quote | None:
    """The quote in a line, or None if it is of a kind or an index that is not used."""
    with in_cell(number, 2):
        terms = names.terms(name)
    if terms is None or terms["index"] is None:
        return None
    with in_cell(number, 3):
        figure = cells.price(value) if terms["kind"] == "future" else cells.number(value)
    if figure == 0 and "volatility" in terms:  # which only holds a missing quote's place
        return None
    try:
        return Quote(**terms, value=figure, source=contents.source(number))
    except ValueError as error:
        with in_cell(number, 3 if getattr(error, "term", "") == "value" else 2):
            raise


def _known(name: str) -> str | None:
    with contextlib.suppress(ValueError):
        return index_named("index", name)
    return None


class _Names:
    """Reads the names of one day's quotes, some of which depend on that day's other lines."""

    def __init__(self, lines: list[_Line]) -> None:
        self.today = lines[0].date if lines else _FIRST_ESTR
        self.shifts = {line.name: line.value for line in lines if "/SHIFT/" in line.name}
        shifted = {line.name.split("/")[0] for line in lines if "/RATE_SLNVOL/" in line.name}
        self.used_shifts = {name for name in self.shifts if name.split("/")[0] in shifted}

    def terms(self, name: str) -> Terms | None:
        """The terms of a `Quote`, but for its value. Its index is None if it is not one of ours."""
        kind, measure, *rest = name.split("/")
        match kind, measure, rest:
            case "MM", "RATE", [currency, *named, start, tenor] if not named[1:]:
                return self._deposit(self.index(currency, tenor, *named), start, tenor)
            case "FRA", "RATE", [currency, start, tenor]:
                index = self.index(currency, tenor)
                return {"kind": "fra", "index": index, "start": start, "tenor": tenor}
            case "MM_FUTURE", "PRICE", [currency, month, _, tenor]:
                index = self.index(currency, tenor)
                return {"kind": "future", "index": index, "start": month[:7], "tenor": tenor}
            case "OI_FUTURE", "PRICE", [currency, month, contract, tenor]:
                return self._overnight_future(currency, month, contract, tenor)
            case "IR_SWAP", "RATE", [currency, *named, start, term, tenor] if not named[1:]:
                return self._swap(self.index(currency, term, *named), start, tenor)
            case "BASIS_SWAP", "BASIS_SPREAD", [flat, term, currency, tenor]:
                versus = self.index(currency, flat)
                index = self.index(currency, term) if versus and flat != term else None
                return {"kind": "basis", "index": index, "tenor": tenor, "versus": versus}
            case "SWAPTION", _, [currency, *more] if measure in _MEASURES:
                return self._swaption(measure, currency, more)
            case "CAPFLOOR", _, [currency, *named, tenor, term, money, relative, strike] if (
                measure in _MEASURES and not named[1:]
            ):
                is_relative = relative.lower() in ("1", "true", "y")
                is_at_the_money = money.lower() in ("1", "true", "y")
                if is_relative and cells.number(strike):
                    return None
                return {
                    "kind": "cap",
                    "index": self.index(currency, term, *named),
                    "tenor": tenor,
                    "strike": None if is_at_the_money or is_relative else cells.number(strike),
                } | self._measure(kind, measure, currency, named, term)
        return None

    def index(self, currency: str, term: str, name: str = "") -> str | None:
        """The index with this name, or else the currency's usual one of this term."""
        if name:
            spellings = (name, name + term, currency + name, currency + name + term)
            index = next(filter(None, map(_known, spellings)), None)
            return index if index and INDICES[index].currency == currency else None
        if currency == "EUR" and term == "1D":
            return "ESTR" if self.today >= _FIRST_ESTR else "EONIA"
        if currency == "USD" and term == "1D":  # ORE's markets name SOFR, and not federal funds
            return "EFFR"
        wanted = (currency, {"1D": 0, "3M": 3, "6M": 6}.get(term))
        return next((name for name, index in INDICES.items() if index == wanted), None)

    def _deposit(self, index: str | None, start: str, tenor: str) -> Terms | None:
        months, days = length_of(start)
        if months or days not in _DEPOSITS_OF_A_DAY:
            return None
        terms = {"kind": "deposit", "index": index, "tenor": tenor}
        if tenor == "1D":
            return terms | {"tenor": _DEPOSITS_OF_A_DAY[days]}
        return terms if days else terms | {"start": self.today}

    def _swap(self, index: str | None, start: str, tenor: str) -> Terms:
        """ORE starts a swap on its convention's spot date, even if the name says 0D or 2D."""
        terms = {"kind": "swap", "index": index, "tenor": _iso(tenor)}
        if start == "0D" and tenor.endswith("D"):  # but one of a few days fills the gap to spot
            return terms | {"start": self.today}
        return terms if start in ("0D", "1D", "2D") else terms | {"start": _iso(start)}

    def _overnight_future(self, currency: str, month: str, contract: str, tenor: str) -> Terms:
        if not re.match(r"\d{4}-(0[1-9]|1[0-2])", month):
            raise ValueError(f"{quote(month)} is not a month such as 2024-09.")
        # A monthly contract lies within its month, and a longer one ends in the middle of its own.
        months = length_of(tenor)[0]
        start = np.datetime64(month[:7]) - np.timedelta64(0 if months == 1 else months, "M")
        index = self.index(currency, "1D")
        if currency == "USD" and not re.search(r"FF|ZQ", contract):
            index = "SOFR"
        return {"kind": "future", "index": index, "start": str(start), "tenor": tenor}

    def _swaption(self, measure: str, currency: str, rest: list[str]) -> Terms | None:
        match rest:
            case [*named, expiry, tenor, "ATM"] if not named[1:]:
                strike = None
            case [*named, expiry, tenor, "Smile", offset] if not named[1:]:
                strike = cells.number(offset)
            case _:
                return None
        if named or currency == "EUR":
            index = self.index(currency, "6M", *named)
        elif self.today >= _DOLLAR_LIBOR_ENDED:  # before which they may be options on a LIBOR
            index = next((name for name in INDICES if INDICES[name].currency == currency), None)
        else:
            return None
        terms = {"kind": "swaption", "index": index, "expiry": expiry, "tenor": tenor}
        return (
            terms | {"strike": strike} | self._measure("SWAPTION", measure, currency, named, tenor)
        )

    def _measure(self, kind: str, measure: str, currency: str, named: list[str], key: str) -> Terms:
        if measure != "RATE_SLNVOL":
            return {"volatility": _MEASURES[measure]}
        if (name := "/".join([kind, "SHIFT", currency, *named, key])) not in self.shifts:
            raise ValueError(f"a shifted volatility needs a line for {name}.")
        return {"volatility": "black", "shift": cells.number(self.shifts[name])}


def _iso(time: str) -> str:
    """A date such as 20240918 with its hyphens. A tenor is left alone."""
    return re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", time)
