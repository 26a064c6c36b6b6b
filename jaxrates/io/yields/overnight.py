"""A publisher's file of daily fixings, which has volumes, percentiles or an index beside them."""

import re
from collections import Counter

from jaxrates.io.tables.body import is_a_sentence
from jaxrates.io.tables.dates import is_date
from jaxrates.io.tables.options import Options
from jaxrates.io.tables.publishers import FIXING_IDS
from jaxrates.io.tables.rates import is_number
from jaxrates.io.tables.sheet import cell_at, head
from jaxrates.io.tables.tenors import described, label_of
from jaxrates.io.tables.text import Rows
from jaxrates.io.yields.header import trims_rows

_VALUE_LABEL = re.compile(r"(obs.)?value", re.IGNORECASE)
# A maturity from here up, in years, belongs to a curve and not to an overnight rate.
_A_WEEK = 7 / 365


def fixings_only(rows: Rows, options: Options) -> Rows:
    """A file of fixings as two columns, of dates and rates. Any other file is left as it is."""
    if options.maturities is not None or options.layout or options.header_row:
        return rows
    first = next((line for line, cells in head(rows).items() if is_date(cells[0])), 0)
    above = {line: cells for line, cells in head(rows).items() if line < first}
    for name, pattern in FIXING_IDS.items():
        if options.series and options.series != (name.lower(),):
            continue
        if found := _in_a_column(rows, above, pattern, options) or _in_rows(rows, pattern):
            _doubt_widths({line: rows[line] for line in found}, above, options)
            if name == "SARON" and options.day_first is None:  # as in SIX's 03.01.2024
                options.day_first = True
            options.unit, options.series = options.unit or "percent", ()
            return {min(found) - 1: ["Date", name]} | found
    return rows


def _in_a_column(rows: Rows, above: Rows, pattern: re.Pattern[str], options: Options) -> Rows:
    """The dates and the column that the id heads, unless that is one rate among several series."""
    columns = {n for cells in above.values() for n in _places(cells, pattern) if n}
    if len(columns) != 1 or not (options.series or _stands_alone(above)):
        return {}
    (column,) = columns
    # A row with a rate is one of data, even if its date is bad.
    last = max(n for n, cells in above.items() if not is_number(cell_at(cells, column)))
    return {n: [cells[0], cell_at(cells, column)] for n, cells in rows.items() if n > last}


def _places(cells: list[str], pattern: re.Pattern[str]) -> list[int]:
    """Where a line has the id. SIX's line of symbols is matched with its first cell."""
    named = cells[0].lower() == "symbol"
    return [
        n for n, cell in enumerate(cells) if pattern.search(f"symbol {cell}" if named else cell)
    ]


def _stands_alone(above: Rows) -> bool:
    """Whether the titles name one overnight rate and, but for the RBA's, no longer one."""
    cells = [cell for line in above.values() for cell in line[1:]]
    names = [name for name, id_ in FIXING_IDS.items() if any(map(id_.search, cells))]
    labels = (label_of(cell) or described(cell) for cell in cells if not is_date(cell))
    has_curve = any(label and label.unit and label.years() >= _A_WEEK for label in labels)
    return names == ["AONIA"] or (len(names) < 2 and not has_curve)


def _in_rows(rows: Rows, pattern: re.Pattern[str]) -> Rows:
    """The dates and values of the rows that carry the id, if the table has no other series."""
    first = head(rows)
    labels = ((line, n, label) for line, cells in first.items() for n, label in enumerate(cells))
    line, value = next(((line, n) for line, n, x in labels if _VALUE_LABEL.fullmatch(x)), (0, 0))
    samples = [cells for n, cells in first.items() if n > line > 0 and _places(cells, pattern)]
    dates = (n for cells in samples for n, cell in enumerate(cells) if is_date(cell) and n != value)
    if (date := next(dates, None)) is None:
        return {}
    key = _places(samples[0], pattern)[0]
    own = {n: cells for n, cells in rows.items() if n > line and cells != rows[line]}
    own = {n: cells for n, cells in own.items() if not is_a_sentence(cells)}
    if any(cell_at(cells, key) != samples[0][key] for cells in own.values()):
        return {}
    return {n: [cell_at(cells, date), cell_at(cells, value)] for n, cells in own.items()}


def _doubt_widths(rows: Rows, above: Rows, options: Options) -> None:
    """Warn of a row that is wider or narrower than most, as its rate may be in another column."""
    widths = {n: len(cells) for n, cells in rows.items() if any(map(is_date, cells))}
    if not widths:
        return
    may_be_short = trims_rows(above)
    usual = Counter(widths.values()).most_common(1)[0][0]
    usual = max(map(len, above.values())) if may_be_short else usual
    for line, width in widths.items():
        if width > usual or (width < usual and not may_be_short):
            options.doubts.append(
                f"line {line} has {width} cells, and others {usual}. Check that its rate is in the "
                "right column."
            )
            return
