"""However a table is saved, it is read the same, or refused with its cause."""

import gzip
import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxrates.io.yields.reader import MAX_BYTES
from jaxrates.market import read_yields

HEADER = "Date,3 Mo,10 Yr\n"
FIRST = "12/29/2023,5.6,3.88\n"
SECOND = "12/28/2023,-0.25,\n"
CLEAN = HEADER + FIRST + SECOND


def each_row(change):
    rows = (line.split(",") for line in CLEAN.splitlines())
    return "".join(",".join(change(cells, i)) + "\n" for i, cells in enumerate(rows))


FORMS = {
    "clean": CLEAN,
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")},
    "utf-32": CLEAN.encode("utf-32"),
    "code page": ("Rendements d'État\n" + CLEAN.replace("-", "\u2013")).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": each_row(lambda row, _: [f'"{c}"'.replace(".", ",") for c in row]),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "markdown": "|Date|3 Mo|10 Yr|\n|--|--|--|\n|12/29/2023|5.6|3.88|\n|12/28/2023|-0.25||\n",
    "code fence": f"```csv\n{CLEAN}```\n",
    "padding": each_row(lambda row, _: [f' "{cell}"\u00a0' for cell in row]),
    "capitals": CLEAN.upper(),
    "reversed columns": each_row(lambda row, _: row[::-1]),
    "ascending": HEADER + SECOND + FIRST,
    "empty rows": "\n" + HEADER + ",,\n" + FIRST + "  \n" + SECOND + ",,\n\n",
    "empty columns": each_row(lambda row, _: ["", *row, "", ""]),
    "trailing commas": each_row(lambda row, i: [*row, ""] if i else row),
    "pandas index": each_row(lambda row, i: [str(i or ""), *row]),
    "unlabelled dates": CLEAN.replace("Date", ""),
    "notes column": each_row(lambda row, _: [*row, '"a, b"']),
    "stray quote in a note": each_row(lambda row, i: [*row, '"a' if i == 1 else "b"]),
    "title": "Yields, 10 Year and others\nExported,2024-01-31\nLongest,10 Yr\n\n" + CLEAN,
    "row of units": HEADER + ",%,%\n" + FIRST + SECOND,
    "footnotes": CLEAN + "\n1. Bills are bond-equivalent.\nSource: Treasury, 2024\n",
    "note between rows": HEADER + FIRST + "Revised below\n" + SECOND,
    "wrapped labels": CLEAN.replace("3 Mo", '"3\nMo"'),
    "spaces": "Date        3 Mo  10 Yr\n12/29/2023  5.6   3.88\n12/28/2023 -0.25  .\n",
    "named tenors": CLEAN.replace("3 Mo,10 Yr", "ust_3m,UST_10Y"),
    "hundredths of years": CLEAN.replace("3 Mo,10 Yr", "ZC025YR,ZC1000YR"),
    "bare years": CLEAN.replace("3 Mo,10 Yr", "0.25,10"),
    "bare months": CLEAN.replace("Date,3 Mo,10 Yr", "Maturity (months),3,120"),
    "German": "Datum;3 Monate;10 Jahre\n29. Dez 23;5,6;3,88\n28. Dez 23;-0,25;\n",
    "Japanese": "基準日,3ヶ月,10年\nR5.12.29,5.6,3.88\n2023年12月28日,-0.25,-\n".encode("cp932"),
    "described": ",Bills,Notes\n,3-month yield,10-year yield\nStep,1D,\n" + FIRST + SECOND,
    "described, with ids": ",3 month bill,10 year bond\nSeries,GB_3D,GB_10D\n" + FIRST + SECOND,
    "dated title": "Table,2,as of,2024-01-31\n" + CLEAN,
    "transposed": "Tenor,12/29/2023,12/28/2023\n10 Yr,3.88,\n3 Mo,5.6,-0.25\n",
    "long": "date,tenor,rate\n2023-12-29,10Y,3.88\n2023-12-29,3M,5.6\n2023-12-28,3M,-0.25\n",
    "long, bare": "Rate;Years;Day\n3,88;10;29.12.23\n5,6;0,25;29.12.23\n-0,25;0,25;28.12.23\n",
    "long, no header": (
        "20231228 A/10Y -\n#x\n20231229 A/10Y 3.88\n20231229 A/3M 5.6\n20231228 A/3M -.25"
    ),
    "long, as the ECB's": (
        "KEY,DATA_TYPE_FM,TIME_PERIOD,OBS_VALUE,DECIMALS\nYC.B.SR_3M,SR_3M,2023-12-28,-0.25,6\n"
        "YC.B.SR_3M,SR_3M,2023-12-29,5.6,6\nYC.B.SR_10Y,SR_10Y,2023-12-29,3.88,6\n"
    ),
    "joined downloads": CLEAN + "\ufeff" + HEADER + SECOND,
    "percent signs": CLEAN.replace("5.6", "5.6%").replace("3.88", "3.88 %").replace("25", "25%"),
    "unicode minus": CLEAN.replace("-", "\u2212"),
    "full width": CLEAN.replace("5.6", "\uff15\uff0e\uff16"),
    "exponent": CLEAN.replace("5.6", "+0.56E+01"),
    **{
        f"missing as {mark}": CLEAN.replace(",\n", f",{mark}\n")
        for mark in ("N/A", "#N/A", "n.a.", "NA", "ND", ".", "-", "\u2014", "NaN", "null")
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_table(read, form):
    table = read(FORMS[form])
    assert_array_equal(table.dates, np.array(["2023-12-28", "2023-12-29"], "M8[D]"), strict=True)
    assert_array_equal(table.maturities, [0.25, 10.0], strict=True)
    assert_array_equal(table.yields, [[-0.0025, np.nan], [0.056, 0.0388]], strict=True)


def test_empty_rows_and_columns_are_kept(read):
    table = read(HEADER + "2010-10-08,1.5,\n2010-10-11,,\n")
    assert_array_equal(table.yields, [[0.015, np.nan], [np.nan, np.nan]])


@pytest.mark.parametrize(
    ("labels", "years"),
    [
        ("1 Mo,1.5 Month,18 months,2 Yr,30-year", [1 / 12, 0.125, 1.5, 2, 30]),
        ("7D,4 Wk,6M,2.5Y,10 Yr (%)", [7 / 365, 28 / 365, 0.5, 2.5, 10]),
        ("DGS1MO,DGS3MO,DGS1,DGS10", [1 / 12, 0.25, 1, 10]),
        ("DTB4WK,DTB3,TB6MS,DTB1YR", [28 / 365, 0.25, 0.5, 1]),
        ("GS1M,TB3MS,GS1,WGS5YR,GS10", [1 / 12, 0.25, 1, 5, 10]),
    ],
)
def test_labels_give_maturities(read, labels, years):
    assert read(f"DATE,{labels}\n2024-01-31{',4' * len(years)}").maturities.tolist() == years


REFUSED = {
    "empty": (" \n", "empty"),
    "header only": (HEADER, "no data"),
    "header and note": (HEADER + "No records found\n", "no data"),
    "no header": (FIRST + SECOND, "no header"),
    "data above the header": (FIRST + HEADER + SECOND, "no header"),
    "no dates": ("3 Mo,10 Yr\n5.6,3.88\n5.5,3.8\n", "no column of dates"),
    "binary": (bytes(range(256)), "binary"),
    "xlsx": (b"PK\x03\x04\x14\x00", "xlsx"),
    "gzip": (gzip.compress(CLEAN.encode()), "gzip"),
    "html": ("<!DOCTYPE html><title>Access denied</title>", "HTML"),
    "json": ('{"observations": []}', "JSON"),
    "word": (CLEAN.replace("5.6", "high"), "line 2, column '3 Mo': 'high'"),
    "inf": (CLEAN.replace("5.6", "inf"), "line 2, column '3 Mo': 'inf'"),
    "overflow": (CLEAN.replace("5.6", "1e999"), "line 2, column '3 Mo': '1e999'"),
    "formula error": (CLEAN.replace("5.6", "#DIV/0!"), "line 2, column '3 Mo'"),
    "footnote mark": (CLEAN.replace("5.6", "5.6²"), "line 2, column '3 Mo'"),
    "terminal escape": (CLEAN.replace("5.6", "\x1b[2J" + "x" * 999), r"'\x1b[2Jxxx"),
    "long number": (CLEAN.replace("5.6", '"' + "1" * 200_000 + 'x"'), "line 2, column '3 Mo'"),
    "cut in a row": (CLEAN + "12/27/2023,5.5", "line 4 ends before column '10 Yr'"),
    "cut in a date": (CLEAN + "12/2", "line 4, column 1: '12/2' is not a date"),
    "cut in quotes": (CLEAN + '12/27/2023,5.5,"3.', "line 4, column '10 Yr'"),
    "cut before the date": ("3 Mo,Date\n5.6,2024-01-31\n5.5", "line 3 ends before column 'Date'"),
    "extra cell": (CLEAN.replace("5.6", "5,6"), "line 2 runs past the last column, '10 Yr'"),
    "shifted": (CLEAN + "12/27/2023,1,,\n", "line 4 may be shifted"),
    "other separator": (CLEAN + "12/27/2023;5.5;3.8\n", "line 4, column 1"),
    "no date": (CLEAN + ",5.5,3.8\n", "line 4, column 1: '' is not a date"),
    "totals": (CLEAN + "Average,5.5,3.8\n", "line 4, column 1: 'Average'"),
    "second table": (CLEAN + "Date,10 Yr,3 Mo\n12/27/2023,3.8,5.5\n", "line 4: 'Date 10 Yr 3 Mo'"),
    "same tenor": ("Date,12 Mo,1 Yr\n" + FIRST, "columns 2 ('12 Mo') and 3 ('1 Yr')"),
    "mistyped tenor": (CLEAN.replace("10 Yr", "10 Yeer"), "column 3: '3.88' is under '10 Yeer'"),
    "unlabelled yields": (CLEAN.replace("10 Yr", ""), "line 2, column 3"),
    "ids alone": (CLEAN.replace("3 Mo,10 Yr", "GBAG2D,GBAG10D"), "no header with tenors"),
    "a frequency first": ("P1M,Step\nValue,Date\n4,2024-01-31\n", "no header with tenors"),
    "a frequency": ("Step,1M\nDate,Value\n2024-01-31,4\n", "no header with tenors"),
    "months or years": (CLEAN.replace("3 Mo,10 Yr", "3,10"), "tenor_unit='months' or 'years'"),
    "two series": (CLEAN.replace("3 Mo,10 Yr", "spot_1y,par_1y"), "'spot', 'par'. Choose one"),
    "long conflict": ("date,tenor,rate\n" + "2024-01-31,1Y,4\n2024-01-31,12M,5", "line 3: '12M'"),
    "long, two curves": ("2024-01-31,USD,1Y,4\n2024-01-31,EUR,1Y,3\n", "Choose 'USD', 'EUR' or"),
    "long, two rates": ("Tenor,Par,Zero\n1Y,4,4.1\n2Y,4,4.1\n", "'Par', 'Zero' may each be"),
    "long, no tenor": ("Tenor,Rate\n1Y,4\n2Y,4\n3 Yeers,4\n", "line 4, column 1: '3 Yeers'"),
    "long, no date": ("date,tenor,rate\n2024-01-31,1Y,4\n,2Y,4\n", "line 3, column 1: ''"),
    "long, a word": ("Tenor,Rate\n1Y,4\n2Y,high\n3Y,4\n", "line 3, column 2: 'high'"),
    "transposed, a word": (",2024-01-30,2024-01-31\n1Y,4,x\n", "column 3, tenor '1Y': 'x'"),
    "a spread": (CLEAN.replace("10 Yr", "T10Y2Y"), "'T10Y2Y', which is not a tenor"),
    "a change": (CLEAN.replace("10 Yr", "DGS10_CHG"), "'DGS10_CHG', which is not a tenor"),
    "two calendars": ("DATE,DGS1,DATE,DGS2\n2024-01-30,4,2024-01-31,4\n", "line 2, column 3"),
    "conflict": (
        CLEAN + "12/29/2023,5.6,3.9\n",
        "line 4, column '10 Yr': 2023-12-29 has '3.9', but '3.88' in line 2",
    ),
    "too many rows": (HEADER + "x\n" * 1_001_000, "limit of 1,000,000 rows"),
    "too many columns": ("Date,3 Mo" + "," * 2000, "limit of 2000 columns"),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_a_refusal_names_the_cause(refusal, fault):
    content, cause = REFUSED[fault]
    assert cause in refusal(content)


def test_a_path_that_is_no_file_is_an_os_error(tmp_path):
    with pytest.raises(FileNotFoundError):
        read_yields(tmp_path / "absent.csv")
    with pytest.raises(OSError, match=re.escape(tmp_path.name)):
        read_yields(tmp_path)


def test_a_file_beyond_the_limit_is_refused(tmp_path):
    with open(tmp_path / "large.csv", "wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 32 MiB"):
        read_yields(tmp_path / "large.csv")


@pytest.mark.parametrize("options", [{"unit": "bp"}, {"day_first": "no"}])
def test_options_are_checked(read, options):
    with pytest.raises(ValueError, match="must be"):
        read(CLEAN, **options)
