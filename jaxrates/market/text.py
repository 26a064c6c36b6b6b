"""From a file's bytes to lines and cells."""

import codecs
import contextlib
import csv
import re

MAX_BYTES = 32 * 2**20

_OTHER_FORMATS = {
    b"PK\x03\x04": "an xlsx workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an xls workbook",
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


def read_lines(path: str) -> list[str]:
    """The lines of a text file, with typographic signs and spaces made plain."""
    with open(path, "rb") as file:
        data = file.read(MAX_BYTES + 1)  # a pipe has no size to ask for
    if len(data) > MAX_BYTES:
        raise ValueError(f"the file is larger than the limit of {MAX_BYTES // 2**20} MiB.")
    for signature, kind in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise ValueError(f"this is {kind}, not text. Save or extract the table as CSV.")

    text = _decode(data).translate(_TO_ASCII)
    if not text.strip():
        raise ValueError("the file is empty.")
    if "\0" in text:
        raise ValueError("the file holds binary data, not text. Save the table as CSV.")
    if re.match(r"\s*<[a-zA-Z!?]", text):
        raise ValueError("this is HTML or XML, not a table. Download the data as CSV.")
    if re.match(r'\s*(\{|\[\s*[\[{"])', text):
        raise ValueError("this is JSON, not a table. Download the data as CSV.")
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _decode(data: bytes) -> str:
    for marks, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(marks):
            return data.decode(encoding, "replace")
    # Without a mark, UTF-16 shows itself by a zero in every other byte.
    for zeros, encoding in ((data[1:8:2], "utf-16-le"), (data[0:8:2], "utf-16-be")):
        if zeros == bytes(4):
            return data.decode(encoding, "replace")
    try:
        return data.decode()
    except UnicodeDecodeError:
        # Dates, tenors and numbers are ASCII, on which code pages agree, so a wrong guess
        # garbles only titles and notes.
        return data.decode("cp1252", "replace")


def split(line: str, separator: str) -> list[str]:
    """The cells of a line, without quotes and padding.

    A line is split by itself, so that a stray quote cannot swallow the rows after it. Such a quote
    stays in its cell, which then reads as neither a date nor a number.
    """
    cells = line.split(separator)
    if '"' in line and line.count('"') % 2 == 0:
        with contextlib.suppress(csv.Error):  # a cell beyond csv's size limit
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def quote(text: str) -> str:
    """Text from a file, made short and safe to print."""
    return repr(text if len(text) <= 40 else text[:37] + "...")
