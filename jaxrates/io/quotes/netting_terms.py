"""Read the terms of netting sets: a row for each, and one for the holder of the book.

    # jaxrates netting sets version 1
    netting_set, counterparty, threshold, margin_period, recovery,   1Y,    5Y, borrowing
    A-CSA,       Bank A,             1mm,            2W,      40%, 45bp,  80bp,
    B,           Company B,             ,              ,      25%, 90bp, 210bp,
    own,         ,                      ,              ,      40%, 35bp,  60bp,      50bp

A column whose heading is a tenor holds credit spreads. docs/netting-sets.md has the whole layout.
"""

import functools
import os
import re
from collections.abc import Callable
from typing import Any, Literal

from jaxrates.dated.spellings import spelling_of
from jaxrates.desk.netting_terms import OWN, Credit, NettingTerms
from jaxrates.desk.quotes import length_of
from jaxrates.io.quotes import cells
from jaxrates.io.quotes.netting_cells import AMOUNTS, Cell, Figures
from jaxrates.io.tables.body import doubt_widths, names_nothing
from jaxrates.io.tables.options import Options
from jaxrates.io.tables.quoting import quote
from jaxrates.io.tables.sheet import caption_above, cell_at, head
from jaxrates.io.tables.source import about, read_rows
from jaxrates.io.tables.text import Rows, plain
from jaxrates.io.trades.cells import tidy
from jaxrates.io.trades.labels import IN_BASIS_POINTS, IN_PERCENT
from jaxrates.io.trades.netting_sets import as_a_name
from jaxrates.risk.collateral import Collateral

VERSION = 1
MAX_BYTES, MAX_ROWS = 2**23, 50_000
_STATED_VERSION = re.compile(r"jaxrates\W*netting\W*sets\W*version\W*(\w+)", re.IGNORECASE)
_MOST_FAULTS = 5  # that one message names

_ALSO = {
    "netting_set": "netting set id, netting set name, netting agreement",
    "counterparty": "counterparty id, counterparty name, cpty",
    "collateral": "csa, collateralised, collateralized",
    "threshold": "threshold amount",
    "minimum_transfer": "minimum transfer amount, min transfer, mta",
    "independent_amount": "independent amount held, ia",
    "margin_period": "margin period of risk, mpor, margin period days, mpor days",
    "recovery": "recovery rate",
    "borrowing": "borrowing spread, funding spread",
    "lending": "lending spread",
}
_COLUMNS = {
    spelling_of(label): name for name, also in _ALSO.items() for label in (name, *also.split(","))
}
_REMARKS = re.compile("(note|comment|remark)s?|description|source|rating|sector|country|lei")
_OF_A_SPREAD = re.compile(r"(?<![a-z])(cds|credit|spreads?)(?![a-z])")
_OF_COLLATERAL, _OF_FUNDING = (*AMOUNTS, "margin_period"), ("borrowing", "lending")


def read_netting_terms(
    path: str | os.PathLike[str],
    *,
    unit: Literal["percent", "decimal"] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: Literal[".", ","] | None = None,
) -> NettingTerms:
    r"""The collateral and credit spreads of netting sets, from a CSV or xlsx file of up to 8 MiB.

    docs/netting-sets.md lists the columns. A bad cell is a `ValueError` that names its row and
    column. The options are those of `read_yields`.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "netting.csv")
    ...     _ = path.write_text("netting_set,threshold,1Y,5Y\nA,1mm,45bp,80bp\n")
    ...     terms = jxr.read_netting_terms(path)
    >>> print(terms.collateral["A"].threshold, terms.credit["A"])
    1000000.0 Credit(spreads={'1Y': 0.0045, '5Y': 0.008}, recovery=0.4)
    """
    return read_terms(path, Options(**{k: v for k, v in locals().items() if k != "path"}))


def read_terms(path: str | os.PathLike[str], options: Options) -> NettingTerms:
    """The work of `read_netting_terms`, which notes in the `options` how the file was read."""
    with about(path, options, "row") as name:
        rows = read_rows(name, MAX_BYTES, options, _is_understood, lambda x: bool(_header_line(x)))
        if not (first := _header_line(rows)):
            raise ValueError("found no header such as 'netting_set,counterparty,threshold,1Y,5Y'.")
        stated = _STATED_VERSION.search(caption_above(rows, first))
        if stated and stated[1] != str(VERSION):
            raise ValueError(
                f"it is of version {quote(stated[1])}, but this release reads up to version "
                f"{VERSION}. Upgrade jaxrates."
            )
        body = _body(rows, first)
        lines = (row["netting_set"].line for row in body)
        doubt_widths(rows[first], {line: rows[line] for line in lines}, options)
        terms, faults = _Terms(Figures(options, body)), []
        for row in body:
            try:
                terms.add(row)
            except ValueError as error:
                faults.append(str(error))
        if faults:
            more = len(faults) - _MOST_FAULTS
            raise ValueError(
                " ".join(faults[:_MOST_FAULTS]) + f" {more:,} more rows are bad." * (more > 0)
            )
    return terms.whole()


def _meaning(label: str) -> str | None:
    """A heading's column, or the tenor of its spreads, whatever unit follows it."""
    label = IN_BASIS_POINTS.sub("", IN_PERCENT.sub("", plain(label[:100]).strip().lower()))
    return _COLUMNS.get(spelling_of(label)) or cells.tenor(_OF_A_SPREAD.sub("", label).strip(" _-"))


