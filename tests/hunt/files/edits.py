"""What befalls a table: the harmless ways in which people save and type it, and damage."""

import csv
import datetime
import io
import re
import zipfile
from typing import NamedTuple

import openpyxl

_FIGURE = re.compile(r"-?\d+(\.\d+)?(%|bp|mm|k)?")
_ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "cp1252"
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def as_text(rows, separator=",", **options):
    text = io.StringIO()
    csv.writer(text, delimiter=separator, **{"lineterminator": "\n"} | options).writerows(rows)
    return text.getvalue()


def _pick(rng, choices):
    return choices[rng.integers(len(choices))]


def _each_cell(sample, pattern, change):
    """The sample with `change` made to each cell of its data that is just this pattern."""
    above, data = sample.rows[: sample.first], sample.rows[sample.first :]
    data = [[change(x) if re.fullmatch(pattern, x) else x for x in row] for row in data]
    return sample._replace(rows=above + data)


def _padded(sample, rng):
    """A spreadsheet makes every row as wide as the widest, and may add empty columns."""
    width = max(map(len, sample.rows)) + rng.integers(3)
    return sample._replace(rows=[row + [""] * (width - len(row)) for row in sample.rows])


def _trimmed(sample, rng):
    ends = (max((n + 1 for n, cell in enumerate(row) if cell), default=0) for row in sample.rows)
    return sample._replace(rows=[row[:end] for row, end in zip(sample.rows, ends, strict=True)])


def _titled(sample, rng):
    title = _pick(rng, [[["Rates desk"], []], [["Exported by the middle office"]], [[], []]])
    return sample._replace(rows=title + sample.rows, first=sample.first + len(title))


def _footnoted(sample, rng):
    note = _pick(rng, ["Source: the rates desk", "# checked by the middle office"])
    return sample._replace(rows=[*sample.rows, [], [note]])


def _with_a_gap(sample, rng):
    place, gap = rng.integers(sample.first, len(sample.rows)), [""] * _pick(rng, [0, 3])
    return sample._replace(rows=[*sample.rows[:place], gap, *sample.rows[place:]])


def _in_two_pages(sample, rng):
    header = sample.rows[sample.first - 1 : sample.first]
    return sample._replace(rows=[*sample.rows[:-1], *header, sample.rows[-1]])


def _reversed(sample, rng):
    return sample._replace(rows=sample.rows[: sample.first] + sample.rows[sample.first :][::-1])


def _columns_shuffled(sample, rng):
    if not sample.has_free_columns:
        return sample
    title, table = sample.rows[: sample.first - 1], sample.rows[sample.first - 1 :]
    order = rng.permutation(len(table[0]))
    return sample._replace(rows=title + [[row[n] for n in order] for row in table])


def _in_capitals(sample, rng):
    above = [[cell.upper() for cell in row] for row in sample.rows[: sample.first]]
    return sample._replace(rows=above + sample.rows[sample.first :])


def _spaced(sample, rng):
    space = _pick(rng, [" ", "  ", "\u00a0"])
    return _each_cell(sample, r"[^,]+", lambda cell: f"{space}{cell}{space}")


def _figures_retyped(sample, rng):
    old, new = _pick(rng, [("-", "\u2212"), ("%", " %"), ("bp", " bps"), ("%", "\u00a0%")])
    return _each_cell(sample, _FIGURE, lambda cell: cell.replace(old, new))


def _dates_retyped(sample, rng):
    style = _pick(rng, ["%d-%b-%Y", "%Y/%m/%d", "%d %B %Y", "%b %d, %Y", "%Y%m%d", "%F 00:00:00"])
    return _each_cell(sample, _ISO_DATE, lambda x: datetime.date.fromisoformat(x).strftime(style))


# In an order in which each leaves what the later ones need.
_HABITS = (
    _columns_shuffled,
    _reversed,
    _in_capitals,
    _figures_retyped,
    _dates_retyped,
    _spaced,
    _in_two_pages,
    _with_a_gap,
    _titled,
    _footnoted,
    _trimmed,
    _padded,
)


