"""Publishers' own files, against pandas told exactly how each is laid out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxrates.market import read_yields

LAYOUTS = {
    "ust_par_yields_1990_2023.csv": ("%m/%d/%y", 0),
    "ust_par_yields_1990_2021_alphabetical.csv": ("%m/%d/%Y", 0),
    "ust_par_yields_2022_4mo_appears.csv": ("%m/%d/%Y", 0),
    "ust_par_yields_2025_jan_apr.csv": ("%m/%d/%Y", 0),
    "fred_DGS3MO_old_style.csv": ("%Y-%m-%d", 0),
    "fred_DGS3MO_new_style.csv": ("%Y-%m-%d", 0),
    "japan_mof_jgbcme_all_english.csv": ("%Y/%m/%d", 1),
}


def years(label):
    count = float("".join(sign for sign in label if sign in "0123456789."))
    return count / 12 if "M" in label else count


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_cell_agrees_with_pandas(market_data, name):
    pandas = pytest.importorskip("pandas")
    spelling, titles = LAYOUTS[name]
    frame = pandas.read_csv(market_data / name, skiprows=titles, index_col=0, na_values=[".", "-"])
    frame.index = pandas.to_datetime(frame.index, format=spelling)
    frame = frame.rename(columns=years).sort_index().sort_index(axis=1)

    table = read_yields(market_data / name)
    assert_array_equal(table.dates, frame.index.to_numpy("datetime64[D]"))
    assert_array_equal(table.maturities, frame.columns)
    assert_allclose(table.yields, frame.to_numpy() / 100, rtol=5e-16)


@pytest.mark.parametrize("rows", [1, 2, 4, 8])
def test_short_treasury_downloads_need_no_options(market_data, read, rows):
    path = market_data / "ust_par_yields_2022_4mo_appears.csv"
    header, *lines = path.read_text().splitlines()
    dates = read_yields(path).dates[::-1]
    for start in range(0, len(lines), 3):
        table = read("\n".join([header, *lines[start : start + rows]]))
        assert_array_equal(table.dates, np.sort(dates[start : start + rows]))


@pytest.mark.parametrize(
    "name",
    [
        "bundesbank_svensson_6m_monthly.csv",
        "ecb_spot_curve_2019_2024_reshaped.csv",
        "irates_mcculloch_kwon.csv",
        "japan_mof_jgbcm_all_shiftjis.csv",
        "ore_market_2016-02-05.txt",
    ],
)
def test_other_layouts_are_refused(market_data, name):
    with pytest.raises(ValueError, match="no header with tenors"):
        read_yields(market_data / name)
