import re
from pathlib import Path

import numpy as np
import pytest

import jaxrates as jxr
from jaxrates.cli.fit import fitting
from jaxrates.cli.terminal import CommandError
from jaxrates.core.blocks import in_blocks
from tests.cli.conftest import MATURITIES, vasicek

KNOWN = {"r0": 0.02, "speed": 0.3, "level": 0.05, "sigma": 0.03}


@pytest.fixture
def week(write, textbook):
    """Five days from 2024-01-01 with r0 of 1% to 5%. The second has 3 quotes, and the last none."""
    r0 = np.arange(1, 6) / 100
    yields = np.array([textbook("vasicek", "par", **KNOWN | {"r0": each}) for each in r0])
    yields[1, 3:] = yields[2, 1] = yields[4] = np.nan
    write(yields)
    return yields


@pytest.mark.parametrize(
    ("model", "quotes"),
    [
        ("vasicek", "par"),
        ("cir", "zero"),
        pytest.param("vasicek", "zero", marks=pytest.mark.slow),
        pytest.param("cir", "par", marks=pytest.mark.slow),
    ],
)
def test_known_parameters_come_back(fit, write, textbook, model, quotes):
    write(textbook(model, quotes, **KNOWN))
    result = fit("--model", model.upper(), "--quotes", quotes)
    (day,) = result.days
    assert day["parameters"] == pytest.approx(KNOWN, rel=1e-4)
    assert (day["model"], day["quotes"], day["converged"]) == (model, quotes, True)
    assert f"taken as {quotes} " in result.out
    assert re.search(r"speed +0\.3000\d\d +no", result.out)
    assert result.err == ""


@pytest.mark.usefixtures("week")
def test_the_default_is_vasicek_on_par_yields_of_the_latest_day_with_quotes(fit):
    (day,) = fit().days
    assert (day["date"], day["model"], day["quotes"]) == ("2024-01-04", "vasicek", "par")
    assert day["parameters"]["r0"] == pytest.approx(0.04)


@pytest.mark.usefixtures("week")
def test_a_chosen_day_leaves_out_its_missing_tenor(fit):
    result = fit("--date", "2024-01-03")
    assert result.days[0]["parameters"]["r0"] == pytest.approx(0.03)
    assert result.days[0]["residuals"]["1"] is None
    assert re.findall(r"^\d+[MY]", result.out, re.M) == ["6M", "2Y", "5Y", "10Y", "30Y"]


def test_residuals_are_model_less_market(fit, write, textbook):
    market = textbook("vasicek", "par", **KNOWN) + np.array([0, 0, 0, 0.001, 0, 0])
    write(market)
    result = fit()
    (day,) = result.days
    model = textbook("vasicek", "par", **day["parameters"])
    assert [*day["residuals"].values()] == pytest.approx(model - market, abs=1e-10)
    assert day["rmse"] == pytest.approx(np.sqrt(np.mean((model - market) ** 2)))
    printed = re.search(r"^5Y(.*)", result.out, re.M)[1].split()
    expected = [100 * market[3], 100 * model[3], 1e4 * (model[3] - market[3])]
    assert [*map(float, printed)] == pytest.approx(expected, abs=0.005)


def test_a_parameter_on_its_bound_is_marked(fit, write, textbook):
    write(textbook("cir", "zero", **KNOWN | {"r0": -0.01}))  # which CIR does not allow
    result = fit("--model", "cir", "--quotes", "zero")
    assert "r0" in result.days[0]["at_bound"]
    assert re.search(r"^r0 .* yes$", result.out, re.M)