def _is_understood(cell: str) -> bool:
    return cells.is_figure(cell) or _meaning(cell) is not None


def _header_line(rows: Rows) -> int:
    """The line of the header, or 0 if there is none."""
    for line, row in head(rows).items():
        meanings = set(map(_meaning, row)) - {None}
        if meanings & {"netting_set", "counterparty"} and len(meanings) > 1:
            return line
    return 0


def _places(line: int, labels: list[str]) -> dict[str, int]:
    """Where each column is. With no netting sets, each counterparty is one."""
    places: dict[str, int] = {}
    seen: dict[object, str] = {}
    for place, label in enumerate(labels):
        if label and not _REMARKS.fullmatch(spelling_of(label)):
            with cells.in_cell(line, label):
                if not (name := _meaning(label)):
                    raise ValueError(
                        "a heading must be a tenor such as 5Y, 'notes', or one of "
                        f"{', '.join(_ALSO)}."
                    )
                if (key := name if name in _ALSO else length_of(name)) in seen:
                    raise ValueError(f"it repeats {quote(seen[key])}.")
                places[name], seen[key] = place, label
    if "netting_set" not in places:
        places["netting_set"] = places.pop("counterparty")
    return places


def _body(rows: Rows, first: int) -> list[dict[str, Cell]]:
    """Each row below the header, as its filled cells and its name, by column."""
    labels, body = rows[first], []
    places = _places(first, labels)
    for line, row in rows.items():
        if line <= first or row == labels or names_nothing(row):
            continue
        for place, text in enumerate(row):
            if text and not cell_at(labels, place):
                raise ValueError(f"line {line}, column {place + 1}: {quote(text)} has no heading.")
        own = {}
        for name, place in places.items():
            text = cell_at(row, place)
            text = as_a_name(text) if name in ("netting_set", "counterparty") else tidy(text)
            if text or name == "netting_set":
                own[name] = Cell(text, line, labels[place])
        body.append(own)
        if len(body) > MAX_ROWS:
            raise ValueError(f"it has more than the limit of {MAX_ROWS:,} netting sets.")
    if not body:
        raise ValueError(f"there are no netting sets below the header in line {first}.")
    return body


class _Terms:
    """A file's terms, as its rows are added."""

    def __init__(self, figures: Figures) -> None:
        self.figures = figures
        self.lines: dict[str, int] = {}
        self.collateral: dict[str, Collateral] = {}
        self.counterparties: dict[str, str] = {}
        self.credit: dict[str, tuple[Credit, int]] = {}
        self.own: dict[str, Any] = {}

    def add(self, row: dict[str, Cell]) -> None:
        title = row["netting_set"]
        name = OWN if title.text.lower() == OWN else title.text
        if not name:
            raise title.fault("it is empty.")
        if self.lines.setdefault(name, title.line) != title.line:
            raise title.fault(f"{quote(name)} is in line {self.lines[name]} too.")
        for column in ("collateral", *_OF_COLLATERAL) if name == OWN else _OF_FUNDING:
            if column in row and self.figures.says_something(row[column]):
                whose = "a netting set" if name == OWN else f"the row {OWN!r}"
                raise row[column].fault(f"only {whose} has this, but it is {{}}.")
        credit = self._credit(row)
        if name == OWN:
            if "lending" in row and "borrowing" not in row:
                raise row["lending"].fault("it needs a borrowing spread beside it.")
            self.own = {
                k: self.figures.spread(row[k], signed=True) for k in _OF_FUNDING if k in row
            }
            self.own["own_credit"] = credit
            return
        party = row.get("counterparty", title)
        if party.text.lower() == OWN:
            raise party.fault("{} stands for the holder of the book, so it is no counterparty.")
        self.counterparties[name] = party.text
        if (collateral := self._collateral(row)) is not None:
            self.collateral[name] = collateral
        if credit is not None:
            earlier, line = self.credit.setdefault(party.text, (credit, title.line))
            if earlier != credit:
                raise party.fault(
                    f"{{}} has other spreads or another recovery in line {line}. Give them once."
                )
        elif "recovery" in row:
            self.figures.recovery(row["recovery"])

    def _collateral(self, row: dict[str, Cell]) -> Collateral | None:
        """The row's agreement, if it says that it has one, or else if it has any of its terms."""
        terms = {name: row[name] for name in _OF_COLLATERAL if name in row}
        if not (self.figures.flag(row["collateral"]) if "collateral" in row else terms):
            return None
        readers: dict[str, Callable[[Cell], float]] = {
            "threshold": self.figures.threshold,
            "minimum_transfer": functools.partial(self.figures.amount, signed=False),
            "independent_amount": functools.partial(self.figures.amount, signed=True),
            "margin_period": self.figures.period,
        }
        return Collateral(**{name: readers[name](cell) for name, cell in terms.items()})

    def _credit(self, row: dict[str, Cell]) -> Credit | None:
        spreads = {k: self.figures.spread(cell) for k, cell in row.items() if k not in _ALSO}
        if not spreads:
            return None
        stated = {"recovery": self.figures.recovery(row["recovery"])} if "recovery" in row else {}
        with cells.in_cell(row["netting_set"].line, row[max(spreads, key=length_of)].label):
            return Credit(spreads, **stated)

    def whole(self) -> NettingTerms:
        credit = {party: each for party, (each, _) in self.credit.items()}
        return NettingTerms(
            collateral=self.collateral,
            counterparties=self.counterparties,
            credit=credit,
            **self.own,
        )
