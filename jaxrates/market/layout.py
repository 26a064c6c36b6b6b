"""Where the table lies in a file: its header, its columns and its rows."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice

from jaxrates.market.dates import is_date, starts_like_date
from jaxrates.market.rates import is_number
from jaxrates.market.tenors import maturity
from jaxrates.market.text import quote, split

Rows = dict[int, list[str]]  # the cells of each line, by its number

_SEPARATORS = ",;\t|"
_SEARCHED_LINES = 100
_MAX_ROWS = 200_000
_MAX_COLUMNS = 2000
_DATE_LABEL = re.compile(r"(observation.)?date", re.IGNORECASE)
_COUNTER_LABEL = re.compile(r"#|id|index|no\.?|row|unnamed: 0|year|month|day", re.IGNORECASE)
_REMARK = re.compile(r"[#*]+ +[a-z]|(source|note)s?\b", re.IGNORECASE)


@dataclass(frozen=True)
class Sheet:
    """A table as text, with its rows in the file's order and its columns by ascending maturity."""

    caption: str  # everything above the first row, where a unit may be stated
    labels: list[str]
    maturities: list[float]
    lines: list[int]
    dates: list[str]
    cells: list[list[str]]


def find_table(lines: list[str]) -> Sheet:
    """The table in the lines of a file. Nothing that may be a yield is left out of it."""
    header_line, separator = _find_header(lines)
    header = split(lines[header_line - 1], separator)
    tenors = _tenor_columns(header, header_line)
    filled = (
        (number, cells)
        for number, line in enumerate(lines, 1)
        if line and number > header_line and any(cells := split(line, separator))
    )
    rows = dict(islice(filled, _MAX_ROWS + 1))
    if len(rows) > _MAX_ROWS:
        raise ValueError(f"the table has more than the limit of {_MAX_ROWS:,} rows.")
    if not rows:
        raise ValueError(f"there is no data below the header in line {header_line}.")

    date_column = _date_column(header, rows, tenors)
    rows = _dated_rows(header, rows, date_column, tenors)
    _check_widths(header, rows)
    _check_other_columns(header, rows, date_column, tenors)
    columns = sorted(tenors, key=tenors.__getitem__)
    return Sheet(
        caption="\n".join(lines[: min(rows) - 1]),
        labels=[header[column] for column in columns],
        maturities=sorted(tenors.values()),
        lines=list(rows),
        dates=[cells[date_column] for cells in rows.values()],
        cells=[[cells[column] for column in columns] for cells in rows.values()],
    )


def _find_header(lines: list[str]) -> tuple[int, str]:
    """The line that names most tenors above the first row of data, and its separator."""
    best = (0, 0, "")
    filled = ((number, line) for number, line in enumerate(lines, 1) if line.strip())
    for number, line in islice(filled, _SEARCHED_LINES):
        splits = {mark: split(line, mark)[:_MAX_COLUMNS] for mark in _SEPARATORS if mark in line}
        if any(_holds_data(cells) for cells in splits.values()):
            break
        for separator, cells in splits.items():
            best = max(best, (sum(maturity(cell) is not None for cell in cells), number, separator))
    count, header_line, separator = best
    if not count:
        start = next(line for line in lines if line.strip())
        raise ValueError(
            "found no header with tenors above the data, such as 'Date,3 Mo,10 Yr' or "
            f"'DATE,DGS10'. The file starts with {quote(start)}."
        )
    return header_line, separator


def _holds_data(cells: list[str]) -> bool:
    date = next(filter(is_date, cells), None)
    return date is not None and any(is_number(cell) and cell != date for cell in cells)