@pytest.mark.usefixtures("week")
def test_all_fits_each_day_and_counts_those_it_cannot(fit):
    result = fit("--all")
    r0 = [day["parameters"]["r0"] for day in result.days]
    assert r0 == pytest.approx([0.01, None, 0.03, 0.04, None])
    assert [day["converged"] for day in result.days] == [True, False, True, True, False]
    assert "Fitted 3 of 5 days; 3 converged (100%)" in result.out
    assert re.search(r"Skipped 2 days.*2024-01-02,\s2024-01-05", result.out, re.S)
    assert re.search(r"^r0 +0.01000 +\S+ +0.03000 +\S+ +0.04000 +0$", result.out, re.M)
    assert "2024-01-04: RMSE" in result.out
    assert "3/3" in result.err
    assert result.err.removesuffix("\n").isprintable()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "known"),
    [
        (jxr.Dothan, {"r0": 0.02, "drift": 0.15, "sigma": 0.4}),
        (jxr.Ogden, {"r0": 0.02, "speed": 0.25, "level": 0.06, "sigma": 0.35}),
        (jxr.CKLS, {"r0": 0.02, "alpha": 0.01, "beta": -0.15, "sigma": 1.2, "gamma": 1.3}),
        (jxr.Constantinides, {"x0": 0.4, "g": 0.05, "speed": 0.35, "sigma": 0.3, "alpha": 0.15}),
    ],
)
def test_the_other_models_in_every_mode(fit, run, write, kind, known):
    yields = jxr.zero_rate(kind(**known), [0.5, 1, 2, 5, 10, 30])
    write([yields, np.full(6, np.nan), yields])
    options = "--model", kind.__name__, "--quotes", "zero"
    (day,) = fit(*options, "--plot", "day.png").days
    assert (day["model"], day["converged"]) == (kind.__name__.lower(), True)
    assert day["parameters"] == pytest.approx(known, rel=0.02)
    result = run("fit", "rates.csv", *options, "--all", "--output", "all.csv", "--plot", "all.png")
    assert "Fitted 2 of 3 days; 2 converged" in result.out
    assert f",fitted_to,{','.join(known)},rmse," in Path("all.csv").read_text()


@pytest.mark.parametrize(
    ("days", "options", "wait"),
    [(1, [], "1 day takes roughly half a minute"), (250, ["--all"], r"250 days .* \d+ minutes")],
)
def test_a_long_run_says_first_what_to_expect(run, write, monkeypatch, days, options, wait):
    def stop(*_, **options):
        raise CommandError("stopped")

    monkeypatch.setattr(fitting, "calibrate", stop)
    write(np.full((days, 6), 0.04))
    assert re.match(
        f"note: Ogden .*{wait}", run("fit", "rates.csv", "--model", "ogden", *options).err
    )


def test_blocks_have_one_size_and_their_padding_is_dropped():
    sizes, counts = [], []

    def double(block):
        sizes.append(len(block))
        return {"twice": 2 * block}

    result = in_blocks(double, np.arange(10), size=4, done=counts.append)
    assert result["twice"].tolist() == [*range(0, 20, 2)]
    assert (sizes, counts) == ([4, 4, 4], [4, 4, 2])


def test_options_reach_the_reader(fit, refusal, textbook):
    yields = ",".join(map(str, textbook("vasicek", "par", **KNOWN)))
    Path("rates.csv").write_text(f"Date,6M,1Y,2Y,5Y,10Y,30Y\n03/04/2024,{yields}\n")
    assert "--day-first" in refusal("rates.csv")
    for order, date in (("--day-first", "2024-04-03"), ("--month-first", "2024-03-04")):
        (day,) = fit(order, "--unit", "decimal").days
        assert (day["date"], day["parameters"]["r0"]) == (date, pytest.approx(0.02))


def test_a_warning_is_one_plain_line(run, write, textbook):
    write(textbook("vasicek", "par", **KNOWN))
    first = run("fit", "rates.csv", "--unit", "decimal").err.splitlines()[0]
    assert first.startswith("warning: ")
    assert "decimal" in first


