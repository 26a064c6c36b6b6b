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


def test_japans_own_file_agrees_with_its_english_one(market_data):
    own = read_yields(market_data / "japan_mof_jgbcm_all_shiftjis.csv")
    english = read_yields(market_data / "japan_mof_jgbcme_all_english.csv")
    assert_array_equal(own.maturities, english.maturities)
    assert_array_equal(own.dates, english.dates[: len(own.dates)])
    assert_array_equal(own.yields, english.yields[: len(own.dates)])


def test_the_bundesbanks_series(market_data):
    path = market_data / "bundesbank_svensson_6m_monthly.csv"
    frame = pytest.importorskip("pandas").read_csv(
        path, sep=";", decimal=",", skiprows=8, header=None
    )
    table = read_yields(path)
    assert table.maturities.tolist() == [0.5]
    assert_array_equal(table.dates, np.array(frame[0].tolist(), "datetime64[D]"))
    assert_allclose(table.yields[:, 0], frame[1] / 100, rtol=5e-16)


def test_the_ecbs_curve(market_data):
    path = market_data / "ecb_spot_curve_2019_2024_reshaped.csv"
    table = read_yields(path)
    assert table.maturities.tolist() == [0, 0.25, 0.5, 0.75, *range(1, 31)]
    assert_allclose(table.yields, np.genfromtxt(path, delimiter=",")[1:, 1:] / 100, rtol=5e-16)


def test_a_history_with_no_dates(market_data):
    path = market_data / "irates_mcculloch_kwon.csv"
    table = read_yields(path, start="1946-12", spacing="1M", tenor_unit="months")
    assert str(table.dates[-1]) == "1991-02-01"
    assert_allclose(12 * table.maturities, [1, 2, 3, 5, 6, 11, 12, 36, 60, 120])
    assert_allclose(table.yields, np.genfromtxt(path, delimiter=",")[1:, 1:] / 100, rtol=5e-16)


def test_one_curve_of_a_whole_market(market_data):
    path, series = market_data / "ore_market_2016-02-05.txt", "IR_SWAP/RATE/EUR/2D/6M"
    with pytest.raises(ValueError, match=f"several series: .*{series.lower()}.*series="):
        read_yields(path)
    rows = [line.split() for line in path.read_text().splitlines() if series in line]
    expected = {
        years(key.rpartition("/")[2]): float(rate) for day, key, rate in rows if day.isdigit()
    }
    table = read_yields(path, series=series)
    assert dict(zip(table.maturities, table.yields[0], strict=True)) == expected