def _tenor_columns(header: list[str], line: int) -> dict[int, float]:
    if len(header) > _MAX_COLUMNS:
        raise ValueError(f"line {line} has more than the limit of {_MAX_COLUMNS} columns.")
    columns: dict[float, int] = {}
    for column, label in enumerate(header):
        years = maturity(label)
        if years and (first := columns.setdefault(years, column)) != column:
            raise ValueError(
                f"line {line}: columns {first + 1} ({quote(header[first])}) and {column + 1} "
                f"({quote(label)}) have the same maturity. Keep one of them."
            )
    return {column: years for years, column in columns.items()}


def _date_column(header: list[str], rows: Rows, tenors: dict[int, float]) -> int:
    """The column that is labelled as the date, or else the first to hold one."""
    for column, label in enumerate(header):
        if _DATE_LABEL.fullmatch(label):
            return column
    for cells in islice(rows.values(), _SEARCHED_LINES):
        for column, cell in enumerate(cells[: len(header)]):
            if column not in tenors and is_date(cell):
                return column
    raise ValueError("found no column of dates, such as 2024-01-31.")


def _dated_rows(header: list[str], rows: Rows, date_column: int, tenors: dict[int, float]) -> Rows:
    """The rows of data, without the lines of words before and after them."""
    dated: Rows = {}
    interruption = None
    labels = [label.lower() for label in header]
    for line, cells in rows.items():
        date = cells[date_column] if date_column < len(cells) else ""
        if is_date(date):
            if interruption:  # what follows may be another table, with other columns
                raise ValueError(
                    f"line {interruption}: {quote(' '.join(rows[interruption]).strip())} "
                    "interrupts the table. Remove it, or keep each table in a file of its own."
                )
            dated[line] = cells
        elif [cell.lower() for cell in cells] != labels:  # joined downloads repeat the header
            has_yield = any(is_number(cell) for i, cell in enumerate(cells) if i in tenors)
            if starts_like_date(date) or (has_yield and not _REMARK.match(cells[0])):
                if date_column >= len(cells):
                    _check_widths(header, {line: cells})
                raise ValueError(
                    f"line {line}, column {date_column + 1}: {quote(date)} is not a date such as "
                    "2024-01-31. Correct or remove the row."
                )
            if dated and not interruption:
                interruption = line
    if not dated:
        raise ValueError("there is no data below the header: no row has a date.")
    return dated


def _check_widths(header: list[str], rows: Rows) -> None:
    """Refuse a row that has lost or gained a cell, as its yields may be in the wrong columns."""
    labelled = max(column for column, label in enumerate(header) if label) + 1
    usual = [width for width, _ in Counter(map(len, rows.values())).most_common(1)]
    for line, cells in rows.items():
        if len(cells) < labelled:
            problem = f"ends before column {quote(header[len(cells)])}"
        elif any(cells[len(header) :]):
            problem = f"runs past the last column, {quote(header[labelled - 1])}"
        elif len(cells) not in (len(header), *usual) and not cells[labelled - 1]:
            problem = f"may be shifted, as column {quote(header[labelled - 1])} is empty"
        else:
            continue
        raise ValueError(
            f"line {line} {problem}: it has {len(cells)} cells, and the header {len(header)}."
        )


def _check_other_columns(
    header: list[str], rows: Rows, date_column: int, tenors: dict[int, float]
) -> None:
    """Refuse to ignore a column that may hold yields, or the dates of some of them."""
    others = [column for column in range(len(header)) if column not in tenors]
    for line, cells in rows.items():
        for column in others:
            if column >= len(cells):
                break
            cell, label = cells[column], header[column]
            counts = _COUNTER_LABEL.fullmatch(label) or (column == 0 and not label)
            if not cell or cell == cells[date_column] or (counts and cell.isdigit()):
                continue
            place = f"line {line}, column {column + 1}: {quote(cell)}"
            if is_number(cell):
                raise ValueError(
                    f"{place} is under {quote(label)}, which is not a tenor such as '3 Mo', '10Y' "
                    "or 'DGS10'. Rename or remove the column."
                )
            if is_date(cell):
                raise ValueError(f"{place} is a second date in its row. Keep one column of dates.")
