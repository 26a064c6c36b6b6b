import dataclasses
import sys

import jax
import pytest
from numpy.testing import assert_array_equal


@pytest.fixture
def table(read):
    return read("Date,6 Mo,10 Yr\n2023-12-28,5,4\n2023-12-29,6,3\n")


def test_a_table_passes_through_jit(table):
    result = jax.jit(lambda table: table)(table)
    assert_array_equal(result.dates, table.dates, strict=True)
    assert_array_equal(result.yields, [[0.05, 0.04], [0.06, 0.03]])


def test_a_table_is_frozen(table):
    with pytest.raises(dataclasses.FrozenInstanceError):
        table.yields = None


def test_to_pandas_is_indexed_by_date_and_maturity(table):
    pytest.importorskip("pandas")
    assert table.to_pandas().loc["2023-12-29", 0.5] == 0.06


def test_to_pandas_says_what_to_install(table, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        table.to_pandas()
