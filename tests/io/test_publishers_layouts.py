"""Small files in the layouts of central banks' downloads. The figures are made up."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxrates.market import read_yields

CMT = (
    "Market yield on U.S. Treasury securities at {}   constant maturity, quoted on investment basis"
)


def h15(*columns):
    """Each column is a description, an id and two figures."""
    titles, ids, first, second = zip(*columns, strict=True)
    rows = [
        ["Series Description", *titles],
        ["Unit:", *["Percent:_Per_Year"] * len(ids)],
        ["Multiplier:", *["1"] * len(ids)],
        ["Unique Identifier: ", *(f"H15/H15/{each}" for each in ids)],
        ["Time Period", *ids],
    ]
    head = "".join('"' + '","'.join(row) + '"\n' for row in rows)
    return f"{head}2024-01-16,{','.join(first)}\n2024-01-17,{','.join(second)}\n"


NOMINAL = [
    (CMT.format("2-year"), "RIFLGFCY02_N.B", "", "4.2"),
    (CMT.format("10-year"), "RIFLGFCY10_N.B", "3.9", "4.0"),
]
INDEXED = [
    (CMT.format(f"{n}-year") + ", inflation-indexed", f"RIFLGFCY{n:02}_XII_N.B", "1.7", "1.8")
    for n in (5, 10)
]
OTHERS = [
    ("Federal funds effective rate", "RIFSPFF_N.B", "5.3", "5.3"),
    ("30-Day AA Financial Commercial Paper Interest Rate", "RIFSPPFAAD30_N.B", "5.3", "5.3"),
]
FITTED = """"Note: a research product."

Series,Compounding Convention,Mnemonic(s)
Zero-coupon yield,Continuously Compounded,SVENYXX
Par yield,Coupon-Equivalent,SVENPYXX
Parameters,N/A,BETA0 to TAU2

Date,BETA0,BETA1,SVEN1F01,SVENF02,SVENPY02,SVENPY10,SVENY02,SVENY10,TAU1,TAU2
2024-01-16,4.1,-1.2,4.0,3.8,NA,3.95,NA,3.9,1.5,-999.99
2024-01-17,4.2,-1.1,4.1,3.9,4.25,4.05,4.2,4.0,1.6,9.5
"""
VALET = """"TERMS AND CONDITIONS"
"See the bank's site"

"SERIES"
"id","label","description"
"{0}","2 year","Benchmark bond yield: 2 year"
"{1}","10 year","Benchmark bond yield: 10 year"
"BD.CDN.RRB.DQ.YLD","Long-term","Real Return Bond: long-term"
"CDN.AVG.1YTO3Y.AVG","1 to 3 year","Average yield: 1 to 3 year"

"OBSERVATIONS"
"date","CDN.AVG.1YTO3Y.AVG","{1}","{0}","BD.CDN.RRB.DQ.YLD"
"2024-01-16","4.1","3.9","","1.5"
"2024-01-17","4.1","4.0","4.2","1.6"
"""
RBA = """F2 CAPITAL MARKET YIELDS – GOVERNMENT BONDS
Title,Government 10 year bond,Government 2 year bond,{}
Description,"Yields, 10 years maturity","Yields, 2 years maturity","Yields, 10 years maturity"
Frequency,Daily,Daily,Daily
Units,Per cent per annum,Per cent per annum,Per cent per annum

