"""Our own table of quotes, with a row for each. docs/quotes.md describes it."""

import re
from typing import Any

import numpy as np

from jaxrates.dated.spellings import named, spelling_of
from jaxrates.desk.quotes import VOLATILITY_KINDS, Quote, QuoteError, index_named, kind_named
from jaxrates.io.quotes import cells
from jaxrates.io.quotes.cells import Contents, Request, in_cell
from jaxrates.io.tables.body import doubt_widths, is_a_comment, is_a_sentence, lone_cell
from jaxrates.io.tables.dates import is_date, month_in
from jaxrates.io.tables.options import Options, ask
from jaxrates.io.tables.quoting import listed, quote
from jaxrates.io.tables.sheet import caption_above, cell_at, head
from jaxrates.io.tables.text import Rows
from jaxrates.io.trades.cells import tidy
from jaxrates.io.trades.labels import IN_BASIS_POINTS, IN_PERCENT

VERSION = 1
_STATED_VERSION = re.compile(r"jaxrates\W*market\W*version\W*(\w+)", re.IGNORECASE)

TERMS = ("start", "expiry", "strike", "volatility", "shift", "versus", "label")
COLUMNS = ("date", "index", "kind", "tenor", "value", *TERMS)
_ALSO = {
    "date": "as of, as of date, quote date, valuation date",
    "index": "curve",
    "kind": "type, instrument, product",
    "tenor": "term, maturity, end, end date",
    "value": "quote, rate, mid",
    "start": "start date, month, contract",
    "expiry": "option expiry",
    "strike": "offset, strike offset",
    "volatility": "vol type, volatility type",
    "label": "name",
    "unit": "units",
}
_NAMES = {
    spelling_of(spelling): name
    for name in (*COLUMNS, "unit")
    for spelling in (name, *_ALSO.get(name, name).split(","))
}
# Columns that say nothing of a quote's terms. Any other that is not known is refused.
_REMARKS = re.compile(
    r"(note|comment|remark)s?|description|source|ticker|ric|id|no|row|unnamed0|currency|ccy|bid|ask"
)
_UNITS = {"bps": "bp", "price": "decimal"} | {unit: unit for unit in cells.PLACES}
# From here up, a rate with no unit may well be a low one in percent, as in a file of trades.
_DOUBTFUL_RATE = 0.1
_MOST_FAULTS = 5
_FRA = re.compile(r"(\d\d?) ?[x×] ?(\d\d?)", re.IGNORECASE)


def _name_of(label: str) -> str | None:
    """The column that a label names, less any unit at its end."""
    return _NAMES.get(spelling_of(IN_BASIS_POINTS.sub("", IN_PERCENT.sub("", label.lower()))))


def is_a_label(cell: str) -> bool:
    return _name_of(cell) is not None


def header_line(rows: Rows) -> int:
    """The line that names the kind and two more of the columns, or 0 if none does."""
    named = {line: set(map(_name_of, row)) - {None} for line, row in head(rows).items()}
    return next((line for line, names in named.items() if "kind" in names and len(names) > 2), 0)


def stated_version(rows: Rows) -> str | None:
    """The version that a line above the header gives, if one does."""
    stated = _STATED_VERSION.search(caption_above(rows, header_line(rows)))
    return stated[1] if stated else None


def read_table(path: str, rows: Rows, request: Request, options: Options) -> Contents:
    """The quotes and fixings below the header. Up to five bad rows are named at once."""
    line, contents = header_line(rows), Contents(path)
    if (stated := stated_version(rows)) and stated != str(VERSION):
        raise ValueError(
            f"it is of version {quote(stated)}, but this release reads up to version {VERSION}. "
            "Upgrade jaxrates."
        )
    table = _Table(rows, line, request, options)
    doubt_widths(table.header, table.rows, options)
    faults, dated = [], []
    for number in table.rows:
        try:
            dated += table.read(number, contents)
        except ValueError as error:
            faults.append(str(error))
    if faults:
        more = f" {len(faults) - _MOST_FAULTS:,} more rows are bad." * (len(faults) > _MOST_FAULTS)
        raise ValueError(" ".join(faults[:_MOST_FAULTS]) + more)

    days = [day for day, _ in dated if day is not None]
    if len(set(days)) > 1 and len(days) < len(dated):
        first = next(each for day, each in dated if day is None)
        raise ValueError(f"it has quotes of several days, so {first.described()} needs a date.")
    if dated and not days:
        title = {n: row for n, row in rows.items() if n < line}
        day = cells.date_in_title(title, request.date, options)
        days = [] if day is None else [day]
    contents.choose_day(days, request.date)
    contents.quotes = [each for day, each in dated if day is None or day == contents.date]
    if others := len(dated) - len(contents.quotes):
        contents.unused["of other days"] += others
    return contents


