"""The line that names a wide table's tenors, and the columns that have them."""

import re
from typing import NamedTuple

import numpy as np

from jaxrates.market.dates import is_date
from jaxrates.market.options import NoTableError, Options, ask
from jaxrates.market.rates import is_missing, is_number
from jaxrates.market.sheet import caption_above, cell_at, head, holds_data
from jaxrates.market.tenors import Label, described, in_years, label_of, maturity, unit_named
from jaxrates.market.text import Rows, listed, quote
from jaxrates.numerics.inputs import NON_NEGATIVE, checked

DATE_LABEL = re.compile(r"(observation.)?date|datum|time.period", re.IGNORECASE)
TENOR_LABEL = re.compile(
    r"(time.to.)?(tenor|maturit\w+|term|laufzeit)([\W_].*)?|ttm|years|months|t", re.IGNORECASE
)
COUNTER_LABEL = re.compile(
    r"#|id|index|no\.?|obs|row(names)?|unnamed: 0|year|month|day", re.IGNORECASE
)


class Header(NamedTuple):
    line: int
    cells: list[str]
    tenors: dict[int, float]  # years, by column
    is_chosen: bool  # whether the caller picked these columns, so that others do not matter


def find_header(rows: Rows, options: Options) -> Header:
    above, data = _above_the_data(rows, options)
    if options.maturities is not None:
        return _given(above, data, options)
    found = {line: _labels(cells, data) for line, cells in above.items()}
    found = {line: each for line, each in found.items() if not _is_a_remark(each, above, line)}
    line = max(found, key=lambda line: (*_merit(found[line], above[line]), line), default=0)
    labels = found.get(line, {})
    # Words are better evidence than the end of an id, such as the D for daily of "GB10D".
    is_plain = any(label.unit and not label.series for label in labels.values())
    if not (is_plain or options.series) and (titled := _titled(above, data)):
        line, labels = max(above), titled
        header = [f"{titled[n].years():g}Y" if n in titled else "" for n in range(len(data[0]))]
    elif labels:
        header = above[line]
    else:
        start = next((" ".join(cells).strip() for cells in rows.values()), "")
        raise NoTableError(
            "found no header with tenors above the data, such as 'Date,3 Mo,10 Yr' or "
            f"'DATE,DGS10'. It starts with {quote(start)}. Pass "
            f"{ask('maturities', '[0.25, 10]')}, {ask('header_row')} or {ask('layout')}."
        )
    labels = _of_one_series(labels, header, line, options)
    own = next(filter(None, header))
    hint = unit_named(own) or unit_named(caption_above(rows, line + 1))
    texts = [header[column] for column in labels]
    years = in_years(list(labels.values()), texts, f"line {line}", hint, options)
    options.assume(header_row=line)
    return Header(
        line,
        header,
        _distinct(dict(zip(labels, years, strict=True)), header, line),
        bool(options.series),
    )


def _above_the_data(rows: Rows, options: Options) -> tuple[Rows, list[list[str]]]:
    """The lines that may be the header, and some rows of data."""
    if (given := options.header_row) is not None:
        later = head({line: cells for line, cells in rows.items() if line > given})
        dated = list(filter(holds_data, later.values()))
        return {given: rows[given]}, dated or list(later.values())
    first = head(rows)
    named = [line for line, cells in first.items() if sum(map(bool, map(maturity, cells))) > 1]
    titles = [line for line in first if named and line < named[0] and _is_wordy(first[line])]
    data = [line for line, cells in first.items() if holds_data(cells) and line not in titles]
    data = data or _undated(first, options)
    above = {line: cells for line, cells in first.items() if not data or line < data[0]}
    return above, [first[line] for line in data]


def _is_wordy(cells: list[str]) -> bool:
    """As "Table, 2, as of, 2024-01-31" is, though it has a date and a number."""
    return 2 * sum(not (_is_figure(cell) or is_date(cell)) for cell in cells) >= sum(
        map(bool, cells)
    )


def _undated(rows: Rows, options: Options) -> list[int]:
    """The lines of figures. If nothing above them names a tenor, the first has bare ones."""
    lines = [
        line
        for line, cells in rows.items()
        if all(map(_is_figure, cells[1:])) and any(map(is_number, cells))
    ]
    above = (cell for line in rows if lines and line < lines[0] for cell in rows[line])
    return lines if options.maturities is not None or any(map(label_of, above)) else lines[1:]


def _is_figure(cell: str) -> bool:
    return is_number(cell) or is_missing(cell)


