"""The rows below a header: which are only remarks, and which may have lost or gained a cell."""

import re
from collections.abc import Collection

from jaxrates.io.tables.options import Options
from jaxrates.io.tables.text import Rows

# What a spreadsheet shows in place of a value, such as #REF!, #DIV/0!, #NAME? or #N/A.
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/?[AV]\b.*")
_FIGURE = r" ?-?\d[\w.,%/-]{0,30} ?"
# Two separators of one kind, and a figure that stands by itself beside them, as in no sentence.
_CELLS_OF_ITS_OWN = re.compile(rf"([;|\t,]).*\1{_FIGURE}(?:\1|$)|([;|\t]){_FIGURE}\2")
# What a footnote has that could pass for cells: a label such as "Source:", or "March 12, 2025".
_PROSE = re.compile(r"^[^\W\d]+: .*|[^\W\d]{3,9}\.? \d\d?(st|nd|rd|th)?, \d{4}")
_SEARCHED = 300  # characters of a cell, which bounds the time that the pattern takes


def is_a_comment(cell: str) -> bool:
    """Whether a line that starts with this cell is commented out."""
    return cell.startswith("#") and not _SPREADSHEET_ERROR.fullmatch(cell)


def lone_cell(row: list[str]) -> str:
    """A row's only text, or "" if it has more, or was pasted with other separators."""
    first, *others = filter(None, row)
    is_pasted = _CELLS_OF_ITS_OWN.search(_PROSE.sub("", first[:_SEARCHED]))
    return "" if others or (is_pasted and not is_a_comment(first)) else first


def is_a_sentence(row: list[str]) -> bool:
    """Whether a row is a lone cell such as "Source: the credit desk", and so not just a name."""
    text = lone_cell(row)
    return ":" in text or text.count(" ") > 4 or is_a_comment(text) or text.startswith("`")


def names_nothing(row: list[str]) -> bool:
    """Whether a row, in a table whose rows have names, is a comment, a total or a sentence."""
    first = next(filter(None, row))
    is_a_total = first.lower() in ("total", "totals", "grand total", "sum")
    return first.startswith("# ") or is_a_total or is_a_sentence(row)


def doubt_widths(
    header: list[str], rows: Rows, options: Options, known: Collection[int] = ()
) -> None:
    """Warn of the first row that seems to have lost or gained a cell, unless its line is `known`.

    Where most cells are optional, such a row may still be read, with its figures in the wrong
    columns. Its width shows nothing if all rows share it, or if no row keeps its empty last cells.
    """
    if len(set(map(len, rows.values()))) < 2:
        return
    labelled = max(place for place, label in enumerate(header) if label) + 1
    keeps_empty_cells = any(not row[:labelled][-1] for row in rows.values())
    for line, row in rows.items():
        is_odd = len(row) > len(header) or (len(row) < labelled and keeps_empty_cells)
        if is_odd and line not in known:
            options.doubts.append(
                f"line {line} has {len(row)} cells, and the header {labelled}. Check that each is "
                "under its own heading."
            )
            return
