"""From an xlsx workbook to the cells of one of its sheets, as text."""

import contextlib
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from decimal import Decimal
from itertools import islice, repeat
from typing import Any

from jaxrates.io.tables.text import MAX_CELLS, MAX_COLUMNS, Rows, check_rows

SIGNATURE = b"PK\x03\x04"
# A program that writes a formula cannot compute it. It saves no value, or else it saves 0 and asks
# for everything to be computed when the workbook is next opened.
_END_OF_A_FORMULA = rb"(?:</(?:\w+:)?f>|<(?:\w+:)?f [^<>]*/>)"
_NO_VALUE = re.compile(_END_OF_A_FORMULA + rb"(?:<(?:\w+:)?v ?/>|<(?:\w+:)?v></[\w:]+>)?</")
_ZERO_VALUE = re.compile(_END_OF_A_FORMULA + rb"<(?:\w+:)?v>0(?:\.0*)?</")
_TO_BE_COMPUTED = re.compile(rb"fullCalcOnLoad=[\"'](?:1|true)")
# In a number format these are only shown: text in quotes, brackets, and the sign after a backslash,
# an underscore (a space as wide as it) or an asterisk (which repeats it).
_ONLY_SHOWN = re.compile(r'"[^"]*"|\[[^\]]*\]|[\\_*].')
# Rows are read in blocks of this many, to share the cost of catching openpyxl's warnings.
_ROWS_AT_ONCE = 256


class Workbook:
    """An xlsx file that unpacks to at most `limit` bytes. A formula reads as its saved value."""

    def __init__(self, data: bytes, limit: int) -> None:
        try:
            import openpyxl
        except ImportError:
            raise ValueError("reading a workbook needs openpyxl: pip install openpyxl") from None
        with _explained(), zipfile.ZipFile(io.BytesIO(data)) as archive:
            too_large = sum(part.file_size for part in archive.infolist()) > limit
            sheets = [
                name for name in archive.namelist() if "worksheets/" in name and not too_large
            ]
            index = [name for name in archive.namelist() if name.endswith("workbook.xml")]
            self._is_stale = not too_large and any(
                _TO_BE_COMPUTED.search(archive.read(name)) for name in index
            )
            lacks_values = any(
                _NO_VALUE.search(part) or (self._is_stale and _ZERO_VALUE.search(part))
                for part in map(archive.read, sheets)
            )
        if too_large:
            raise ValueError(
                f"the workbook unpacks to more than the limit of {limit // 2**20} MiB."
            )
        with _explained():
            self._books = [
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)
                for values in (True, False)[: 1 + lacks_values]
            ]
        self.day_zero = self._books[0].epoch.date()
        self.names = [sheet.title for sheet in self._books[0].worksheets]
        self.visible = [s.title for s in self._books[0].worksheets if s.sheet_state == "visible"]

    def rows(self, name: str, most: int | None = None) -> Rows:
        """A sheet's rows that hold anything, up to `most` of them, padded to one width."""
        rows, count = {}, 0
        filled = ((number, cells) for number, cells in enumerate(self._each(name), 1) if cells)
        for number, cells in islice(filled, most):
            if len(cells) > MAX_COLUMNS:
                raise ValueError(f"line {number} has more than the limit of {MAX_COLUMNS} columns.")
            rows[number], count = cells, max(count, len(cells))
            check_rows(len(rows))
            if count * len(rows) > MAX_CELLS:
                raise ValueError(f"the table has more than the limit of {MAX_CELLS:,} cells.")
        return {number: cells + [""] * (count - len(cells)) for number, cells in rows.items()}

    def _each(self, name: str) -> Iterator[list[str]]:
        """Each row of a sheet as text, without its empty last cells."""
        sheets = [book[name] for book in self._books]
        for sheet in sheets:
            sheet.reset_dimensions()  # some programs state them wrongly
        formulas = sheets[1].iter_rows() if sheets[1:] else repeat(None)
        pairs = zip(sheets[0].iter_rows(), formulas, strict=False)
        while True:
            with _explained():  # a cell's style is looked up only when its text is asked for
                block = [self._texts(*pair) for pair in islice(pairs, _ROWS_AT_ONCE)]
            if not block:
                return
            yield from block

    def _texts(self, saved: Any, written: Any) -> list[str]:
        """A row's text, given its cells with their saved values, and any with their formulas."""
        cells = [
            _text(other if self._is_uncomputed(cell, other) else cell)
            for cell, other in zip(saved, written or saved, strict=True)
        ]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def _is_uncomputed(self, saved: Any, written: Any) -> bool:
        """Whether a cell is a formula without a value. Its text then stands for it."""
        is_empty = saved.value is None and saved.data_type == "n"
        return written.data_type == "f" and (is_empty or (self._is_stale and _is_zero(saved.value)))


def _is_zero(value: object) -> bool:
    """Whether a saved value is zero, which in a date's format is read as midnight."""
    return value in (0, datetime.time(), datetime.timedelta())


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    """Silence openpyxl's warnings, and turn any failure of a damaged file into one message."""
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # of styles and such
            yield
    except MemoryError:
        raise
    except Exception:  # a damaged archive or part fails in any of a dozen ways
        raise ValueError(
            "this is a zip archive, but no whole xlsx workbook. Extract it, or save it again."
        ) from None


def _text(cell: Any) -> str:
    """An openpyxl cell as a CSV file would have it, with a percent sign if it is shown with one."""
    if (value := cell.value) is None:
        return ""
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    if isinstance(value, int | float) and not isinstance(value, bool):
        if "%" in _ONLY_SHOWN.sub("", cell.number_format or ""):
            return f"{Decimal(repr(value)).scaleb(2):f}%"
        return repr(value).removesuffix(".0")
    value = getattr(value, "text", value)  # that of an array formula
    return " ".join(str(value).splitlines()).strip()
