"""From cells to yields in decimals."""

import math
import re
from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from jaxrates.market.text import quote

Unit = Literal["percent", "decimal"]

# No yield needs a thousands separator, so a comma is always a decimal mark.
_NUMBER = re.compile(r"([+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+))(?:[eE]([+-]?\d{1,3}))? ?(%?)")
_MISSING = re.compile(r"[.-]{0,3}|#?n/a|n\.?[ad]\.?|nan|null|none|<na>", re.IGNORECASE)
_OPTION = "unit='percent' or 'decimal' (--unit)"


def is_number(cell: str) -> bool:
    """Whether a cell is spelled like a number."""
    return bool(_NUMBER.fullmatch(cell))


def read_rates(
    rows: Sequence[Sequence[str]],
    maturities: NDArray[np.float64],
    unit: Unit | None,
    percent_expected: bool,
    locate: Callable[[int, int], str],
) -> NDArray[np.float64]:
    """The yield in each cell, as a decimal. A cell with a percent sign is in percent regardless.

    `percent_expected` says that the file or its publisher states percent. `locate` names the place
    of a row and column.
    """

    def refuse(where: NDArray[np.bool_], problem: str) -> None:
        if where.any():
            row, column = divmod(int(where.argmax()), len(maturities))
            raise ValueError(f"{locate(row, column)}: {quote(rows[row][column])} {problem}")

    # Decades of yields hold few distinct cells, so each is parsed once.
    distinct: dict[str, int] = {}
    index = np.array([[distinct.setdefault(cell, len(distinct)) for cell in row] for row in rows])
    yields = np.array([_decimal(cell, unit) for cell in distinct])[index]
    refuse(np.isinf(yields), "is not a finite number. Correct it, or leave the cell empty.")
    if unit is not None:
        return yields

    bare = np.array([not cell.endswith("%") for cell in distinct])[index]
    size = np.where(bare, np.abs(np.nan_to_num(yields)), 0.0)
    refuse(size > 1, f"would be a yield beyond 100%. Correct it, or pass {_OPTION}.")
    if size.max() < 0.01 and not (percent_expected and _could_be_published(size, maturities)):
        refuse(size > 0, f"may be in percent or a decimal, as no value reaches 1. Pass {_OPTION}.")
    return yields


def _decimal(cell: str, unit: Unit | None) -> float:
    """A cell's value: NaN if it is missing, and infinite if it cannot be read."""
    match = _NUMBER.fullmatch(cell)
    if not match:
        return math.nan if _MISSING.fullmatch(cell) else math.inf
    digits, exponent, percent_sign = match.groups()
    shift = 2 if percent_sign or unit != "decimal" else 0
    # Moving the exponent rounds once, where dividing by 100 would round twice.
    return float(f"{digits.replace(',', '.')}e{int(exponent or 0) - shift}")


def _could_be_published(size: NDArray[np.float64], maturities: NDArray[np.float64]) -> bool:
    """Whether small yields look like the Treasury's or FRED's, rather than like decimals.

    Both publish whole basis points, and neither has had a five-year nominal yield under 0.15%.
    """
    basis_points = size * 1e4
    long_end = basis_points[:, maturities >= 5].max(initial=0)
    return np.allclose(basis_points, basis_points.round(), 0, 1e-5) and not 0 < long_end < 15
