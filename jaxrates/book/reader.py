"""Read a book of dated trades from a text file or a workbook."""

import os
from collections import Counter
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxrates.book.book import Book, as_in_its_file
from jaxrates.book.columns import Columns
from jaxrates.book.header import COLUMNS, RATES, REQUIRED, WORDS, header_line, name_of
from jaxrates.book.terms import TYPES, USES, Conventions, Figures
from jaxrates.market.dated.days import DateLike, Days, TermsError, days_between, named, one_day
from jaxrates.market.dated.fixings import Fixings
from jaxrates.market.options import Options
from jaxrates.market.source import about, read_rows
from jaxrates.market.table import YieldTable
from jaxrates.market.text import listed

MAX_BYTES = 128 * 2**20
_AT_ONCE = 20_000  # trades, whose dates are laid out together
_SIDES = dict.fromkeys(("pay", "payer", "pay fixed"), "pay")
_SIDES |= dict.fromkeys(("receive", "receiver", "receive fixed", "rec"), "receive")


def read_book(
    path: str | os.PathLike[str],
    today: DateLike,
    *,
    fixings: Any = None,
    day_first: bool | None = None,
    unit: Literal["percent", "decimal"] | None = None,
    sheet: str | int | None = None,
    header_row: int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: Literal[".", ","] | None = None,
    date_format: str | None = None,
) -> Book:
    r"""The trades in a CSV or xlsx file of at most 128 MiB, as they stand on `today`.

    docs/books.md lists the columns. A bad row is left out, and `.rejected` has its id, row, column
    and cause. A fault of the whole file is a `ValueError`. `fixings` are past floating rates by the
    date on which they were set, or a table from `read_yields`. The other options are as for that.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "trades.csv")
    ...     _ = path.write_text("id,type,notional,end,rate\nA,bond,1e6,10Y,4%\nB,bond,1e6,x,4%\n")
    ...     book = jxr.read_book(path, "2024-01-15")
    >>> print(book.ids, book.rejected["B"])
    ['A'] Row 3, column 'end': 'x' is neither a date nor a tenor such as 5Y.
    """
    options = {k: v for k, v in locals().items() if k not in ("path", "today", "fixings")}
    return read_trades(path, today, fixings, Options(**options)).book


class Trades(NamedTuple):
    """A book, each trade's type, and how the file was read."""

    book: Book
    types: np.ndarray
    assumed: dict[str, str]


def read_trades(path: Any, today: DateLike, fixings: Any, options: Options) -> Trades:
    today = one_day("today", today)
    if not (fixings is None or isinstance(fixings, YieldTable)):
        if not hasattr(fixings, "items"):
            raise TypeError(
                "fixings must be rates by date, or a table from read_yields. One trade's own go "
                "in the file's column 'fixing'."
            )
        fixings = Fixings.of(fixings, 1)
    with about(path, options, "row") as name:
        rows = read_rows(
            name, MAX_BYTES, options, lambda c: bool(name_of(c)), lambda r: bool(header_line(r))
        )
        columns = Columns(rows, options)
        del rows
        ids, types = _ids(columns), _chosen(columns, "type", TYPES)
        figures, notionals = _figures(columns, types, today), columns.numbers("notional")
        _check_terms(columns, types)
        resolved = list(_resolved(columns, types, figures, today, fixings))
        if not resolved:
            raise ValueError(f"not one trade can be read. {columns.faults[0]}")
    taken = np.concatenate([rows for rows, _ in resolved])
    book = Book((instrument for _, instrument in resolved), notionals[taken], ids[taken])
    bad = ~columns.sound
    book = as_in_its_file(book, taken, dict(zip(ids[bad], columns.faults[bad], strict=True)))
    return Trades(book, types[~bad], options.assumed)


def _ids(columns: Columns) -> np.ndarray:
    """A row that has none, or shares one, is known by its number too."""
    ids = columns.mapped("id", str)
    counts = Counter(ids)
    shared = np.array([counts[each] > 1 for each in ids])
    columns.fault(ids == "", "id", "It is empty")
    columns.fault(shared, "id", "{} is also the id of another row")
    for row in np.flatnonzero(shared | (ids == "")):
        ids[row] = f"{ids[row]} (row {columns.lines[row]})".strip()
    return ids