def _labels(cells: list[str], data: list[list[str]]) -> dict[int, Label]:
    """The cells that may be tenors. Bare numbers must differ, and one alone needs a label."""

    def has_figures(column: int) -> bool:
        below = [cell_at(row, column) for row in data]
        return 2 * sum(_is_figure(cell) and not is_date(cell) for cell in below) >= len(below)

    labels = {
        column: label
        for column, cell in enumerate(cells)
        if (label := label_of(cell)) and not COUNTER_LABEL.fullmatch(cell)
        if maturity(cell) or has_figures(column) or (column and is_number(cell))
    }
    bare = [label.number for label in labels.values() if not label.unit and not label.series]
    first = next(filter(None, cells))
    is_about_dates = label_of(first) or unit_named(first) or DATE_LABEL.fullmatch(first)
    if bare and (len(set(bare)) < len(bare) or not (bare[1:] or is_about_dates)):
        return {column: label for column, label in labels.items() if label.unit or label.series}
    return labels


def _is_a_remark(labels: dict[int, Label], above: Rows, line: int) -> bool:
    """Whether a line that is not the last above the data only seems a header: "Frequency, 1M"."""
    names = [cell for column, cell in enumerate(above[line]) if cell and column not in labels]
    is_named = any(DATE_LABEL.search(n) or TENOR_LABEL.fullmatch(n) or unit_named(n) for n in names)
    return len(labels) == 1 and line != max(above) and bool(names) and not is_named


def _merit(labels: dict[int, Label], cells: list[str]) -> tuple[int, ...]:
    """Most tenors first. Of rows in months and in years, the former is the less rounded."""
    stated = sum(label.unit is not None for label in labels.values())
    return stated, len(labels), unit_named(next(filter(None, cells))) == "m"


def _titled(above: Rows, data: list[list[str]]) -> dict[int, Label]:
    """The tenors that the columns' descriptions name, if each column of figures has one."""
    columns = {
        n for row in data for n, cell in enumerate(row) if is_number(cell) and not is_date(cell)
    }
    texts = {n: " ; ".join(cell_at(cells, n) for cells in above.values()) for n in sorted(columns)}
    found = {column: described(text) for column, text in texts.items()}
    if len(columns) == 1 and not any(found.values()):
        found = dict.fromkeys(
            columns, described(" ; ".join(cell for cells in above.values() for cell in cells))
        )
    labels = {column: label for column, label in found.items() if label}
    return labels if len(labels) == len(found) and data and holds_data(data[0]) else {}


def _of_one_series(
    labels: dict[int, Label], header: list[str], line: int, options: Options
) -> dict[int, Label]:
    names = {column: label.series or "plain" for column, label in labels.items()}
    choices = list(dict.fromkeys(names.values()))
    if options.series:
        wanted = {
            n: label
            for n, label in labels.items()
            if {names[n], header[n].lower()} & set(options.series)
        }
        if wanted:
            return wanted
        raise ValueError(
            f"line {line} has no series {listed(options.series)}, only {listed(choices, 6)}."
        )
    if choices[1:]:
        raise ValueError(
            f"line {line} has tenors of several series: {listed(choices, 6)}. Choose one with "
            f"{ask('series', '...')}."
        )
    return labels


def _given(above: Rows, data: list[list[str]], options: Options) -> Header:
    """The caller's maturities, for the columns of figures in their order. None skips one."""
    given = np.atleast_1d(np.asarray(options.maturities, object)).tolist()
    years = [each if not isinstance(each, str) else maturity(each) or np.inf for each in given]
    years = checked(
        "maturities", [np.nan if y is None else y for y in years], NON_NEGATIVE, missing=True
    )
    if not data:
        raise NoTableError("found no rows of figures.")
    line, width = max(above, default=0), len(data[0])
    header = [cell_at(above.get(line, []), column) for column in range(width)]
    columns = [
        column
        for column, name in enumerate(header)
        if all(_is_figure(row[column]) and not is_date(row[column]) for row in data if row[column:])
        if not COUNTER_LABEL.fullmatch(name) and (name or any(cell_at(row, column) for row in data))
    ]
    if len(columns) != len(years) or np.isnan(years).all():
        raise ValueError(
            f"there are {len(columns)} columns of figures, but {np.isfinite(years).sum()} "
            f"{ask('maturities')}. Give one for each, or None to skip it."
        )
    tenors = {n: float(y) for n, y in zip(columns, years, strict=True) if np.isfinite(y)}
    header = [name or (f"{tenors[n]:g}Y" if n in tenors else "") for n, name in enumerate(header)]
    return Header(line, header, _distinct(tenors, header, line), True)


def _distinct(tenors: dict[int, float], header: list[str], line: int) -> dict[int, float]:
    columns: dict[float, int] = {}
    for column, years in tenors.items():
        if (first := columns.setdefault(years, column)) != column:
            raise ValueError(
                f"line {line}: columns {first + 1} ({quote(header[first])}) and {column + 1} "
                f"({quote(header[column])}) have the same maturity. Keep one of them."
            )
    return tenors
