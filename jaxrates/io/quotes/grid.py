"""A grid of volatilities as vendors export it, under a title that says what they are.

    down the side            across the top         gives
    expiries                 tenors                 swaptions at the money, or at the title's offset
    expiries and tenors      offsets from the money smiles of swaptions
    maturities               strikes                caps, if the title says so

A file may hold several grids, one below another.
"""

import re
from dataclasses import dataclass
from statistics import median
from typing import Any

from jaxrates.desk.quotes import Quote, length_of
from jaxrates.io.quotes import cells
from jaxrates.io.quotes.cells import Contents, Request, in_cell
from jaxrates.io.quotes.titles import PERCENT_BELOW, Title
from jaxrates.io.tables.body import lone_cell
from jaxrates.io.tables.dates import is_date
from jaxrates.io.tables.options import Options
from jaxrates.io.tables.quoting import quote
from jaxrates.io.tables.sheet import cell_at, head
from jaxrates.io.tables.text import Rows
from jaxrates.io.trades.cells import tidy

# Strikes with no unit are decimals if all are below this.
_STRIKE_DECIMALS_BELOW = 0.2
# A smile with most of its wings below this share of the money holds spreads over it.
_LEAST_WING = 0.25
_SIDE_LABEL = re.compile(r"expir|tenor|term|maturit|strike|option", re.IGNORECASE)


@dataclass
class _Grid:
    """One header with its rows. Its figures begin in the column `first`."""

    title: Rows
    line: int
    header: list[str]
    first: int
    rows: Rows


def has_grid(rows: Rows) -> bool:
    return any(grid.rows for grid in _grids(head(rows), strict=False))


def read_grids(path: str, rows: Rows, request: Request, options: Options) -> Contents:
    """The quotes of every grid in a file. An empty cell is a quote that the market lacks."""
    contents, grids = Contents(path), _grids(rows, strict=True)
    dates = [cells.date_in_title(grid.title, request.date, options) for grid in grids]
    contents.choose_day([date for date in dates if date is not None], request.date)
    for grid, date in zip(grids, dates, strict=True):
        if date is not None and date != contents.date:
            contents.unused["of other days"] += len(grid.rows)
            continue
        title = Title(_words(grid), _words(grids[0]), options.assumed.get("sheet", ""))
        contents.quotes += _quotes(grid, title, request, options, contents)
    return contents


def _grids(rows: Rows, *, strict: bool) -> list[_Grid]:
    grids: list[_Grid] = []
    title: Rows = {}
    for line, row in rows.items():
        if grids and _side(row[: grids[-1].first]) and not _is_a_header(row, after_one=True):
            grids[-1].rows[line], title = row, {}
        elif first := _is_a_header(row, after_one=bool(grids and grids[-1].rows)):
            if grids and not grids[-1].rows:  # that header was only a part of the title
                title = grids[-1].title | {grids[-1].line: grids[-1].header} | title
            grids.append(_Grid(title, line, row, first, {}))
            title = {}
        elif grids and strict and _has_figures(row):
            label = " ".join(row[: grids[-1].first]).strip()
            raise ValueError(
                f"line {line}, column 1: {quote(label)} is not an expiry such as '3M'."
            )
        else:
            title[line] = row
    return [grid for grid in grids if grid.rows]


def _has_figures(row: list[str]) -> bool:
    """Whether a row that is no part of a grid is more like a faulty one than like a title."""
    is_pasted = sum(map(bool, row)) == 1 and not lone_cell(row)
    return sum(map(cells.is_figure, row)) + row[0][:1].isdigit() + is_pasted > 1


def _is_a_header(row: list[str], *, after_one: bool) -> int:
    """The column in which a header's tenors or strikes begin, or 0 if the row is no header."""
    is_named = bool(_SIDE_LABEL.search(row[0]))
    tenors = [n for n, cell in enumerate(row) if cells.tenor(cell)]
    if len(tenors) > (not is_named) and not any(map(cells.is_figure, row)):
        is_a_row = after_one and tenors[0] == 0 and len(tenors) == 2  # of a smile, with no quotes
        return 0 if is_a_row else tenors[0]
    strikes = [n for n, cell in enumerate(row) if _is_a_strike(cell)]
    if tenors or not (strikes[1:] or "ATM" in row) or any(map(is_date, row)):
        return 0
    corner = "".join(row[: strikes[0]])
    return strikes[0] if _SIDE_LABEL.search(corner) or not (corner or after_one) else 0


def _is_a_strike(cell: str) -> bool:
    return cell.upper() == "ATM" or cells.is_figure(_less_the_money(cell))


def _less_the_money(cell: str) -> str:
    return re.sub(r"(?i)^atm ?(?=[+-])", "", cell).replace("+ ", "+").replace("- ", "-")


def _side(labels: list[str]) -> tuple[str, ...]:
    """The one or two tenors at the side of a row, or none if it has anything else."""
    labels = list(filter(None, labels))
    if len(labels) == 1 and (pair := cells.pair_of_tenors(labels[0])):
        return pair
    tenors = tuple(filter(None, map(cells.tenor, labels)))
    return tenors if len(tenors) == len(labels) else ()


def _words(grid: _Grid) -> str:
    lines = [*grid.title.values(), grid.header[: grid.first]]
    return "\n".join(" ".join(filter(None, row)) for row in lines)


