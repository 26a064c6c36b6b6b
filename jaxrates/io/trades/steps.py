"""Terms that step, which a cell gives as a first value and then dated ones.

    4%; 2026-06-15: 4.5%; 2028-06-15: 5%

All the steps of a column are read together, as a table with a row for each.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from jaxrates.core.days import NO_DAY, Days
from jaxrates.dated.piecewise import DatedPiecewise
from jaxrates.io.trades.cells import steps_in
from jaxrates.io.trades.columns import Column, Columns
from jaxrates.io.trades.labels import FIRST_VERSION, SCHEDULES
from jaxrates.io.trades.other_columns import says_nothing

_HOW_TO_WRITE = "Write steps as 'first value; date: value; date: value'"


class StepCells(NamedTuple):
    """The text of a column's steps, in order, and the row of the file that has each."""

    rows: np.ndarray
    dates: Column
    values: Column


@dataclass(frozen=True)
class Steps:
    """A term of some trades. It is indexed by trade.

    Attributes:
        first: each trade's value before any step, or NaN if it has none.
        offsets, counts: where in `dates` and `values` each trade's steps begin, and their number.
        dates, values: the steps of all the trades.
    """

    first: np.ndarray
    offsets: np.ndarray
    counts: np.ndarray
    dates: Days
    values: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> Self:
        return replace(
            self, first=self.first[rows], offsets=self.offsets[rows], counts=self.counts[rows]
        )

    def padded(self) -> tuple[Days, np.ndarray]:
        """Each trade's dates on a last axis, with NaT after them, and the values from those on."""
        numbers = np.arange(self.counts.max(initial=0))
        is_real = numbers < self.counts[:, None]
        places = np.where(is_real, self.offsets[:, None] + numbers, 0)
        return np.where(is_real, self.dates[places], NO_DAY), self.values[places]

    def term(self, default: float = 0.0) -> np.ndarray | DatedPiecewise:
        """The term as a dated trade takes it, with a `default` for a trade that has no value."""
        first = np.nan_to_num(self.first, nan=default)
        if not self.counts.any():
            return first
        dates, values = self.padded()
        values = np.where(np.isnat(dates), first[:, None], values)
        return DatedPiecewise(dates, np.concatenate([first[:, None], values], axis=-1))

    @property
    def owners(self) -> np.ndarray:
        """The trade of each step. It holds for a whole file's trades, and not for some of them."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    def any(self, marked: np.ndarray) -> np.ndarray:
        """Which of a whole file's trades have a step that is `marked`."""
        return np.bincount(self.owners[marked], minlength=len(self.counts)) > 0

    def where(self, rows: np.ndarray, other: Self) -> Self:
        """These steps of a whole file's trades, with those of `other` where `rows` is True."""
        owners = np.concatenate([self.owners, other.owners])
        kept = np.flatnonzero(np.concatenate([~rows[self.owners], rows[other.owners]]))
        kept = kept[np.argsort(owners[kept], kind="stable")]
        counts = np.where(rows, other.counts, self.counts)
        return type(self)(
            np.where(rows, other.first, self.first),
            counts.cumsum() - counts,
            counts,
            np.concatenate([self.dates, other.dates])[kept],
            np.concatenate([self.values, other.values])[kept],
        )


def step_cells(columns: Columns, name: str) -> StepCells:
    """A column's cells, each split into its steps. A plain number is one step with no date."""
    cells, labels, index = columns[name]
    dates: dict[str, int] = {}
    values: dict[tuple[str, str], int] = {}
    places, lengths = [], []
    for cell, label in zip(cells, labels, strict=True):
        is_blank = name not in FIRST_VERSION and says_nothing(cell)
        own = [] if is_blank and not (name == "floor" and "0" in cell) else steps_in(cell)
        lengths.append(len(own))
        for date, value in own:
            places.append(
                (dates.setdefault(date, len(dates)), values.setdefault((value, label), len(values)))
            )
    counts = np.array(lengths)
    rows = np.repeat(np.arange(len(index)), counts[index])
    number_in_row = np.arange(len(rows)) - np.searchsorted(rows, rows)
    taken = (counts.cumsum() - counts)[index[rows]] + number_in_row
    of_dates, of_values = np.array(places, int).reshape(-1, 2)[taken].T
    return StepCells(
        rows,
        Column(list(dates), [labels[0]] * len(dates), of_dates),
        Column([value for value, _ in values], [label for _, label in values], of_values),
    )


Reader = Callable[[Columns, str, np.ndarray], np.ndarray]
"""Gives the numbers in a column of a table of steps, given the trade that has each step."""


def plain_numbers(table: Columns, name: str, rows: np.ndarray) -> np.ndarray:
    return table.numbers(name)


def read_steps(
    columns: Columns, name: str, cells: StepCells, start: Days, read: Reader = plain_numbers
) -> Steps:
    """One column's values and steps. A tenor counts from each trade's `start`."""
    rows = cells.rows
    table = Columns({name: cells.values, "date": cells.dates}, columns.lines[rows], columns.options)
    table.notation, table.faults = columns.notation, columns.faults[rows]
    is_dated, is_first = table.filled("date"), np.diff(rows, prepend=-1) > 0
    if name in SCHEDULES.values() or name == "repayments":
        is_words = table[name].mapped(lambda cell: not any(map(str.isdigit, cell)), bool)
        table.fault(is_words, name, f"{{}} is a term that cannot be read. {_HOW_TO_WRITE}")
    table.fault(~is_dated & ~is_first, name, f"{{}} has no date. {_HOW_TO_WRITE}")
    values, dates = read(table, name, rows), table.dates("date", start[rows])
    is_early = ~is_first & (dates <= np.roll(dates, 1))
    table.fault(is_early, "date", "Its dates must ascend, but {} is no later than the one before")
    for step in np.flatnonzero(~table.sound)[::-1]:
        columns.faults[rows[step]] = table.faults[step]

    first = np.full(len(start), np.nan)
    first[rows[~is_dated]] = values[~is_dated]
    counts = np.bincount(rows[is_dated], minlength=len(start))
    return Steps(first, counts.cumsum() - counts, counts, dates[is_dated], values[is_dated])


def with_schedule(columns: Columns, name: str, term: Steps, schedule: Steps, other: str) -> Steps:
    """The term in the column `name`, with any `schedule` that the column `other` has for it."""
    label = columns[name].labels[0]
    has_steps = schedule.counts > 0
    columns.fault(has_steps & (term.counts > 0), other, f"It has steps, and so has {label!r}")
    differs = (term.first < schedule.first) | (term.first > schedule.first)  # NaN is no value
    columns.fault(differs, other, f"Its first value is not that of {label!r}")
    return replace(term.where(has_steps, schedule), first=np.fmax(term.first, schedule.first))


def from_its_start(columns: Columns, name: str, term: Steps, start: Days | None) -> Steps:
    """The term, with the first step's value before that step if no other is given.

    A trade is rejected if that step comes after its `start`, unless that is None.
    """
    rows = np.flatnonzero(np.isnan(term.first) & (term.counts > 0))
    first, is_late = term.first.copy(), np.zeros(len(term.first), bool)
    first[rows] = term.values[term.offsets[rows]]
    if start is not None:
        is_late[rows] = term.dates[term.offsets[rows]] > start[rows]
    columns.fault(is_late, name, f"It has no value before its first step. {_HOW_TO_WRITE}")
    return replace(term, first=first)
