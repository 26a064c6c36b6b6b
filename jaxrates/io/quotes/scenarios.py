"""Read a user's own scenarios: a row for each, with a column for each tenor's change in bp.

    scenario,     2Y,  10Y,  30Y,  volatility
    bear flatter, 75,   25,   10,  10
    calm,           ,     ,     ,  -20%

Changes are linear between the tenors that a row fills in, and flat beyond them. A column named
`parallel` adds to all. A volatility's change is in basis points too, or with a percent sign is a
share of each quote.
"""

import os
import re
from typing import Any

import numpy as np

from jaxrates.curves.curve import Curve
from jaxrates.dated.spellings import spelling_of
from jaxrates.desk.scenarios import Scenario
from jaxrates.desk.volatilities import years_of
from jaxrates.io.quotes import cells
from jaxrates.io.tables.body import doubt_widths, names_nothing
from jaxrates.io.tables.options import Options
from jaxrates.io.tables.quoting import quote
from jaxrates.io.tables.sheet import cell_at, head
from jaxrates.io.tables.source import about, read_rows
from jaxrates.io.tables.text import Rows, plain

MAX_BYTES, MAX_SCENARIOS = 2**22, 1000
_COLUMNS = (
    dict.fromkeys(("scenario", "name", "id"), "scenario")
    | dict.fromkeys(("parallel", "rates", "all"), "parallel")
    | dict.fromkeys(("volatility", "vol", "vols"), "volatility")
)
_REMARKS = re.compile("(note|comment|remark)s?|description|source")
# Such as 1,250, which is a likely number of basis points whichever the mark is.
_AMBIGUOUS = re.compile(r"(?<![\d.,])[12][.,]\d{3}(?![\d.,]| ?%)")
# No scenario moves a rate further. A figure beyond this is in the wrong unit.
_LARGEST_CHANGE = 0.2
# A bare figure below a tenth of a basis point was surely meant as a decimal.
_SMALLEST_LIKELY = 0.1e-4
# The pillars between each two tenors, on which a curve of changes follows the straight line.
_STEPS_BETWEEN_TENORS = 8


def read_scenarios(path: str | os.PathLike[str], **given: Any) -> dict[str, Scenario]:
    """Each scenario of a text file or a workbook, by name. A fault is named by row and column."""
    options = Options(**given)
    with about(path, options, "row") as name:
        found = read_rows(name, MAX_BYTES, options, _is_understood, lambda x: bool(_header(x)))
        rows = {line: [plain(cell).strip() for cell in row] for line, row in found.items()}
        if not (first := _header(rows)):
            raise ValueError("found no header such as 'scenario,2Y,10Y,volatility'.")
        columns = _columns(first, rows[first])
        body = {
            line: row
            for line, row in rows.items()
            if line > first and any(row) and row != rows[first] and not names_nothing(row)
        }
        doubt_widths(rows[first], body, options)
        for line, row in rows.items():
            if line > first and line not in body and any(map(cells.is_figure, row[1:])):
                options.doubts.append(
                    f"line {line} has figures, but was left out, since {quote(row[0])} marks a "
                    "comment or a total. Give it another name if it is a scenario."
                )
        if not 0 < len(body) <= MAX_SCENARIOS:
            raise ValueError(
                f"it must have 1 to {MAX_SCENARIOS:,} scenarios, but has {len(body):,}."
            )
        scenarios: dict[str, Scenario] = {}
        for line, row in body.items():
            for number, cell in enumerate(row):
                if cell and not cell_at(rows[first], number):
                    raise ValueError(
                        f"line {line}, column {number + 1}: {quote(cell)} has no heading."
                    )
            entries = {key: (rows[first][n], cell_at(row, n)) for key, n in columns.items()}
            label, title = entries.pop("scenario")
            if not title or title in scenarios:
                with cells.in_cell(line, label):
                    raise ValueError(f"each scenario needs a name of its own, not {quote(title)}.")
            scenarios[title] = _scenario(line, {k: v for k, v in entries.items() if v[1]})
    return scenarios


def _meaning(label: str) -> str | float | None:
    """A heading's meaning, or its tenor in years, whatever "(bp)" follows it."""
    label = label.lower().removesuffix("(bp)").removesuffix("(bps)").strip()
    if tenor := cells.tenor(label):
        return float(years_of("tenor", tenor))
    return _COLUMNS.get(spelling_of(label))


def _is_understood(cell: str) -> bool:
    return cells.is_figure(cell) or _meaning(cell.strip()) is not None


def _header(rows: Rows) -> int:
    """The line of the header, or 0 if there is none."""
    for line, row in head(rows).items():
        meanings = {_meaning(cell.strip()) for cell in row} - {None}
        if "scenario" in meanings and len(meanings) > 1:
            return line
    return 0


def _columns(line: int, labels: list[str]) -> dict[str | float, int]:
    columns: dict[str | float, int] = {}
    for number, label in enumerate(labels):
        if label and not _REMARKS.fullmatch(spelling_of(label)):
            with cells.in_cell(line, label):
                if not (meaning := _meaning(label)):
                    raise ValueError(
                        "a heading must be scenario, parallel, volatility, note or a tenor."
                    )
                if columns.setdefault(meaning, number) != number:
                    raise ValueError(f"it repeats {quote(labels[columns[meaning]])}.")
    return columns


def _scenario(line: int, entries: dict[str | float, tuple[str, str]]) -> Scenario:
    """One row's scenario, given the heading and the text of each cell that it fills in."""
    changes: dict[Any, float] = {}
    of_volatilities = {}
    for key, (label, text) in entries.items():
        with cells.in_cell(line, label):
            change = cells.number(text, "bp")
            if key == "volatility" and "%" in text:
                if change < -1:
                    raise ValueError(f"a volatility cannot fall by more than 100%, as {text} asks.")
                of_volatilities["volatility_factor"] = 1 + change
                continue
            if _AMBIGUOUS.search(text):
                raise ValueError(
                    f"the mark in {quote(text)} may part thousands or decimals. Write it as 1250 "
                    "or as 1.25."
                )
            is_bare = cells.number(text) != change
            if abs(change) > _LARGEST_CHANGE or (is_bare and 0 < abs(change) < _SMALLEST_LIKELY):
                raise ValueError(
                    f"a change is in basis points, so {quote(text)} is unlikely. Write one percent "
                    "as 100, 100bp or 1%."
                )
            if key == "volatility":
                of_volatilities["volatility_shift"] = change
            else:
                changes[key] = change
    parallel, tenors = changes.pop("parallel", 0.0), sorted(changes)
    if not tenors:
        return Scenario(parallel, **of_volatilities)
    between = np.linspace(tenors[:-1], tenors[1:], _STEPS_BETWEEN_TENORS, endpoint=False)
    # Two pillars with one change make the forward rates flat beyond the last.
    pillars = np.append(between.T.ravel(), [tenors[-1], tenors[-1] + 1])
    rates = parallel + np.interp(pillars, tenors, [changes[tenor] for tenor in tenors])
    return Scenario(Curve(pillars, rates), **of_volatilities)