def resaved(sample, rng):
    """The file with a few of people's habits, as some program saves it; and their names."""
    habits = [habit for habit in _HABITS if rng.random() < 0.15]
    for habit in habits:
        sample = habit(sample, rng)
    names = [habit.__name__.strip("_") for habit in habits]
    if rng.random() < 0.1:
        return _as_a_workbook(sample.rows), [*names, "workbook"]
    separator = _pick(rng, ",,;;\t|")
    if separator == ";":  # as on the continent, where the comma is the decimal mark
        sample = _each_cell(sample, r"\s*[-\u2212\d,.]+\s?(%|bps?|mm|k)?\s*", _with_marks_swapped)
    ending, encoding = _pick(rng, ["\n", "\r\n", "\r"]), _pick(rng, _ENCODINGS)
    quoting = _pick(rng, [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    text = as_text(sample.rows, separator, lineterminator=ending, quoting=quoting)
    text = text.removesuffix(ending * rng.integers(2))
    text = text.replace("\u2212", "-") if encoding == "cp1252" else text
    return text.encode(encoding), [*names, separator, ending, encoding]


def _with_marks_swapped(cell):
    is_a_date = re.fullmatch(r"\s*\d+\.\d+\.\d+\s*", cell)
    return cell if is_a_date else cell.translate(str.maketrans(",.", ".,"))


def _as_a_workbook(rows):
    """A spreadsheet takes a figure as a number, a percentage as a share, and a date as a date."""
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for line, row in enumerate(rows, 1):
        for column, text in enumerate(row, 1):
            cell = book.active.cell(line, column, text or None)
            if re.fullmatch(r"-?\d+(\.\d+)?%", text):
                cell.value, cell.number_format = float(f"{text[:-1]}e-2"), "0.00%"
            elif re.fullmatch(r"-?\d+(\.\d+)?", text):
                cell.value = float(text)
            elif _ISO_DATE.fullmatch(text):
                cell.value = datetime.datetime.fromisoformat(text)
    book.save(stream)
    timeless = io.BytesIO()  # so that a seed always gives the same bytes
    with zipfile.ZipFile(stream) as parts, zipfile.ZipFile(timeless, "w") as archive:
        for name in parts.namelist():
            part = re.sub(rb">[\d-]+T[\d:]+Z<", b">2025-01-01T00:00:00Z<", parts.read(name))
            archive.writestr(zipfile.ZipInfo(name), part, zipfile.ZIP_DEFLATED)
    return timeless.getvalue()


class Damage(NamedTuple):
    """A damaged file, and what may come of it without a word from its reader.

    Attributes:
        name: text that a changed record may hold, since any text may be a name.
        unseen: how many records may change, since some damage leaves another sound file.
    """

    content: bytes
    name: str | None = None
    unseen: float = 0


# No column that holds a figure, a date, a tenor or a keyword can take any of these.
JUNK = (
    *("abc", "#REF!", "#DIV/0!", "=B2+1", "4..5", "4.5.6%", "--3", "1e999", "4.2O%", "5%%", "1_0"),
    *("0x1F", "5²", "9" * 400, "2025-13-45", "2025-02-30", "9999-99", "99999999999Y", "5YY", "1/0"),
    *("{}", "{0!r}", "%s", "\\", "(", "\x1b[2J", "4\x075", "1e-400x", "3.5 4.5", "😀", "x" * 5000),
)
# Each of these suits some columns, so only a crash is a failure.
EXTREMES = (
    *("0", "-0", "-1", "1e308", "-1e308", "1e-320", "2147483648", "1" + "0" * 30, "inf", "nan"),
    *("0D", "0Y", "-5Y", "9999Y", "9999D", "0.001Y", "1Y6M", "0x0", "9x3", "0Yx0Y", "ON", "ATM"),
    *("0001-01-01", "1899-12-31", "2199-12-31", "9999-12-31", "0000-01", "9999-12", "Dec99", "٤"),
    *("100%", "-100%", "1e9bp", "yes", "none", "own", ";", ":", "1; 2", "5Y: 1; 1Y: 2", "99-99"),
)


def _a_row(sample, rng):
    rows = [list(row) for row in sample.rows]
    return rows, rows[rng.integers(sample.first, len(rows))]


def junk_in_a_cell(sample, rng):
    (rows, row), junk = _a_row(sample, rng), _pick(rng, JUNK)
    row[_pick(rng, [n for n, cell in enumerate(row) if cell or rng.random() < 0.2])] = junk
    return Damage(as_text(rows).encode(), junk)


def junk_in_a_heading(sample, rng):
    rows, junk = [list(row) for row in sample.rows], _pick(rng, JUNK)
    header = rows[max(sample.first - 1, 0)]
    header[rng.integers(len(header))] = junk
    return Damage(as_text(rows).encode())


def an_extreme_cell(sample, rng):
    rows = [list(row) for row in sample.rows]
    row = rows[rng.integers(max(sample.first - 1, 0), len(rows))]
    row[_pick(rng, [n for n, cell in enumerate(row) if cell or rng.random() < 0.2])] = _pick(
        rng, EXTREMES
    )
    return Damage(as_text(rows).encode(), unseen=float("inf"))


def a_lost_cell(sample, rng):
    rows, row = _a_row(sample, rng)
    del row[rng.integers(len(row))]
    return Damage(as_text(rows).encode(), unseen=_may_be_trimmed(rows, sample))


def _may_be_trimmed(rows, sample):
    """Whether a short row cannot be told from one whose empty last cells were left off."""
    return all(row[-1] for row in rows[sample.first :])


def a_pasted_row(sample, rng):
    """One row comes from a file with another separator."""
    rows, row = _a_row(sample, rng)
    row[:] = [_pick(rng, [";", "; ", "\t", " | "]).join(row)]
    return Damage(as_text(rows).encode())


def a_gained_cell(sample, rng):
    """A separator is typed twice, or a decimal comma is left without quotes."""
    rows, row = _a_row(sample, rng)
    place = rng.integers(len(row))
    row[place : place + 1] = row[place].split(".") if "." in row[place] else ["", row[place]]
    was_trimmed = len(row) <= len(rows[max(sample.first - 1, 0)]) and row is not rows[0]
    return Damage(as_text(rows).encode(), unseen=was_trimmed)


def joined_lines(sample, rng):
    lines = as_text(sample.rows).splitlines(keepends=True)
    place = rng.integers(sample.first, len(lines) - 1)
    lines[place] = lines[place].rstrip("\n")
    return Damage("".join(lines).encode())


def a_stray_quote(sample, rng):
    text = as_text(sample.rows)
    place = rng.integers(len(as_text(sample.rows[: sample.first])), len(text))
    return Damage(f'{text[:place]}"{text[place:]}'.encode(), '"')


def cut_short(sample, rng):
    """A transfer stops within the last row. A cut in its last cell may leave a sound figure."""
    text, last = as_text(sample.rows), as_text(sample.rows[-1:])
    text = text[: len(text) - len(last) + rng.integers(1, last.rindex(",") + 1)]
    rows = list(csv.reader(io.StringIO(text)))
    return Damage(text.encode(), unseen=_may_be_trimmed(rows, sample))


def changed_bytes(sample, rng):
    is_a_workbook = rng.random() < 0.2
    content = bytearray(
        _as_a_workbook(sample.rows) if is_a_workbook else as_text(sample.rows).encode()
    )
    for place in rng.integers(len(content), size=rng.integers(1, 4)):
        content[place : place + rng.integers(3)] = rng.bytes(rng.integers(3))
    return Damage(bytes(content), unseen=0 if is_a_workbook else float("inf"))


DAMAGE = (
    junk_in_a_cell,
    junk_in_a_heading,
    an_extreme_cell,
    a_lost_cell,
    a_gained_cell,
    a_pasted_row,
    joined_lines,
    a_stray_quote,
    cut_short,
    changed_bytes,
)
