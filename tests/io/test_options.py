"""Each guess can be overridden, and a table need not have dates."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

OVERRIDDEN = {
    "separator": ("Date~1Y~2Y\n2024-01-31~4~5\n", {"separator": "~"}),
    "encoding": ("Date,1Y,2Y\n2024-01-31,4,5\n".encode("cp037"), {"encoding": "cp037"}),
    "decimal": ("Date;1Y;2Y\n2024-01-31;4,0;5,0\n", {"decimal": ","}),
    "header_row": ("As of,2024-02-01,7\nDate,1Y,2Y\n2024-01-31,4,5\n", {"header_row": 2}),
    "date_format": ("Date,1Y,2Y\n24|031,4,5\n", {"date_format": "%y|%j", "separator": "comma"}),
    "tenor_unit": ("Date,12,24\n2024-01-31,4,5\n", {"tenor_unit": "months"}),
    "maturities": ("Date,A,B,C\n2024-01-31,5,9,4\n", {"maturities": ["2Y", None, 1]}),
    "no header": ("2024-01-31,4,5\n", {"maturities": [1, 2]}),
    "series": ("Date,BETA0,SVENY01,SVENY02,SVENF01\n2024-01-31,1,4,5,6\n", {"series": "SVENY"}),
    "series of rows": (
        "2024-01-31,USD,1Y,4\n2024-01-31,EUR,1Y,3\n2024-01-31,USD,2Y,5\n",
        {"series": "usd"},
    ),
    "series of rates": ("31 Jan 2024\nTenor,Par,Zero\n1Y,3,4\n2Y,3,5\n", {"series": "Zero"}),
    "layout": ("Tenor,2024-01-31\n1Y,4\n2Y,5\n", {"layout": "transposed"}),
    "long layout": (
        "2024-01-31,12,4\n2024-01-31,24,5\n",
        {"layout": "long", "tenor_unit": "months"},
    ),
    "start": ("1Y,4\n2Y,5\n", {"start": "2024-01-31"}),
}


@pytest.mark.parametrize("case", OVERRIDDEN)
def test_an_option_settles_it(read, case):
    content, options = OVERRIDDEN[case]
    table = read(content, **options)
    assert table.dates.astype(str).tolist() == ["2024-01-31"]
    assert table.maturities.tolist() == [1, 2]
    assert table.yields.tolist() == [[0.04, 0.05]]


def test_further_missing_marks(read):
    table = read("Date,1Y,2Y,3Y\n2024-01-31,-999,4,Void\n", missing=[-999, "void"])
    assert_array_equal(table.yields, [[np.nan, 0.04, np.nan]])


def test_what_was_taken_is_kept(read):
    table = read("Zinsen für Bund\nDatum;1 Jahr;2 Jahre\n31.01.24;4,5;.\n".encode("cp1252"))
    assert table.assumed == {
        "encoding": "cp1252",
        "separator": "semicolon",
        "layout": "wide",
        "header_row": "2",
        "dates": "'31.01.24' is 2024-01-31",
        "decimal": "','",
        "missing": "'.'",
        "unit": "percent",
    }


@pytest.mark.parametrize(
    ("content", "date"),
    [
        ("Tenor,Rate\n10Y,4.2\n6M,5.1\n", "NaT"),
        ("6M\t5,1\n10Y\t4,2\n", "NaT"),
        ("maturity,yield\n0.5,0.051\n10,0.042\n", "NaT"),
        ("0.5,5.1\n10,4.2\n", "NaT"),
        ("Maturity (months);Rate (%)\n6;5,1\n120;4,2\n", "NaT"),
        ("Exported,2024-02-01\nRate,Tenor\n5.1,6M\n4.2,10Y\n", "NaT"),
        ("6M,10Y\n5.1,4.2\n", "NaT"),
        ("Curve of 31 January 2024\n\nTenor,Rate\n6 Mo,5.1\n10 Yr,4.2\nSource: bank", "2024-01-31"),
        ("Tenor,2024-01-31\n6M,5.1\n10Y,4.2\n", "2024-01-31"),
    ],
)
def test_a_single_curve(read, content, date):
    table = read(content)
    assert table.dates.astype(str).tolist() == [date]
    assert table.maturities.tolist() == [0.5, 10]
    assert table.yields.tolist() == [[0.051, 0.042]]


@pytest.mark.parametrize(
    ("start", "spacing", "dates"),
    [
        ("2024-01", "monthly", ["2024-01-01", "2024-02-01", "2024-03-01"]),
        ("2024-02-29", "1M", ["2024-02-29", "2024-03-31", "2024-04-30"]),
        ("2024-01-04", "1B", ["2024-01-04", "2024-01-05", "2024-01-08"]),
        ("2024-01-15", "-1W", ["2024-01-15", "2024-01-08", "2024-01-01"]),
    ],
)
@pytest.mark.parametrize("header", ["r1,r2,r3", "1,2,3"])
def test_a_start_and_a_spacing_give_dates(read, start, spacing, dates, header):
    content = f"{header}\n4,4,4\n5,5,5\n6,6,6\n"
    table = read(content, start=start, spacing=spacing, tenor_unit="years")
    found = dict(zip(table.dates.astype(str), table.yields[:, 0], strict=True))
    assert found == dict(zip(dates, [0.04, 0.05, 0.06], strict=True))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"start": "2020-01-01"}, "dates of its own"),
        ({"sheet": 1}, "no workbook"),
        ({"header_row": 9}, "line 9 is empty"),
        ({"maturities": [1, 2]}, "1 columns of figures, but 2 maturities"),
        ({"series": "spot"}, "no series 'spot'"),
        ({"decimal": ","}, "'4.5' has no decimal mark ','"),
    ],
)
def test_an_option_that_does_not_fit_is_refused(refusal, options, cause):
    assert cause in refusal("Date,1Y\n2024-01-31,4.5\n", **options)
