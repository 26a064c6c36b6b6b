"""From a file's bytes to lines and cells."""

import codecs
import contextlib
import csv
import re
from collections.abc import Callable, Iterable
from itertools import islice

from jaxrates.io.tables.options import Options, ask

Rows = dict[int, list[str]]  # the cells of each line, by its number

MAX_ROWS = 1_000_000
MAX_COLUMNS = 2000
MAX_CELLS = 30_000_000
SEARCHED_LINES = 100
_MOST_WRAPPED = 200
_SEPARATORS = {";": "semicolon", "\t": "tab", "|": "|", ",": "comma", " ": "space"}
_SPACED = re.compile(r'"[^"]*"|[\d.]{1,6} (?:mo|month|yr|year|wk|week)s?\b|\S+', re.IGNORECASE)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp950", "cp949"]

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an xls workbook, or one with a password",
    b"\x1f\x8b": "a gzip archive",
    b"%PDF": "a PDF document",
}
# UTF-32 comes first, since its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
# Not NFKC, which would turn the footnote mark of "5.6²" into a digit.
_TO_ASCII: dict[int, str] = {
    **{full_width: chr(full_width - 0xFEE0) for full_width in range(0xFF01, 0xFF5F)},
    **dict.fromkeys(map(ord, "\u2010\u2011\u2012\u2013\u2014\u2212"), "-"),
    **dict.fromkeys(map(ord, "\u00a0\u2009\u202f\u3000"), " "),
    **dict.fromkeys(map(ord, "\u201c\u201d"), '"'),
    **dict.fromkeys(map(ord, "\u200b\u200e\u200f\ufeff"), ""),
}


def read_bytes(path: str, limit: int) -> bytes:
    with open(path, "rb") as file:
        data = file.read(limit + 1)  # a pipe has no size to ask for
    if len(data) > limit:
        raise ValueError(f"the file is larger than the limit of {limit // 2**20} MiB.")
    return data


def lines_of(data: bytes, options: Options) -> list[str]:
    for signature, kind in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise ValueError(f"this is {kind}. Save or extract the table as CSV or xlsx.")
    text = _decode(data, options).replace("\ufeff", "")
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
    """With typographic signs and spaces made plain."""
    return text if text.isascii() else text.translate(_TO_ASCII)


def _decode(data: bytes, options: Options) -> str:
    options.assume(encoding=(encoding := options.encoding or _encoding(data)))
    try:
        return data.decode(encoding, "strict" if options.encoding else "replace")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not in {encoding}. Change {ask('encoding')}.") from None


def _encoding(data: bytes) -> str:
    for marks, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(marks):
            return encoding
    # Without a mark, UTF-16 shows itself by a zero in every other byte.
    for zeros, encoding in ((data[1:8:2], "utf-16-le"), (data[0:8:2], "utf-16-be")):
        if zeros == bytes(4):
            return encoding
    with contextlib.suppress(UnicodeDecodeError):
        data.decode()
        return "utf-8"

    # Only the words can tell code pages apart, and a table has few. A tenor is the best witness.
    foreign = (line for line in data[: 2**20].splitlines() if not line.isascii())
    sample = b"\n".join(islice(foreign, 200))
    for encoding in ("cp932", "gb18030", "cp950", "cp949"):
        with contextlib.suppress(UnicodeDecodeError):
            if re.search(r"\d[年년]", sample.decode(encoding)):
                return encoding
    if not re.search(rb"[\x80-\xff]{3}|([\x80-\xff].){4}", sample):  # accents, and no other script
        return "cp1252"
    import charset_normalizer  # it takes a while, and few files need it

    best = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return "cp1252" if best is None else best.encoding


def is_a_guess(text: str, encoding: str) -> bool:
    """Whether text from a file whose encoding was worked out may be spelled otherwise."""
    if text.isascii() or encoding.replace("_", "-").startswith("utf-"):
        return False
    # The code pages of western and central Europe share letters such as é and ü.
    central = text.encode(encoding, "replace").decode("cp1250", "replace")
    return encoding != "cp1252" or central != text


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

    It was, if it does not close, or if it would swallow a row of figures as wide as the table.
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
    """The one that leaves most cells of the first lines `understood`."""
    head = list(islice((line[:20_000] for line in lines if line.strip()), 2 * SEARCHED_LINES))

    def score(mark: str) -> int:
        rows = (split(plain(line), mark) for line in head if mark in line)
        return sum(understood(cell) for cells in rows for cell in cells[:12])

    separator = options.separator or max(_SEPARATORS, key=score)
    options.assume(separator=_SEPARATORS.get(separator, separator))
    return separator


def listed(names: Iterable[str], most: int = 4) -> str:
    """Names from a file, made short and safe to print."""
    shown = [quote(name) for name in names]
    more = f" and {len(shown) - most:,} more" if shown[most:] else ""
    return ", ".join(shown[:most]) + more


def quote(text: str) -> str:
    """Text from a file, made short and safe to print."""
    return repr(text if len(text) <= 40 else text[:37] + "...")