Publication date,19-Jan-2024,19-Jan-2024,19-Jan-2024
Series ID,FCMYGBAG10D,FCMYGBAG2D,{}
16-Jan-2024,3.9
17-Jan-2024,4.0,4.2,1.6
"""
ECB = "KEY,DATA_TYPE_FM,TIME_PERIOD,OBS_VALUE\n" + "".join(
    f"YC.B.U2.EUR.{name},{name},2024-01-{day},{rate}\n"
    for name, day, rate in [
        *[("BETA0", 16, 1.2)] * 150,
        *(("SR_10Y", 16, 3.9), ("SR_10Y", 17, 4.0), ("SR_2Y", 17, 4.2), ("TAU1", 17, 12.5)),
    ]
)
PORTAL = (
    '"DATE","TIME PERIOD","Spot rate, 2-year maturity (SR_2Y)","{} rate, 10-year maturity"\n'
    '"2024-01-16","16 Jan 2024","","3.9"\n"2024-01-17","17 Jan 2024","4.2","4.0"\n'
)
SWISS = (
    '"CubeId";"bonds"\n"PublishingDate";"2024-02-01 14:29"\n\n"Date";"D0";"Value"\n'
    '"2024-01-16";"2J";\n"2024-01-16";"10J";"3.9"\n"2024-01-17";"2J";"4.2"\n"2024-01-17";"10J";"4"\n'
)


def wide(header, first=",3.9", second="4.2,4.0"):
    return f"{header}\n2024-01-16,{first}\n2024-01-17,{second}\n"


ONE_CURVE = {
    "H.15": (h15(*NOMINAL), None),
    "H.15's ids": (wide("Time Period,RIFLGFCY02_N.B,RIFLGFCY10_N.B"), None),
    "fitted zero rates": (wide("Date,SVENY02,SVENY10,BETA0", ",3.9,1", "4.2,4,1"), "zero rates"),
    "FRED": (wide("observation_date,DGS2,DGS10"), None),
    "FRED's real yields": (wide("observation_date,DFII2,DFII10"), "real yields"),
    "Canada's benchmarks": (VALET.format("BD.CDN.2YR.DQ.YLD", "BD.CDN.10YR.DQ.YLD"), None),
    "Canada's numbered series": (VALET.format("V39051", "V39055"), None),
    "Canada's zeros": (wide("Date, ZC200YR, ZC1000YR,", " na, .039,", " .042, .04,"), "zero rates"),
    "Australia's bonds": (RBA.format("Government Indexed Bond", "FCMYGBAGID"), None),
    "the ECB's long file": (ECB, "zero rates"),
    "the ECB's portal": (PORTAL.format("Spot"), "zero rates"),
    "Switzerland's bonds": (SWISS, None),
}
SEVERAL = {
    "H.15 with real yields": (h15(*NOMINAL, *INDEXED), "'nominal', 'indexed'", "nominal"),
    "all of H.15": (h15(*OTHERS, *NOMINAL, *INDEXED), "commercial paper", "nominal"),
    "fitted curves": (FITTED, "'svenf' (forward rates), 'svenpy' (par yields), 'sveny'", "SVENY"),
    "FRED, real and nominal": (
        wide("DATE,DGS2,DGS10,DFII5", ",3.9,1.7", "4.2,4,1.7"),
        "'dgs', 'dfii' (real yields)",
        "DGS",
    ),
    "FRED, with fed funds": (wide("DATE,DFF,DGS2,DGS10", "5,,3.9", "5,4.2,4"), "'dff'", "dgs"),
    "FRED, bills twice": (
        wide("DATE,DGS2,DGS10,DGS3MO,DTB3", ",3.9,5,5", "4.2,4,5,5"),
        "'dgs', 'dtb'",
        ["DGS2", "DGS10"],
    ),
    "FRED, long": (
        "date,id,value\n2024-01-16,DGS10,3.9\n2024-01-16,DFII5,1\n"
        "2024-01-17,DGS2,4.2\n2024-01-17,DGS10,4\n",
        "'nominal', 'dfii'",
        "nominal",
    ),
    "the New York Fed's premia": (
        wide("DATE,ACMY02,ACMY10,ACMTP02,ACMRNY02", ",3.9,0.1,4", "4.2,4,0.1,4"),
        "'acmy' (zero rates), 'acmtp' (term premia)",
        "acmy",
    ),
    "Australia, with a state": (
        RBA.format("State Treasury 10 year bond", "OTHER"),
        "'government bond', 'state treasury bond'",
        "Government",
    ),
}


def assert_the_curve(table):
    assert table.dates.astype(str).tolist() == ["2024-01-16", "2024-01-17"]
    assert table.maturities.tolist() == [2, 10]
    assert_array_equal(table.yields, [[np.nan, 0.039], [0.042, 0.04]])


@pytest.mark.parametrize("name", ONE_CURVE)
def test_one_curve_needs_no_option(read, name):
    content, kind = ONE_CURVE[name]
    assert_the_curve(table := read(content))
    assert table.assumed.get("titles") == kind


@pytest.mark.parametrize("name", SEVERAL)
def test_several_curves_are_listed_and_one_can_be_chosen(read, refusal, name):
    content, listed, series = SEVERAL[name]
    assert "several series: " in (message := refusal(content))
    assert listed in message
    assert "series=... (--series)" in message
    assert_the_curve(read(content, series=series))


def test_what_is_passed_over_is_named(read):
    table = read(ONE_CURVE["Australia's bonds"][0])
    assert table.assumed["ignored"] == "'FCMYGBAGID'"


def test_the_chosen_series_says_what_it_is_whatever_the_caption_does(read):
    assert read(FITTED, series="svenpy").assumed["titles"] == "par yields"
    assert read("Spot rates\n" + wide("Date,2Y,10Y")).assumed["titles"] == "zero rates"
    assert read("Tenor,Par,Zero\n1Y,3,4\n2Y,3,5\n", series="par").assumed["titles"] == "par yields"


def test_spot_and_forward_rates_are_not_one_curve(refusal):
    assert "several series" in refusal(PORTAL.format("Forward"))


REFERENCE_RATES = """Effective Date,Rate Type,Rate (%),1st Percentile (%),Volume ($Billions),\
30-Day Average SOFR,SOFR Index,Revision Indicator (Y/N)
01/17/2024,SOFR,5.32,5.28,1800,,,
01/17/2024,SOFRAI,,,,5.34,1.118,
01/16/2024,SOFR,5.31,5.27,1750,,,Y
"""


@pytest.mark.parametrize("content", [REFERENCE_RATES, wide("DATE,SOFR", "5.31", "5.32")])
def test_an_overnight_rate_has_a_tenor_of_a_day(read, content):
    table = read(content)
    assert table.maturities.tolist() == [1 / 365]
    assert table.yields.tolist() == [[0.0531], [0.0532]]


def test_one_of_the_new_york_feds_rates_is_chosen_by_name(read, refusal):
    content = REFERENCE_RATES + "01/16/2024,EFFR,5.33,5.3,90,,,\n"
    assert "'sofr', 'effr'. Choose one with series=" in refusal(content)
    assert read(content, series="EFFR").yields.tolist() == [[0.0533]]


def test_a_rate_that_is_named_sofr_is_no_tenor_in_a_table_of_tenors(read):
    assert read("Tenor,SOFR\n1Y,4\n2Y,5\n").maturities.tolist() == [1, 2]


def test_a_french_day_is_not_taken_for_a_german_year(read, refusal):
    assert "'7J' may be years (Jahre) or days" in refusal(wide("Date,7J,3M"))
    assert read(wide("Date,7J,3M"), tenor_unit="days").maturities.tolist() == [7 / 365, 0.25]
    assert read(wide("Datum,6M,10J")).maturities.tolist() == [0.5, 10]


def test_parameters_alone_are_no_yields(refusal):
    assert "fitted curve's parameters ('BETA0', 'TAU1')" in refusal(wide("Date,BETA0,TAU1"))


@pytest.mark.parametrize(
    ("name", "skipped", "columns", "options"),
    [
        ("fed_h15_treasury_constant_maturities.csv", 5, slice(1, None), {}),
        ("ecb_portal_spot_10y.csv", 0, slice(2, 3), {}),
        ("fred_SOFR.csv", 0, slice(1, 2), {}),
        ("nyfed_acm_monthly_1961_2025.csv", 0, slice(1, 11), {"series": "ACMY"}),
    ],
)
def test_real_downloads_agree_with_pandas(market_data, name, skipped, columns, options):
    pandas = pytest.importorskip("pandas")
    frame = pandas.read_csv(market_data / name, skiprows=skipped, na_values=["ND", "."])
    table = read_yields(market_data / name, **options)
    assert_array_equal(table.dates, pandas.to_datetime(frame.iloc[:, 0], format="mixed"))
    assert_allclose(table.yields, frame.iloc[:, columns] / 100, rtol=2e-15)


@pytest.mark.parametrize("name", ["H.15", "Canada's numbered series", "the ECB's portal"])
def test_a_download_may_start_on_a_holiday(read, name):
    lines = ONE_CURVE[name][0].splitlines()
    holiday = "2024-01-15" + "," * lines[-1].count(",")
    table = read("\n".join([*lines[:-2], holiday, *lines[-2:]]))
    assert_array_equal(table.yields, [[np.nan, np.nan], [np.nan, 0.039], [0.042, 0.04]])