def _quotes(
    grid: _Grid, title: Title, request: Request, options: Options, contents: Contents
) -> list[Quote]:
    title.check(grid.line)
    across, figures, largest = _across(grid, title), _figures(grid), 0.0
    for (line, column), cell in figures.items():
        with in_cell(line, grid.header[column]):
            largest = max(largest, abs(cells.number(cell)))
    have_units = not any(cell[-1].isdigit() for cell in figures.values())
    stated = "decimal" if have_units else title.says("bp", "percent")
    # The caller's unit is that of rates, and so says nothing of a grid in basis points.
    stated = stated or (options.unit if largest < PERCENT_BELOW else None)
    volatility, unit = title.measure(largest, stated, request)
    shared: dict[str, Any] = {"index": title.index(request), "volatility": volatility}
    shared["shift"] = title.shift(request) if volatility == "black" else None
    quotes = []
    for (line, column), cell in figures.items():
        with in_cell(line, grid.header[column]):
            terms = _terms(_side(grid.rows[line][: grid.first]), across[column])
            value, source = cells.number(cell, unit), contents.source(line)
            quotes.append(Quote(**shared, **terms, value=value, source=source))
    money, wings = ([q.value for q in quotes if bool(q.strike) == is_wing] for is_wing in (0, 1))
    if money and wings and median(wings) < _LEAST_WING * median(money):
        raise ValueError(
            f"line {grid.line}: the figures away from the money look like spreads over it. Add "
            "the volatility at the money to each."
        )
    return quotes


def _figures(grid: _Grid) -> dict[tuple[int, int], str]:
    """The cells that hold anything, by line and column."""
    figures = {}
    for line, row in grid.rows.items():
        for column, cell in enumerate(map(tidy, row[grid.first :]), grid.first):
            if cell and cell != "#N/A" and not cell.startswith("#N/A "):
                if not cell_at(grid.header, column):
                    raise ValueError(
                        f"line {line}, column {column + 1}: {quote(cell)} has no heading."
                    )
                figures[line, column] = cell
        if any(grid.header[len(row) :]):
            raise ValueError(
                f"line {line} has {len(row)} cells, and the header {len(grid.header)}. Mark a "
                "missing quote with an empty cell or '-'."
            )
    return figures


def _across(grid: _Grid, title: Title) -> dict[int, dict[str, Any]]:
    """The terms that each column's heading gives."""
    labels = {n: cell for n, cell in enumerate(grid.header) if cell and n >= grid.first}
    are_tenors = bool(cells.tenor(labels[grid.first]))
    for column, label in labels.items():
        if not (cells.tenor(label) if are_tenors else _is_a_strike(label)):
            wanted = "a tenor such as '10Y'" if are_tenors else "a strike such as '50bp' or 'ATM'"
            raise ValueError(
                f"line {grid.line}, column {column + 1}: {quote(label)} is not {wanted}."
            )
    if are_tenors:
        strike = title.offset()
        term = "expiry" if _has_expiries_across(grid, list(labels.values())) else "tenor"
        return {
            n: {"kind": "swaption", term: cells.tenor(label), "strike": strike}
            for n, label in labels.items()
        }
    is_smile = len(_side(next(iter(grid.rows.values()))[: grid.first])) == 2
    if not (is_smile or title.says("cap")):
        raise ValueError(
            f"line {grid.line} has strikes, so each row needs an expiry and a tenor, or else the "
            "title must say that these are caps."
        )
    strikes = {n: _less_the_money(x) for n, x in labels.items() if x.upper() != "ATM"}
    if not is_smile and any(strikes[n] != labels[n] for n in strikes):
        raise ValueError(f"line {grid.line}: a cap's strike must be a rate, and not an offset.")
    largest = max((abs(cells.number(x)) for x in strikes.values()), default=0)
    in_basis_points = largest >= (PERCENT_BELOW if is_smile else 100 * _STRIKE_DECIMALS_BELOW)
    unit = "decimal" if largest < _STRIKE_DECIMALS_BELOW else "bp" if in_basis_points else "percent"
    kind = "swaption" if is_smile else "cap"
    return {
        n: {"kind": kind, "strike": cells.number(strikes[n], unit) if n in strikes else None}
        for n in labels
    }


def _has_expiries_across(grid: _Grid, labels: list[str]) -> bool:
    """Whether the corner reads "Tenor / Expiry", or else only the top has times under a year."""
    corner = " ".join(grid.header[: grid.first]).lower()
    if re.search(r"expir|option", corner):
        return bool(re.search(r"(tenor|term|swap)\W*[/\\].*(expir|option)", corner))
    down = [side[0] for row in grid.rows.values() if (side := _side(row[: grid.first]))]
    at_top, at_side = (
        [length_of(cells.tenor(x) or "1Y")[0] for x in each] for each in (labels, down)
    )
    return min(at_top) < 12 <= min(at_side)


def _terms(side: tuple[str, ...], across: dict[str, Any]) -> dict[str, Any]:
    """A cell's terms, of which its row gives those that its column does not."""
    times = ["tenor"] if across["kind"] == "cap" else ["expiry", "tenor"]
    if len(wanted := [name for name in times if name not in across]) != len(side):
        raise ValueError(f"its row must start with its {' and its '.join(wanted)}.")
    return across | dict(zip(wanted, side, strict=True))
