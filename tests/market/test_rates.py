import pytest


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