def _chosen(columns: Columns, name: str, spellings: dict[str, str]) -> np.ndarray:
    def meaning(cell: str) -> str:
        try:
            return named(name, cell, spellings)
        except ValueError:
            return ""

    chosen = columns.mapped(name, meaning)
    choices = listed(dict.fromkeys(spellings.values()), 6)
    columns.fault((chosen == "") & columns.filled(name), name, f"{{}} is not one of {choices}")
    return chosen


def _figures(columns: Columns, types: np.ndarray, today: Days) -> Figures:
    last_year = today.item().year + 69  # of those that have two digits
    spelling = columns.day_first(last_year), last_year
    start = columns.dates("start", today, *spelling)
    base = np.where(np.isnat(start), today, start)
    dates = (columns.dates(name, base, *spelling) for name in ("end", "first_call"))
    price = columns.numbers("call_price")
    price = np.where((price >= 50) & (price <= 200), price / 100, price)
    columns.fault(
        (price < 0.5) | (price > 2), "call_price", "{} is not a price such as 1.01 or 101%"
    )
    payer = _chosen(columns, "side", _SIDES) == "pay"
    return Figures._make((start, *dates, *map(columns.numbers, RATES), price, payer))


def _check_terms(columns: Columns, types: np.ndarray) -> None:
    """Each type has what it needs, and nothing that it would have to ignore."""
    for name in (*REQUIRED, "rate"):
        columns.fault(~columns.filled(name), name, "It is empty")
    needs = {"start": ("swap", "swaption", "cap", "floor"), "side": ("swap", "swaption")}
    of_type = {kind: types == kind for kind in USES}
    for name, kinds in (needs | {"first_call": ("callable",)}).items():
        for kind in kinds:
            columns.fault(of_type[kind] & ~columns.filled(name), name, f"A {kind} needs one")
    for name in sorted(set().union(*USES.values()), key=COLUMNS.index):
        for kind in (kind for kind, used in USES.items() if name not in used):
            is_nothing = columns.mapped(name, lambda cell: not cell.strip("0.,%"), bool)
            columns.fault(of_type[kind] & ~is_nothing, name, f"A {kind} has none, but it is {{}}")
    currencies = sorted(set(columns.mapped("currency", str.upper)[columns.sound]) - {""})
    if currencies[1:]:
        raise ValueError(f"one model values one currency, but there are {listed(currencies)}.")


def _resolved(
    columns: Columns, types: np.ndarray, figures: Figures, today: Days, fixings: Any
) -> Iterator[tuple[np.ndarray, Any]]:
    """Rows of the same conventions and of like length are laid out together."""
    words = [name for name in WORDS if name != "side"]
    rows = np.flatnonzero(columns.sound)
    start = np.where(np.isnat(figures.start), today, figures.start)
    lengths = np.log2(np.maximum(days_between(start[rows], figures.end[rows]), 2000)).astype(int)
    keys = np.stack([*(columns.codes(name)[rows] for name in ("type", *words)), lengths])
    order = np.lexsort(keys)
    for alike in np.split(rows[order], np.flatnonzero(np.diff(keys[:, order]).any(axis=0)) + 1):
        for first in range(0, len(alike), _AT_ONCE):
            block = alike[first : first + _AT_ONCE]
            terms = Conventions(types[block[0]], {w: columns.cell(w, block[0]) for w in words})
            while block.size:
                try:
                    yield (
                        block,
                        terms.resolved(Figures(*(each[block] for each in figures)), today, fixings),
                    )
                    break
                except TermsError as error:
                    block = _without(block, error, columns)


def _without(block: np.ndarray, error: TermsError, columns: Columns) -> np.ndarray:
    where = np.broadcast_to(error.where.T, (*error.where.shape[:0:-1], len(block))).T
    wrong = where.reshape(len(block), -1)
    name = error.field if error.field in COLUMNS else "end"
    for number in np.flatnonzero(wrong.any(axis=1)):
        index = (number, *np.unravel_index(wrong[number].argmax(), where.shape[1:]))
        columns.blame(block[number], name, error.reason(index[: error.where.ndim]))
    return block[~wrong.any(axis=1)]
