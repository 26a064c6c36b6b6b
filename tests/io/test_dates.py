import numpy as np
import pytest


def table(dates, label="10Y"):
    return f"Date,{label}\n" + "".join(f'"{date}",4.5\n' for date in dates)


def days(result):
    return result.dates.astype(str).tolist()


@pytest.mark.parametrize(
    "spelling",
    [
        *("2024-01-31", "2024/1/31", "20240131", "45322", "45322.75"),
        *("1/31/24", "01/31/2024", "31/01/2024", "31.1.2024", "31-01-2024"),
        *("31 Jan 2024", "31-JAN-24", "31Jan2024", "January 31st, 2024", "2024-Jan-31"),
        *("Wed, 31 Jan 2024", "Wednesday, January 31, 2024"),
        *("2024-01-31 00:00:00", "2024-01-31T23:30:00.000-05:00", "1/31/2024 3:30 PM"),
    ],
)
def test_spellings_of_one_day(read, spelling):
    assert days(read(table([spelling]))) == ["2024-01-31"]


def test_a_month_is_dated_on_its_first_day(read):
    assert days(read(table(["2024-08", "September 2024"]))) == ["2024-08-01", "2024-09-01"]


def test_two_digit_years_lie_in_the_past(read):
    result = read(table(["1/2/62", "1/2/90", "12/29/23"]))
    assert days(result) == ["1962-01-02", "1990-01-02", "2023-12-29"]


@pytest.mark.parametrize("spelling", ["%m/%d/%Y", "%d/%m/%Y"])
@pytest.mark.parametrize("label", ["10Y", "10 Yr"])
@pytest.mark.parametrize(
    "expected",
    [
        [f"2024-01-{day:02}" for day in (2, 3, 4, 5, 8, 9, 10, 11, 12)],
        [f"{year}-{month:02}-01" for year in (2022, 2023) for month in range(1, 13)],
        ["2024-01-01", "2024-04-01", "2024-07-01", "2024-10-01"],
    ],
    ids=["daily", "monthly", "quarterly"],
)
def test_spacing_shows_the_order(read, expected, label, spelling):
    cells = [np.datetime64(day).item().strftime(spelling) for day in expected]
    assert days(read(table(cells, label))) == expected


def test_short_treasury_downloads_have_the_month_first(read):
    assert days(read(table(["03/04/2024"], "10 Yr"))) == ["2024-03-04"]
    week = read(table(["01/04/2024", "01/03/2024", "01/02/2024"], "10 Yr"))
    assert days(week) == ["2024-01-02", "2024-01-03", "2024-01-04"]


@pytest.mark.parametrize(
    ("cells", "label"),
    [
        (["03/04/2024"], "10Y"),
        (["03.04.2024"], "10 Yr"),
        (["02/03/2024"], "10 Yr"),  # the Treasury has no curve for Saturday, 3 February
        (["02/01/2024", "03/01/2024", "04/01/2024"], "10 Yr"),  # nor one a month
        (["24/01/02", "24/01/03"], "10Y"),  # the year may be first
    ],
)
def test_an_unknown_order_asks_for_the_option(refusal, cells, label):
    message = refusal(table(cells, label))
    assert f"line 2: '{cells[0]}'" in message
    assert "day_first=" in message
    assert "--day-first" in message


def test_the_option_settles_the_order(read):
    content = table(["03/04/2024"], "10 Yr")
    assert days(read(content, day_first=True)) == ["2024-04-03"]
    assert days(read(content, day_first=False)) == ["2024-03-04"]


def test_impossible_dates_are_refused(refusal):
    assert "line 3: '2023-02-29' is not a valid" in refusal(table(["2023-02-28", "2023-02-29"]))
    assert "with the day first" in refusal(table(["01/31/2024"]), day_first=True)
    assert refusal(table(["01/30/2024", "31/01/2024"])) == (
        "line 3: '31/01/2024' has the day first, but line 2: '01/30/2024' has the month first."
    )