@pytest.mark.usefixtures("week")
@pytest.mark.parametrize(
    ("options", "code", "cause"),
    [
        ("--date 2024-01-02", 1, "2024-01-02 has 3 quotes, but Vasicek needs 4"),
        ("--date 2024-01-02 --model ckls", 1, "CKLS needs 5"),
        ("--date 2024-01-05", 1, "2024-01-05 has no quotes"),
        ("--date 2023-06-01", 1, "nearest date is 2024-01-01"),
        ("--date 2025-06-01", 1, "nearest date is 2024-01-05"),
        ("--date 2024-02-30", 2, "YYYY-MM-DD"),
        ("--date 2024", 2, "YYYY-MM-DD"),
        ("--date 2024-01-01 --all", 2, "--date and --all"),
    ],
)
def test_a_day_that_cannot_be_fitted(refusal, options, code, cause):
    assert cause in refusal("rates.csv", *options.split(), code=code)


def test_a_date_between_two_names_both(refusal, write):
    write(np.full((2, 6), 0.04), ["2024-01-05", "2024-01-08"])
    assert "2024-01-05 and 2024-01-08" in refusal("rates.csv", "--date", "2024-01-06")


@pytest.mark.parametrize("options", [[], ["--all"]])
def test_one_tenor_is_not_enough(refusal, options):
    Path("fred.csv").write_text("DATE,DGS3MO\n2024-01-02,5.46\n2024-01-03,5.48\n2024-01-04,.\n")
    assert "2024-01-03 has 1 quote," in refusal("fred.csv", *options)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["vasicek", "cir", "hull-white"])
def test_thirty_four_years(fit, market_data, model):
    file = market_data / "ust_par_yields_1990_2023.csv"
    days = fit("--all", "--model", model, "--plot", "fit.png", file=file).days
    assert len(days) == 8507
    skipped = [day["date"] for day in days if day["rmse"] is None]
    history = [day["date"] for day in days[:20]] if model == "hull-white" else []
    assert skipped == [*history, "2010-10-11"]
    assert np.mean([day["converged"] for day in days]) > 0.99


@pytest.mark.slow
def test_a_model_with_several_factors_holds_its_correlation(fit, write, textbook):
    write(textbook("vasicek", "zero", r0=0.02, speed=0.3, level=0.05, sigma=0.01) + 0.001)
    result = fit("--model", "hull-white-two-factor", "--quotes", "zero", "--plot", "fit.svg")
    (day,) = result.days
    assert day["model"] == "hull-white-two-factor"
    assert day["parameters"]["rho"] == 0
    assert day["rmse"] < 1e-5
    assert "rho is held at zero" in result.out


def test_a_model_with_more_parameters_than_quotes_is_refused(refusal, write):
    write(np.full(6, 0.03))
    message = refusal("rates.csv", "--model", "chen-scott", "--factors", "3")
    assert "has 6 quotes, but Chen-Scott needs 12" in message


@pytest.mark.slow
@pytest.mark.parametrize("quotes", ["annual", "annual-par"])
def test_annual_quotes_give_the_model_that_made_them(write, fit, quotes):
    true = {"r0": 0.02, "speed": 0.3, "level": 0.05, "sigma": 0.03}
    half, *years = vasicek(np.r_[0.5, 1:31], **true)
    whole = MATURITIES[1:].astype(int) - 1
    if quotes == "annual":
        write(np.r_[half, np.take(years, whole)] ** (-1 / MATURITIES) - 1)
    else:
        write(np.r_[2 / half - 2, ((1 - np.array(years)) / np.cumsum(years))[whole]])
    result = fit("--quotes", quotes)
    assert result.days[0]["parameters"] == pytest.approx(true, rel=1e-6)
    assert "with annual co" in result.out


def test_spot_rates_that_are_taken_as_par_yields_are_doubted(run):
    Path("rates.csv").write_text("Spot rates\nDate,1Y,10Y\n2024-01-31,4,5\n")
    doubt = "spot or zero rates, but they are taken as par yields. Pass --quotes zero or"
    assert doubt in run("fit", "rates.csv").err
    assert "warning" not in run("fit", "rates.csv", "--quotes", "annual").err
