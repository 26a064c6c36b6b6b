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

from jaxrates.market.text import MAX_CELLS, MAX_COLUMNS, Rows, check_rows

SIGNATURE = b"PK\x03\x04"
_UNCOMPUTED = re.compile(rb"</f>(?:<v ?/>|<v></v>)?</c>")


class Workbook:
    """It may unpack to at most `limit` bytes. Formulas stand for the values that were saved."""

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
            # A program that wrote a formula has saved no value, and an empty cell would mislead.
            lacks_values = any(_UNCOMPUTED.search(archive.read(name)) for name in sheets)
        if too_large:
            raise ValueError(
                f"the workbook unpacks to more than the limit of {limit // 2**20} MiB."
            )
        with _explained():
            self._books = [
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)
                for values in (True, False)[: 1 + lacks_values]
            ]
        self.names = [sheet.title for sheet in self._books[0].worksheets]
        self.visible = [s.title for s in self._books[0].worksheets if s.sheet_state == "visible"]

    def rows(self, name: str, most: int | None = None) -> Rows:
        """The first `most` that hold anything."""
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
        sheets = [book[name] for book in self._books]
        for sheet in sheets:
            sheet.reset_dimensions()  # some programs state them wrongly
        formulas = sheets[1].iter_rows() if sheets[1:] else repeat(None)
        pairs = zip(sheets[0].iter_rows(), formulas, strict=False)
        while True:
            with _explained():
                block = list(islice(pairs, 256))
            if not block:
                return
            for saved, written in block:
                cells = [
                    _text(other if cell.value is None and cell.data_type == "n" else cell)
                    for cell, other in zip(saved, written or saved, strict=True)
                ]
                while cells and not cells[-1]:
                    cells.pop()
                yield cells


@contextlib.contextmanager
def _explained() -> Iterator[None]:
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
    if (value := cell.value) is None:
        return ""
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    if isinstance(value, int | float) and not isinstance(value, bool):
        # A percent sign in quotes, or after a backslash, is only shown, and scales nothing.
        if "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or ""):
            return f"{Decimal(repr(value)).scaleb(2):f}%"
        return repr(value).removesuffix(".0")
    return " ".join(str(value).splitlines()).strip()
