"""From the rows below a header to columns by name."""

from typing import NamedTuple

import numpy as np

from jaxrates.desk.netting_terms import names_a_counterparty
from jaxrates.io.tables.body import doubt_widths
from jaxrates.io.tables.options import NoTableError, Options
from jaxrates.io.tables.quoting import listed, quote
from jaxrates.io.tables.text import Rows
from jaxrates.io.trades.cells import tidy
from jaxrates.io.trades.columns import Column, Columns
from jaxrates.io.trades.header import header_line, is_a_remark, is_of_a_term, places_of
from jaxrates.io.trades.indices import index_in
from jaxrates.io.trades.labels import COLUMNS, FIRST_VERSION, REQUIRED, digits_of_unit
from jaxrates.io.trades.other_columns import is_no_term, says_nothing

# If more than this share of the rows is short, the program that wrote them trims empty last cells.
_RAGGED_SHARE = 0.1


class Body(NamedTuple):
    """A file's trades, as text.

    Attributes:
        columns: every known column, which is empty if the file lacks it, and the `unread_terms`.
        header: the labels, in the file's order.
        places: where in the header each column that is read lies.
        unread_terms: the names in `columns` of those that state a term which cannot be read.
    """

    columns: Columns
    header: list[str]
    places: dict[str, list[int]]
    unread_terms: list[str]


def body_of(rows: Rows, options: Options, *, nets_by_counterparty: bool = False) -> Body:
    """The trades among a file's rows. One with too few or too many cells is rejected.

    With `nets_by_counterparty`, a column of counterparties stands in for one of netting sets.
    """
    if not (line := options.header_row or header_line(rows)):
        raise NoTableError(f"found no header with the columns {listed(REQUIRED)}.")
    options.assume(header_row=line)
    header, places = rows[line], places_of(rows[line], line)
    if nets_by_counterparty and "netting_set" not in places:
        for place in np.flatnonzero(list(map(names_a_counterparty, header)))[:1].tolist():
            places["netting_set"] = [place]
            options.assume(netting_sets=f"by {quote(header[place])}")
    below = {
        n: cells
        for n, cells in rows.items()
        if n > line and cells != header and not is_a_remark(cells, places)
    }
    if not below:
        raise ValueError(f"there are no trades below the header in line {line}.")
    trades = list(below.values())

    def column(place: int) -> Column:
        distinct: dict[str, int] = {}
        cells = (row[place] if place < len(row) else "" for row in trades)
        index = np.fromiter((distinct.setdefault(cell, len(distinct)) for cell in cells), int)
        is_a_name = place in places["id"] + places.get("netting_set", [])
        texts = list(distinct if is_a_name else map(tidy, distinct))
        return Column(texts, [header[place]] * len(texts), index)

    read = {place: column(place) for own in places.values() for place in own}
    for place in list(places.get("index", ())):
        if _is_another_index(read[place]):
            places["index"].remove(place)
            del read[place]
    unread = {
        f"term {place}": column(place)
        for place, label in enumerate(header)
        if place not in read and is_of_a_term(label)
    }
    nothing = np.broadcast_to(0, len(trades))
    absent = {name: Column([""], [name], nothing) for name in COLUMNS}
    columns = Columns(absent | unread, np.array(list(below)), options)
    _check_widths(columns, header, trades)
    doubt_widths(header, below, options, set(columns.lines[~columns.sound].tolist()))
    for name, own in places.items():
        for number, place in enumerate(own):
            columns[name] = _merged(columns, name, read[place], line) if number else read[place]
    return Body(columns, header, places, list(unread))


def _is_another_index(column: Column) -> bool:
    """Whether an "index" is pandas's row numbers, or an "Index Name" that of no floating rate."""
    cells = list(filter(None, column.cells))
    is_a_name = is_no_term(column.labels[0]) and not any(map(index_in, cells))
    return bool(cells) and (is_a_name or all(map(str.isdigit, cells)))


def _check_widths(columns: Columns, header: list[str], trades: list[list[str]]) -> None:
    """Reject a row that has lost or gained a cell, since its terms may be in the wrong columns."""
    widths = np.array(
        [
            len(cells) if any(cells[len(header) :]) else min(len(cells), len(header))
            for cells in trades
        ]
    )
    labelled = max(place for place, label in enumerate(header) if label) + 1
    is_ragged = np.mean(widths < labelled) > _RAGGED_SHARE and len(widths) > 1
    for row in np.flatnonzero((widths > len(header)) | ((widths < labelled) & (not is_ragged))):
        columns.faults[row] = (
            f"Row {columns.lines[row]} has {widths[row]} cells, and the header {len(header)}."
        )


def _merged(columns: Columns, name: str, other: Column, line: int) -> Column:
    """The column `name`, with its gaps filled from another of the same meaning.

    A row in which they differ is rejected. If they always do, the two do not mean the same.
    """
    one = columns[name]
    says, other_says = (~each.mapped(says_nothing, bool) for each in (one, other))
    is_same = one.mapped(str.lower) == other.mapped(str.lower)
    is_same &= digits_of_unit(one.labels[0]) == digits_of_unit(other.labels[0])
    differs = says & other_says & ~is_same
    if name in FIRST_VERSION and other_says.any() and np.array_equal(differs, other_says):
        raise ValueError(
            f"line {line}: columns {quote(one.labels[0])} and {quote(other.labels[0])} both give "
            f"the {name}. Keep one."
        )
    columns.fault(
        differs,
        name,
        lambda row: (
            f"It is {quote(one.cell(row))}, but {quote(other.labels[0])} is "
            f"{quote(other.cell(row))}. Keep one"
        ),
    )
    takes_other = ~says & other.mapped(bool, bool) & (other_says | ~one.mapped(bool, bool))
    index = np.where(takes_other, len(one.cells) + other.index, one.index)
    return Column(one.cells + other.cells, one.labels + other.labels, index)
