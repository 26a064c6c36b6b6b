"""From a file's bytes to lines and cells."""

import contextlib
import csv
import re
from collections.abc import Callable
from itertools import islice

from jaxrates.io.tables.encoding import decode
from jaxrates.io.tables.options import Options

Rows = dict[int, list[str]]  # the cells of each line, by its number

# Limits on a table, so that a wrong file is refused before it exhausts memory.
MAX_ROWS = 1_000_000
MAX_COLUMNS = 2000
MAX_CELLS = 30_000_000
# How many lines at the top of a file are searched for its header and layout.
SEARCHED_LINES = 100
# The most further lines that one quoted cell may run over.
_MOST_WRAPPED = 200
_SEPARATORS = {";": "semicolon", "\t": "tab", "|": "|", ",": "comma", " ": "space"}
_SPACED = re.compile(r'"[^"]*"|[\d.]{1,6} (?:mo|month|yr|year|wk|week)s?\b|\S+', re.IGNORECASE)

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an xls workbook, or one with a password",
    b"\x1f\x8b": "a gzip archive",
    b"%PDF": "a PDF document",
}
# Not NFKC, which would turn the footnote mark of "5.6²" into a digit.
_TO_ASCII: dict[int, str] = {
    **{full_width: chr(full_width - 0xFEE0) for full_width in range(0xFF01, 0xFF5F)},
    **dict.fromkeys(map(ord, "\u2010\u2011\u2012\u2013\u2014\u2212"), "-"),
    **dict.fromkeys(map(ord, "\u00a0\u2009\u202f\u3000"), " "),
    **dict.fromkeys(map(ord, "\u201c\u201d"), '"'),
    **dict.fromkeys(map(ord, "\u200b\u200e\u200f\ufeff"), ""),
}
# How much of each line is examined to choose the separator, which bounds the time for a wide file.
_SAMPLED_CHARACTERS, _SAMPLED_CELLS = 20_000, 12


def read_bytes(path: str, limit: int) -> bytes:
    with open(path, "rb") as file:
        data = file.read(limit + 1)  # a pipe has no size to ask for
    if len(data) > limit:
        raise ValueError(f"the file is larger than the limit of {limit // 2**20} MiB.")
    return data


def lines_of(data: bytes, options: Options) -> list[str]:
    """A text file's lines. Any other kind of file is refused, with advice."""
    for signature, kind in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise ValueError(f"this is {kind}. Save or extract the table as CSV or xlsx.")
    text = decode(data, options).replace("\ufeff", "")
    if not text.strip():
        raise ValueError("the file is empty.")
    if "\0" in text:
        raise ValueError("the file holds binary data, not text. Save the table as CSV.")
    if re.match(r"\s*<[a-zA-Z!?]", text):
        raise ValueError("this is HTML or XML, not a table. Download the data as CSV.")
    if re.match(r'\s*(\{|\[\s*[\[{"])', text):
        raise ValueError("this is JSON, not a table. Download the data as CSV.")
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    check_rows(text.count("\n") // 2)  # before a list of them is made; half may be blank
    return text.split("\n")


def check_rows(count: int) -> None:
    if count > MAX_ROWS + SEARCHED_LINES:
        raise ValueError(f"the table has more than the limit of {MAX_ROWS:,} rows.")


def plain(text: str) -> str:
    """The text with typographic signs and spaces replaced by ASCII ones."""
    return text if text.isascii() else text.translate(_TO_ASCII)


def split(line: str, separator: str) -> list[str]:
    """The cells of a line, without quotes and padding. A space stands for any run of them.

    A line is split by itself, so that a stray quote cannot swallow the rows after it. Such a quote
    stays in its cell, which then reads as neither a date nor a number.
    """
    if separator == " ":
        return [cell.strip('"') for cell in _SPACED.findall(line)]
    cells = line.split(separator)
    if '"' in line and line.count('"') % 2 == 0:
        with contextlib.suppress(csv.Error):  # a cell beyond csv's size limit
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def rows_of(lines: list[str], separator: str) -> Rows:
    """The lines that hold anything. A quoted cell may run over several, as RFC 4180 allows."""
    check_rows(sum(map(bool, lines)))
    rows: Rows = {}
    shared = dict[str, str]().setdefault  # most cells repeat, and one copy of each will do
    taken, count, width = 0, 0, 3
    opens = re.compile(f'(^|{re.escape(separator)}) *"[^"]*$')
    for number, line in enumerate(lines, 1):
        if not line or number <= taken:
            continue
        if line.count('"') % 2 and opens.search(line.replace('""', "")):
            taken = number + _wrapped(lines[number : number + _MOST_WRAPPED], separator, width)
            line = " ".join(lines[number - 1 : taken])
        if line.count(separator) >= MAX_COLUMNS and separator != " ":
            raise ValueError(f"line {number} has more than the limit of {MAX_COLUMNS} columns.")
        if any(cells := split(line, separator)):
            rows[number], count = list(map(shared, cells, cells)), count + len(cells)
            width = max(width, len(cells))
            if count > MAX_CELLS:
                raise ValueError(f"the table has more than the limit of {MAX_CELLS:,} cells.")
    return rows


def _wrapped(later: list[str], separator: str, width: int) -> int:
    """How many of the later lines an open quote takes in, or 0 if it was typed by mistake.

    A quote is a mistake if it does not close, or if it would swallow a row of figures as wide as
    the table.
    """
    closes = re.compile(f'[^"]*" *({re.escape(separator)}|$)')
    for count, line in enumerate(later, 1):
        line = line.replace('""', "")
        if '"' in line:
            if not closes.match(line):
                return 0
            if line.count('"') % 2:  # or else another cell opens
                return count
        elif line.count(separator) >= width - 1 and re.search(
            rf"(^|{re.escape(separator)}) *[-+]?\d[\d./%-]* *($|{re.escape(separator)})", line
        ):
            return 0
    return 0


def separator_of(lines: list[str], options: Options, understood: Callable[[str], bool]) -> str:
    """The caller's separator, or that which leaves most cells of the first lines `understood`."""
    head = list(
        islice((line[:_SAMPLED_CHARACTERS] for line in lines if line.strip()), 2 * SEARCHED_LINES)
    )

    def verdicts(line: str, mark: str) -> list[bool]:
        cells = split(plain(line), mark)[:_SAMPLED_CELLS]
        return [understood(cell) for cell in cells if cell]

    def score(mark: str) -> int:
        """Spaces may only pad cells, so they count where no other mark does as well."""
        total = 0
        for line in (line for line in head if mark in line):
            own = verdicts(line, mark)
            rivals = [verdicts(line, x) for x in ";\t|," if mark == " " and any(own) and x in line]
            if not any(any(each) and each.count(False) <= own.count(False) for each in rivals):
                total += sum(own)
        return total

    separator = options.separator or max(_SEPARATORS, key=score)
    options.assume(separator=_SEPARATORS.get(separator, separator))
    return separator
