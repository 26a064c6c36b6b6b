"""`jaxrates estimate`."""

import re
from pathlib import Path

import numpy as np
import pytest

from tests.references import histories

DAYS = np.busday_offset("2020-01-01", np.arange(300))
RATES = histories.vasicek(np.full(299, 1 / 250), 1, speed=8, level=0.03, sigma=0.01)[0]
NOISE = np.random.default_rng(0).normal(0, 2e-4, (300, 6))
CURVES = 0.04 + np.outer(RATES - 0.04, [0.9, 0.8, 0.7, 0.4, 0.2, 0.1]) + NOISE


def figure(text, label):
    return float(re.search(rf"^{label} +(\S+)", text, re.MULTILINE)[1])


def test_a_range_of_one_column_gives_its_regression_a_table_and_a_plot(run, write):
    write(CURVES, DAYS)
    options = "--maturity 1y --method OLS --per-year 250 --from 2020-02-01 --to 2021-01-15"
    result = run("estimate", "rates.csv", *options.split(), "--plot", "fit.png")
    rates = CURVES[(np.datetime64("2020-02-01") <= DAYS) & (np.datetime64("2021-01-15") >= DAYS), 1]
    slope, intercept = np.polyfit(rates[:-1], np.diff(rates), 1)
    assert (result.code, result.err) == (0, "")
    assert f"2020-02-03 to 2021-01-15: {len(rates)} days" in result.out
    assert figure(result.out, "speed") == pytest.approx(-250 * slope, abs=1e-6)
    assert figure(result.out, "level") == pytest.approx(-intercept / slope, abs=1e-6)
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_daily_dates_count_weekdays_and_others_count_calendar_days(run, write):
    speeds = []
    for dates in DAYS, DAYS[0] + 7 * np.arange(300):
        write(CURVES, dates)
        speeds.append(figure(run("estimate", "rates.csv").out, "speed"))
    assert speeds[0] == pytest.approx(5 * speeds[1], rel=1e-5)


@pytest.mark.slow
def test_gmm_lists_its_tests_and_zeros_are_explained(run, write):
    write(np.where(np.arange(300)[:, None] == 9, 0, CURVES), DAYS)
    options = "--model ckls --method gmm --correct-bias --plot fit.svg"
    result = run("estimate", "rates.csv", *options.split())
    assert result.code == 0
    assert figure(result.out, "Brennan-Schwartz") >= 0
    assert "On 1 day the rate is zero" in " ".join(result.out.split())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "quotes"), [("vasicek", "zero"), ("cir", "par"), ("merton", "zero")]
)
def test_a_panel_reports_both_worlds_and_the_components(model, quotes, run, write):
    write(CURVES, DAYS)
    options = f"--panel --model {model} --quotes {quotes} --plot panel.pdf"
    result = run("estimate", "rates.csv", *options.split())
    assert (result.code, result.err) == (0, "")
    assert ", converged" in result.out
    assert all(words in result.out for words in ("risk-neutral", "real-world", "price of risk"))
    if quotes == "zero":
        variances = np.linalg.eigvalsh(np.cov(np.diff(CURVES, axis=0).T))
        assert f"at least {1 - variances[-1] / variances.sum():.1%}" in " ".join(result.out.split())
    assert Path("panel.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.slow
def test_hulls_regression_from_freds_file(run, market_data):
    options = "--method ols --per-year 250 --from 1982-01-04 --to 2016-08-23"
    out = run("estimate", market_data / "fred_DGS3MO_new_style.csv", *options.split()).out
    assert "8,664 days" in out
    found = [figure(out, name) for name in ("speed", "level", "sigma")]
    assert found == pytest.approx([0.13613, 0.016791, 0.011921], abs=5e-6)


ONE_COLUMN = np.where(np.arange(6) == 0, CURVES, np.nan)


@pytest.mark.parametrize(
    ("yields", "options", "code", "message"),
    [
        (
            CURVES,
            "--to 2020-01-07",
            1,
            "Too few observations.* has 5 days.* from 2020-01-01 to 2021",
        ),
        (CURVES, "--from 2030-01-01 --panel", 1, "Too few observations.* has no days"),
        (0 * CURVES + 0.02, "", 1, "the 6M rate is constant"),
        (0 * CURVES + 0.02, "--panel", 1, "every yield is constant"),
        (CURVES - 0.032, "--model cir", 1, "CIR cannot take negative rates.*% on 2020-01-01"),
        (CURVES - 0.032, "--model cir --panel", 1, "CIR cannot take negative rates"),
        (CURVES - 0.032, "--method gmm", 1, "GMM cannot take negative rates.*--method mle"),
        (ONE_COLUMN, "--panel", 1, "two maturities or more"),
        (CURVES, "--maturity 3m", 1, "no 3M rate. It has 6M, 1Y"),
        (CURVES, "--maturity soon", 2, "must be a tenor"),
        (CURVES, "--from 2021-01-01 --to 2020-01-01", 2, "comes after"),
        (CURVES, "--from 1/2/2020", 2, "--from must be a date"),
        (CURVES, "--per-year nan", 2, "--per-year must be"),
        (CURVES, "--panel --model ckls", 2, "needs an affine model"),
        (CURVES, "--panel --method ols", 2, "do not go with --panel"),
        (CURVES, "--quotes zero", 2, "goes with --panel"),
        (CURVES, "--model ckls --method ols", 2, "cannot estimate CKLS's gamma"),
        (CURVES, "--model merton --correct-bias", 2, "no speed"),
        (CURVES, "--plot rates.csv", 2, "would overwrite"),
    ],
)
def test_what_cannot_be_estimated_gets_one_line(yields, options, code, message, run, write):
    write(yields, DAYS)
    result = run("estimate", "rates.csv", "--unit", "percent", *options.split())
    assert (result.code, result.out, result.err.count("\n")) == (code, "", 1)
    assert re.match(f"error: .*{message}", result.err)


@pytest.mark.slow
def test_several_factors_are_estimated_from_the_whole_curve_with_a_row_for_each(run, write):
    slow = histories.vasicek(np.full(299, 1 / 250), 1, speed=0.05, level=0.03, sigma=0.01)[0]
    write(CURVES + np.outer(slow[::-1] - 0.03, [1, 1, 0.95, 0.9, 0.8, 0.5]), DAYS)
    result = run(
        "estimate", "rates.csv", "--model", "langetieg", "--quotes", "zero", "--plot", "a.svg"
    )
    assert result.code == 0
    assert figure(result.out, "speed 1") > figure(result.out, "speed 2")
    assert abs(figure(result.out, "rho 12")) <= 1
    assert figure(result.out, "noise") < 4e-4
    assert "2 factors leave out" in " ".join(result.out.split())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--model bdfs --maturity 1Y", "BDFS is estimated from the whole curve"),
        ("--model richard --factors 3", "--factors goes with langetieg or chen-scott"),
        ("--model langetieg --factors 9", "--factors must be 2, 3 or 4, but is 9"),
        ("--model chen-scott", "Chen-Scott cannot take negative rates"),
    ],
)
def test_what_several_factors_cannot_take_is_refused(run, write, options, message):
    write(CURVES - 0.05, DAYS)
    result = run("estimate", "rates.csv", *options.split())
    assert result.code
    assert message in result.err
