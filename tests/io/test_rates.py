import numpy as np
import pytest
from numpy.testing import assert_allclose


@pytest.mark.parametrize(
    ("header", "cells", "unit", "expected"),
    [
        ("DGS3MO", "0.03", None, [0.0003]),
        ("DGS3MO", "0.00", None, [0.0]),
        ("1 Mo,5 Yr,10 Yr", "0.09,0.19,0.52", None, [0.0009, 0.0019, 0.0052]),
        ("1Y,10Y", "0.005,1.1", None, [0.00005, 0.011]),
        ("3 Mo,10 Yr", "0.054,0.0388", None, [0.054, 0.0388]),
        ("3 Mo,10 Yr", "0.05,0.04", None, [0.05, 0.04]),
        ("DGS3MO", "0.0003", None, [0.0003]),
        ("1Y,10Y", "-0.003,0.006", None, [-0.003, 0.006]),
        ("1Y,10Y", "-0.13,0.02", None, [-0.0013, 0.0002]),
        ("1Y (%)", "0.05", None, [0.0005]),
        ("1Y", "0.056%", None, [0.00056]),
        ("1Y", "0.056", "percent", [0.00056]),
        ("1Y", "120", "percent", [1.2]),
        ("1Y,2Y", "0.056,5.7%", "decimal", [0.056, 0.057]),
    ],
)
def test_yields_are_the_nearest_decimals(read, header, cells, unit, expected):
    assert read(f"Date,{header}\n2020-08-04,{cells}\n", unit=unit).yields.tolist() == [expected]


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("1Y,10Y", "0.1,0.6"),
        ("1Y,10Y", "0.01,0.15"),
        ("1Y (%),10Y (%)", "0.054,0.0388"),
        ("1Y", "0.05"),
        ("1Y,2Y", "0.056,5.7%"),
        ("1Y", "434"),
        ("1Y,2Y", "-999,4.1"),
    ],
)
def test_a_doubtful_unit_asks_for_the_option(refusal, header, cells):
    message = refusal(f"Date,{header}\n2020-08-04,{cells}\n")
    assert message.startswith(f"line 2, column '{header.split(',')[0]}'")
    assert "unit='percent' or 'decimal' (--unit)" in message


def test_basis_points_are_not_taken_for_percent(refusal):
    assert "'bp'" in refusal("Date,1Y\n,bp\n2020-08-04,14\n")


def table_of(*rows):
    days = "".join(f"2002-02-{15 + n},{row}\n" for n, row in enumerate(rows))
    return f"Date,1Y,10Y,30Y\n{days}"


@pytest.mark.parametrize("mark", ["0.00", "-99", "-9.99", "99.99", "-1"])
def test_a_placeholder_is_named_with_the_option_that_drops_it(read, mark):
    content = table_of("2.19,4.86,5.37", f"2.24,4.88,{mark}", f"2.25,4.9,{mark}")
    with pytest.warns(UserWarning, match=f"line 3, column '30Y': '{mark}'.* 1 more.*missing="):
        read(content)
    assert np.isnan(read(content, missing=float(mark)).yields[1:, 2]).all()


@pytest.mark.parametrize(
    "rows",
    [
        ("0.03,2.1,2.9", "0.00,2.0,2.8", "0.00,2.1,2.9"),
        ("0.00,0.88,1.4",),
        ("-0.7,-0.02,0.62", "-0.71,0.00,0.6"),
        ("-0.98,-0.6,-0.2", "-1.00,-0.62,-0.21"),
        ("48.5,27.1,25.0", "99,28.0,26.1", "61.2,27.5,25.2"),
    ],
)
def test_true_zeros_and_extremes_pass(read, rows):
    expected = [[float(cell) / 100 for cell in row.split(",")] for row in rows]
    assert_allclose(read(table_of(*rows)).yields, expected)


@pytest.mark.parametrize(
    ("cell", "unit"), [("425%", None), ("4.25", "decimal"), ("425", "percent")]
)
def test_no_yield_of_425_percent_passes_in_silence(read, cell, unit):
    with pytest.warns(UserWarning, match="is taken as a yield of 425%") as caught:
        read(f"Date,1Y\n2020-08-04,{cell}\n", unit=unit)
    assert "jaxrates/market" not in caught[0].filename


@pytest.mark.parametrize("title", ["Discount factor", "DF", "Value"])
def test_discount_factors_are_no_yields(read, refusal, title):
    content = f"Tenor,{title}\n0D,1.0\n1Y,0.96\n2Y,0.92\n10Y,0.67\n"
    assert "discount factors, which are no yields" in refusal(content)
    assert read(content, unit="decimal").yields.tolist() == [[1, 0.96, 0.92, 0.67]]


def test_bills_discount_rates_and_low_inverted_curves_are_yields(read):
    assert read("Tenor,Discount rate\n1M,5.2\n3M,5.1\n").yields.tolist() == [[0.052, 0.051]]
    assert read("Tenor,Rate\n3M,1.0\n1Y,0.9\n2Y,0.85\n10Y,0.8\n").yields[0, 0] == 0.01