class _Table:
    """The rows below a header, as a cell for each known column."""

    def __init__(self, rows: Rows, line: int, request: Request, options: Options) -> None:
        self.header, self.request, self.options = rows[line], request, options
        self.rows = {
            number: row
            for number, row in rows.items()
            if number > line and row != self.header and not _is_a_remark(row)
        }
        self.places = self._places(line)
        self.days = cells.days_in(
            {
                cell: f"line {number}, column {quote(self.header[self.places[name]])}"
                for number in reversed(self.rows)
                for name in ("date", "start", "tenor")
                if is_date(cell := self.cell(number, name))
            },
            options,
        )
        self._has_doubted = False

    def _places(self, line: int) -> dict[str, int]:
        places: dict[str, int] = {}
        for place, label in enumerate(self.header):
            if (name := _name_of(label)) is None:
                is_a_remark = _REMARKS.fullmatch(spelling_of(label)) or (place, label) == (0, "")
                if not is_a_remark and any(cell_at(row, place) for row in self.rows.values()):
                    raise ValueError(
                        f"line {line}, column {place + 1}: {quote(label)} is none of the columns "
                        f"{', '.join(COLUMNS)}, unit or note. Rename or remove it."
                    )
            elif places.setdefault(name, place) != place:
                raise ValueError(
                    f"line {line}: columns {quote(self.header[places[name]])} and {quote(label)} "
                    f"both give the {name}. Keep one."
                )
        needed = ("tenor", "value", *(() if self.request.index else ("index",)))
        if lacking := [name for name in needed if name not in places]:
            raise ValueError(f"line {line}: the header lacks {listed(lacking)}.")
        return places

    def cell(self, line: int, name: str) -> str:
        cell = cell_at(self.rows[line], self.places[name]) if name in self.places else ""
        return cell if name == "label" else tidy(cell)

    def _label(self, name: str) -> str:
        return self.header[self.places[name]] if name in self.places else name

    def read(self, line: int, contents: Contents) -> list[tuple[np.datetime64 | None, Quote]]:
        """A row's date and quote. A fixing, or a row with no value, goes to `contents` instead."""
        if any(self.rows[line][len(self.header) :]):
            raise ValueError(f"line {line} runs past the last column, {quote(self.header[-1])}.")
        terms: dict[str, Any] = {"tenor": None}
        for name in dict.fromkeys(("kind", *COLUMNS)):
            with in_cell(line, self._label(name)):
                if (cell := self.cell(line, name)) or name in ("kind", "index"):
                    terms |= self._meaning(line, name, cell, terms)
        if "value" not in terms:
            contents.unused["with no value"] += 1
            return []
        date, needed = terms.pop("date", None), "date" if terms["kind"] == "fixing" else "tenor"
        try:
            if not self.cell(line, needed):
                raise QuoteError(needed, f"a {terms['kind']} needs its {needed}.")
            if terms["kind"] == "fixing":
                contents.add_fixing(terms["index"], date, terms["value"])
                return []
            if terms["kind"] in VOLATILITY_KINDS and "volatility" not in terms:
                terms["volatility"] = self.request.volatility
            if "shift" not in terms and terms.get("volatility") == "black":
                terms["shift"] = self.request.shift
            return [(date, Quote(**terms, source=contents.source(line)))]
        except QuoteError as error:
            with in_cell(line, self._label(error.term)):
                raise

    def _meaning(self, line: int, name: str, cell: str, terms: dict[str, Any]) -> dict[str, Any]:
        """The terms that one cell gives, in the light of those to its left."""
        if name == "kind":
            is_fixing = spelling_of(cell) in ("fixing", "fixings")
            return {name: "fixing" if is_fixing else kind_named(name, cell)}
        if name == "index":
            return {name: index_named(name, cell or self.request.index or "")}
        if name == "date":
            if cell not in self.days:
                raise ValueError(f"{quote(cell)} is not a date such as 2024-06-10.")
            return {name: self.days[cell]}
        if name == "strike" and cell.upper() == "ATM":
            return {}
        if name in ("value", "strike", "shift"):
            return {name: self._figure(line, name, cell, terms["kind"])}
        if name in terms and name != "tenor":
            raise ValueError(f"the tenor gives the {name} already. Leave one of them out.")
        if name == "tenor" and (both := _start_and_tenor(cell, terms["kind"])):
            return both
        if name == "start" and terms["kind"] == "future" and (month := self._month(cell)):
            return {name: month}
        if name in ("tenor", "start", "expiry"):
            return {name: cells.tenor(cell) or str(self.days.get(cell, cell))}
        return {name: cell}

    def _month(self, cell: str) -> str | None:
        """The month that a future's start names. A spreadsheet turns one into its first day."""
        day = str(self.days.get(cell, ""))
        return day[:7] if day.endswith("-01") else month_in(cell)

    def _figure(self, line: int, name: str, cell: str, kind: str) -> float:
        if name == "value" and kind == "future":
            return cells.price(cell)
        label = self._label(name).lower()
        unit = "percent" if IN_PERCENT.search(label) else None
        unit = "bp" if IN_BASIS_POINTS.search(label) else unit
        if name == "value" and (stated := self.cell(line, "unit")):
            unit = "percent" if stated == "%" else named("The row's unit", stated, _UNITS)
        value = cells.number(cell, unit or self.options.unit or "decimal")
        is_bare = not (unit or self.options.unit) and cell[-1].isdigit()
        is_a_rate = name == "value" and kind not in VOLATILITY_KINDS
        if is_bare and is_a_rate and value >= _DOUBTFUL_RATE and not self._has_doubted:
            self._has_doubted = True
            self.options.doubts.append(
                f"line {line}, column {quote(self._label(name))}: {quote(cell)} is taken as a "
                f"decimal, so as {100 * value:g}%. Write a percent sign, or pass "
                f"{ask('unit', repr('percent'))} or 'decimal'."
            )
        return value


def _is_a_remark(row: list[str]) -> bool:
    """Whether a row is a comment, a lone cell of several words, or the fence of pasted code."""
    return is_a_comment(row[0]) or " " in lone_cell(row) or is_a_sentence(row)


def _start_and_tenor(cell: str, kind: str) -> dict[str, str]:
    """The terms in a FRA's "3x9", or in a swaption's or a forward swap's "5Yx10Y"."""
    if kind == "fra" and (months := _FRA.fullmatch(cell)) and int(months[2]) > int(months[1]):
        return {"start": f"{months[1]}M", "tenor": f"{int(months[2]) - int(months[1])}M"}
    if kind in ("swap", "swaption") and (pair := cells.pair_of_tenors(cell)):
        return {"start" if kind == "swap" else "expiry": pair[0], "tenor": pair[1]}
    return {}
