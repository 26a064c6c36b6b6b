"""Workbooks in the style of central banks'."""

import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pytest
import xlsxwriter
from numpy.testing import assert_array_equal

FIRST, SECOND, THIRD = (datetime.datetime(2024, 1, day) for day in (2, 3, 4))
INFO = [["Yield curves"], ["Updated", FIRST], ["Sheets hold maturities of up to 40 years."]]
SPOT = [
    [None, "Nominal spot curve"],
    [],
    ["Maturity"],
    ["years:", 0.5, 1, 10],
    ["#VALUE!"],
    [FIRST, 5.1, "withheld", 4.0],
    [SECOND, None, None, None],
    [THIRD, "5.2", 4.9, 4.25],
    [],
    ["Source: a central bank"],
]
YIELDS = [[0.051, np.nan, 0.04], [np.nan] * 3, [0.052, 0.049, 0.0425]]


def workbook(style=None, **sheets):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        if style:
            sheet["B2"].number_format = style
    book.save(stream)
    return stream.getvalue()


def test_the_one_sheet_with_a_table_is_found(read):
    table = read(workbook(info=INFO, spot=SPOT, empty=[]))
    assert table.dates.astype(str).tolist() == ["2024-01-02", "2024-01-03", "2024-01-04"]
    assert table.maturities.tolist() == [0.5, 1, 10]
    assert_array_equal(table.yields, YIELDS)
    assert (table.assumed["sheet"], table.assumed["missing"]) == ("'spot'", "'withheld'")


def test_a_column_of_mostly_words_is_still_a_tenor(read):
    rows = [[day, 5, "not issued"] for day in (FIRST, SECOND)]
    table = read(workbook(spot=[["Years", 1, 40], *rows, [THIRD, 5, 4]]))
    assert_array_equal(table.yields[:, 1], [np.nan, np.nan, 0.04])


def test_several_tables_ask_for_the_sheet(read, refusal):
    short_end = [["months:", 1, 2], ["years:", 0.083333, 0.166667], [FIRST, 5.3, 5.2]]
    content = workbook(info=INFO, short=short_end, Spot=SPOT)
    assert "'short', 'Spot' all hold tables. Choose one with sheet=" in refusal(content)
    assert_array_equal(read(content, sheet="spot").yields, YIELDS)
    assert read(content, sheet=2).maturities.tolist() == [1 / 12, 2 / 12]
    assert "no sheet 'real', only 'info'" in refusal(content, sheet="real")


@pytest.mark.parametrize(
    ("style", "stored"),
    [
        *((style, 0.0425) for style in ("0.00%", "0.00%_);[Red](0.00%)")),
        *((style, 4.25) for style in ('0.00"%"', r"0.00\%", "0.00_%", "*%0.00", "0.00[$%-409]")),
    ],
)
def test_a_cell_is_in_percent_if_its_format_scales_it(read, style, stored):
    content = workbook(style, rates=[["Date", "1Y"], [FIRST, stored]])
    assert read(content).yields.tolist() == [[0.0425]]


@pytest.mark.parametrize("cell", ["4.2x", "=B1*2", "=rate"])
def test_a_cell_that_may_be_a_figure_is_not_dropped(read, cell):
    with pytest.raises(ValueError, match=r"sheet 'rates': row 2, column '1Y'"):
        read(workbook(rates=[["Date", "1Y", "2Y"], [FIRST, cell, 4]]))


def test_a_damaged_or_huge_workbook_is_refused(refusal):
    assert "no whole xlsx workbook" in refusal(workbook(spot=SPOT)[:-200])
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", bytes(257 * 2**20))
    assert "unpacks to more than the limit of 256 MiB" in refusal(stream.getvalue())


def by_xlsxwriter(rows, value=0, **options):
    """It saves `value` for each formula, and asks for them all to be computed on opening."""
    stream = io.BytesIO()
    with xlsxwriter.Workbook(stream, options) as book:
        sheet = book.add_worksheet()
        for number, row in enumerate(rows):
            for column, cell in enumerate(row):
                saved = (None, value) if str(cell).startswith("=") else ()
                sheet.write(number, column, cell, *saved)
    return stream.getvalue()


def test_a_formula_that_was_saved_as_zero_is_no_yield(read):
    rows = [["Date", "1Y", "2Y", "3Y"], ["2024-01-02", 0, 0.1, "=C2*20"]]
    with pytest.raises(ValueError, match=r"row 2, column '3Y': '=C2\*20' is a formula whose value"):
        read(by_xlsxwriter(rows))
    assert read(by_xlsxwriter(rows, value=2)).yields.tolist() == [[0, 0.001, 0.02]]


def test_a_bare_serial_counts_from_the_workbooks_own_epoch(read):
    rows = [["Date", "1Y"], [43831, 4.25]]
    assert str(read(by_xlsxwriter(rows)).dates[0]) == "2020-01-01"
    assert str(read(by_xlsxwriter(rows, date_1904=True)).dates[0]) == "2024-01-02"


@pytest.mark.parametrize(
    "notes",
    [[["Exported on 2024-05-02"]], [["Table 1", 2024]], [["10Y", "ten years"], ["2Y", "two"]]],
)
def test_a_sheet_of_notes_is_no_table(read, notes):
    assert_array_equal(read(workbook(notes=notes, rates=SPOT)).yields, YIELDS)
