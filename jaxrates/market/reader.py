"""Read a history of yield curves from a text file."""

import os
import re

import numpy as np

from jaxrates.market.dates import read_dates
from jaxrates.market.layout import Sheet, find_table
from jaxrates.market.rates import Unit, read_rates
from jaxrates.market.table import YieldTable
from jaxrates.market.tenors import is_fred, is_treasury
from jaxrates.market.text import quote, read_lines


def read_yields(
    path: str | os.PathLike[str], *, day_first: bool | None = None, unit: Unit | None = None
) -> YieldTable:
    r"""Read a table of yields, such as a CSV download from the US Treasury or FRED.

    The table has a column of dates and a column for each tenor, labelled like `3 Mo`, `10Y` or
    `DGS10`. Encoding, separator, order and the spelling of dates and numbers are worked out.
    Whether the yields are par or zero rates is for the caller to say.

    Args:
        path: a text file of at most 32 MiB.
        day_first: whether 03/04/2024 is 3 April. Needed only where the file does not show it.
        unit: whether 5% is written 5 (`"percent"`) or 0.05 (`"decimal"`). Needed for decimals, and
            for yields in percent that could be taken for them.

    Returns:
        A `YieldTable` of NumPy arrays: `.dates` (`datetime64[D]`) and `.maturities` (years), both
        ascending, and `.yields` (decimals, NaN where missing) of shape `[dates, maturities]`.

    Raises:
        OSError: if the file cannot be opened.
        ValueError: if it is malformed or ambiguous. The message names the place and the cause.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "rates.csv")
        ...     _ = path.write_text("Date,6 Mo,10 Yr\n12/29/2023,5.26,3.88\n12/28/2023,,3.84\n")
        ...     table = read_yields(path)
        >>> table
        YieldTable(2023-12-28 to 2023-12-29, dates=2, maturities=2)
        >>> table.maturities.tolist(), table.yields.tolist()
        ([0.5, 10.0], [[nan, 0.0384], [0.0526, 0.0388]])
    """
    if day_first not in (None, True, False):
        raise ValueError(f"day_first must be True, False or None, not {day_first!r}.")
    if unit not in (None, "percent", "decimal"):
        raise ValueError(f"unit must be 'percent', 'decimal' or None, not {unit!r}.")
    name = os.fsdecode(path)
    try:
        return _interpret(find_table(read_lines(name)), day_first, unit)
    except ValueError as error:
        raise ValueError(f"{name if name.isprintable() else repr(name)}: {error}") from None


def _interpret(sheet: Sheet, day_first: bool | None, unit: Unit | None) -> YieldTable:
    def locate(row: int, column: int) -> str:
        return f"line {sheet.lines[row]}, column {quote(sheet.labels[column])}"

    caption = sheet.caption.lower()
    if unit is None and (match := re.search(r"\b(bps?|basis points?)\b", caption)):
        raise ValueError(
            f"the text above the data says {quote(match[0])}, but yields must be in percent or "
            "decimals. If they are, pass unit='percent' or 'decimal' (--unit)."
        )
    treasury = all(map(is_treasury, sheet.labels))
    percent = treasury or all(map(is_fred, sheet.labels)) or "%" in caption or "percent" in caption

    maturities = np.array(sheet.maturities)
    yields = read_rates(sheet.cells, maturities, unit, percent, locate)
    dates = read_dates(sheet.dates, sheet.lines, day_first, treasury)

    # Overlapping downloads repeat a day, which is harmless as long as they agree.
    dates, first, inverse = np.unique(dates, return_index=True, return_inverse=True)
    differs = ~np.isclose(yields, yields[first[inverse]], rtol=0, atol=0, equal_nan=True)
    if differs.any():
        row, column = divmod(int(differs.argmax()), len(maturities))
        other = first[inverse[row]]
        raise ValueError(
            f"{locate(row, column)}: {dates[inverse[row]]} has {quote(sheet.cells[row][column])}, "
            f"but {quote(sheet.cells[other][column])} in line {sheet.lines[other]}. Keep one row."
        )
    return YieldTable(dates, maturities, yields[first])
