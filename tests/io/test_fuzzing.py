"""Files as people save them and damaged ones: at random, and a case of each kind that was found."""

import re
import zipfile

import pytest

import jaxrates as jxr
from jaxrates.io.quotes.scenarios import read_scenarios
from tests.hunt.files.search import READERS, SAVED
from tests.io.test_fixings import FILES
from tests.io.test_workbooks import workbook

QUOTES = "date,index,kind,tenor,value,expiry,strike,note\n2025-03-14,SOFR,swap,2Y,3.9%,,,\n"
ORE = "2025-03-14,IR_SWAP/RATE/USD/SOFR/2D/1D/2Y,0.039\n"
GRID = "SOFR normal (bp) 2025-03-14\nExpiry,1Y,5Y\n1Y,95,96\n"
SCENARIOS = "scenario,2Y,10Y,volatility,note\nup,50,25,,\n"
NETTING = "netting_set,recovery,1Y,5Y,note\nA,40%,45bp,80bp,\n"
TRADES = "id,type,notional,end,rate,first_call,price\nA,bond,1mm,5Y,4%,,\n"


def read_book(path):
    return jxr.read_book(path, "2025-03-14")


@pytest.fixture
def file(tmp_path):
    def file(text):
        (tmp_path / "file.csv").write_text(text, "utf-8")
        return tmp_path / "file.csv"

    return file


@pytest.mark.parametrize("size", [2, pytest.param(12, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", READERS)
def test_seeded_trials_find_no_fault(name, size, tmp_path):
    trials = READERS[name](size, size, tmp_path / "fuzzed.csv")
    assert [(label, fault) for label, faults in trials for fault in faults if fault] == []


@pytest.mark.parametrize(
    ("read", "text"),
    [
        (jxr.read_market, QUOTES + "2025-03-14,SOFR,swaption,5Y,95bp,1Y"),
        (read_scenarios, SCENARIOS + "down,-25,10,\n"),
        (read_scenarios, SCENARIOS + "down,-12,5,-25,10,\n"),
        (jxr.read_netting_terms, NETTING + "B,,35%,45bp,80bp,\n"),
        (read_book, TRADES + "B,bond,1mm,5Y,4%"),
        (jxr.read_yields, FILES["SARON"].replace(" 0.051000;", "")),
        (jxr.read_yields, FILES["ESTR, from FRED"].replace("0.070", "0,070")),
    ],
)
def test_a_row_that_has_lost_or_gained_a_cell_is_doubted(read, text, file):
    with pytest.warns(UserWarning, match=r"(row|line) \d has \d cells, and .* Check that"):
        read(file(text))


@pytest.mark.parametrize(
    ("read", "text", "place"),
    [
        (jxr.read_market, QUOTES + "#REF!,SOFR,swap,5Y,3.8%,,,\n", "row 3, column 'date'"),
        (jxr.read_market, QUOTES + "2025-03-14; SOFR; swap; 5Y; 3.8%\n", "row 3"),
        (jxr.read_market, ORE + ORE.replace("2025-03-14", "#N/A"), "row 2, column 1"),
        (jxr.read_market, ORE.removeprefix("2025-03-14,") + ORE, "row 1 has 2 cells"),
        (jxr.read_market, ORE + "1899-12-31,USD-SOFR,0.04\n", "row 2"),
        (jxr.read_market, GRID + "2Y;97;98\n", "row 4"),
        (jxr.read_yields, FILES["ESTR, from FRED"].replace("2021-02-01", "2021-02-O1"), "line 2"),
        (
            jxr.read_yields,
            FILES["ESTR, from the API"].replace("2021-02-01", "2O21-02-01"),
            "line 2",
        ),
    ],
)
def test_a_damaged_row_is_not_taken_for_a_remark(read, text, place, file):
    with pytest.raises(ValueError, match=f"file.csv: {place}"):
        read(file(text))


def test_a_trade_that_is_pasted_with_other_separators_is_rejected(file):
    with pytest.warns(UserWarning, match="row 3 has 1 cells"):
        book = read_book(file(TRADES + "B; bond; 1mm; 5Y; 4%\n"))
    assert len(book.rejected) == 1


def test_a_footnote_or_a_total_is_no_scenario(file):
    text = SCENARIOS + "base case,,,,\nTotal,50,25,,\n\nSource: the risk committee\n"
    with pytest.warns(UserWarning, match="row 4 has figures, but was left out, since 'Total'"):
        assert list(read_scenarios(file(text))) == ["up", "base case"]


@pytest.mark.parametrize(
    "footnote",
    [
        '"Generated on Wednesday, March 12, 2025"',
        "Source: desk | 2025-03-12 | London",
        "Notes: rates in %; mid; close",
    ],
)
def test_a_footnote_with_separators_is_not_taken_for_a_pasted_row(footnote, file):
    assert len(jxr.read_market(file(f"{QUOTES}{footnote}\n")).quotes) == 1
    assert not read_book(file(f"{TRADES}{footnote}\n")).rejected


def test_spaces_around_cells_are_not_taken_for_the_separator(file):
    text = re.sub(r",(?=[\dFHVp])", " \t ", FILES["TONA"]).replace(',"', '\t"')
    assert jxr.read_yields(file(text)).yields.tolist() == [[0.00049], [0.00051], [0.0007]]


def test_a_workbook_that_has_lost_its_styles_is_refused(tmp_path):
    (whole := tmp_path / "whole.xlsx").write_bytes(
        workbook("0.0%", a=[["name", "2Y"], ["up", 0.01]])
    )
    with zipfile.ZipFile(whole) as parts, zipfile.ZipFile(tmp_path / "cut.xlsx", "w") as archive:
        for name in set(parts.namelist()) - {"xl/styles.xml"}:
            archive.writestr(name, parts.read(name))
    with pytest.raises(ValueError, match="no whole xlsx workbook"):
        read_scenarios(tmp_path / "cut.xlsx")


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("ShadowRate", "0.005", "true", "model.lower must hold numbers, but has true"),
        ("ShadowRate", '"date": null', '"date": [1, [2]]', "date must be dates in rows"),
        ("labelled pillars", '"a"', '["a"]', "labels must be a list of texts"),
    ],
)
def test_a_saved_model_holds_only_what_belongs_in_each_field(name, old, new, cause, file):
    jxr.save_model(SAVED[name], path := file(""))
    with pytest.raises(ValueError, match=cause):
        jxr.load_model(file(path.read_text("utf-8").replace(old, new)))
