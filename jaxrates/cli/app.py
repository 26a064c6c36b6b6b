"""The commands and their options."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import jax
import typer
from typer import Argument, Option

import jaxrates
from jaxrates.cli import files, pictures, reading, terminal
from jaxrates.cli.check.command import check
from jaxrates.cli.demo.tour import run_demo
from jaxrates.cli.estimate import acm, choices, estimating, premia
from jaxrates.cli.estimate import report as estimate_report
from jaxrates.cli.estimate.choices import EstimatedModel, Method
from jaxrates.cli.exposure import command as exposure_command
from jaxrates.cli.fit import formats, report
from jaxrates.cli.fit.fitting import fit_day, fit_every_day, model_of, parse_date
from jaxrates.cli.models import Model, checked_factors
from jaxrates.cli.options import ON_QUOTES, Factors, Plot, QuotesOption
from jaxrates.cli.quotes import Quotes
from jaxrates.cli.risk import command as risk_command
from jaxrates.cli.sample import sample
from jaxrates.cli.terminal import CommandError, UsageError
from jaxrates.core.cache import enable_cache, repaired
from jaxrates.core.interrupts import exiting_at_once
from jaxrates.core.programs import compiling_in_a_hurry
from jaxrates.io import saved

File = Annotated[
    str, Argument(metavar="FILE", help="Yields by date and tenor, as text or a workbook.")
]

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # plain help and usage errors, without boxes
)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line, and exit."""
    jax.config.update("jax_enable_x64", True)
    with exiting_at_once(), terminal.plain_messages(repaired):
        try:
            app(arguments, prog_name="jaxrates")
        except CommandError as error:
            terminal.complain("error", str(error))
            sys.exit(error.exit_code)
        except OSError as error:  # each file's own has become a CommandError by now
            terminal.abandon_output()
            terminal.complain("error", f"Cannot write the output: {error.strerror or error}.")
            sys.exit(1)


def _show_version(wanted: bool) -> None:
    if wanted:
        terminal.line(f"jaxrates {jaxrates.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Fit short-rate models to yields and their history, and find a book's risk and exposure."""
    enable_cache()


@app.command()
@reading.with_options("of_file")
def fit(
    file: File,
    model: Annotated[
        Model,
        Option(case_sensitive=False, help="hull-white and g2 fit a year's yield volatilities."),
    ] = Model.VASICEK,
    factors: Factors = None,
    date: Annotated[
        str | None,
        Option(metavar="YYYY-MM-DD", help="The day to fit, if not the latest that has quotes."),
    ] = None,
    every_day: Annotated[bool, Option("--all", help="Fit every day.")] = False,
    quotes: QuotesOption = Quotes.PAR,
    output: Annotated[
        str | None, Option(metavar="PATH", help="Write the result to a .csv or .json file.")
    ] = None,
    save: Annotated[
        str | None, Option(metavar="PATH", help="Save the model in a .json file, for risk --model.")
    ] = None,
    plot: Plot = None,
    *,
    of_file: dict[str, Any],
) -> None:
    """Fit a model to one day of a yield file, or to every day."""
    if every_day and date is not None:
        raise UsageError("--date and --all do not go together. Choose one.")
    if every_day and save is not None:
        raise UsageError("--save keeps one day's model, so it does not go with --all.")
    day, count = None if date is None else parse_date(date), checked_factors(model, factors)
    files.check_distinct(
        {"the input file": file, "--output": output, "--save": save, "--plot": plot}
    )
    if output is not None:
        files.check_destination("--output", output, formats.ENCODERS)
    if save is not None:
        files.check_destination("--save", save, [".json"])
    pictures.check_destination(plot)

    table = reading.yields(file, of_file, date=day, quotes=quotes)
    with terminal.saying_when_compiling():
        if every_day:
            fits = fit_every_day(table, model, quotes, count)
        else:
            fits = fit_day(table, model, quotes, day, count)

    # Files come first, so that a closed pipe (`| head`) cannot lose them.
    if output is not None:
        files.write(output, formats.ENCODERS[files.suffix(output)](fits).encode())
    if save is not None:
        fitted = model_of(model, fits.values(0), table, fits.dates[0], quotes)
        files.write(save, saved.as_json(fitted, fits.dates[0]))
    if plot is not None:
        source = terminal.printable(Path(file).name)
        files.write(plot, pictures.draw(fits, source, files.suffix(plot)))
    report.show(fits, file, summary=every_day)
    terminal.line()
    reading.show(file, table.assumed)
    terminal.wrote(output, save, plot)


@app.command()
@reading.with_options("of_file")
def estimate(
    file: File,
    model: Annotated[
        EstimatedModel,
        Option(case_sensitive=False, help="One with several factors implies --panel."),
    ] = EstimatedModel.VASICEK,
    factors: Annotated[
        int | None,
        Option(
            metavar="N",
            help="How many factors, if not 2 for langetieg, chen-scott and shadow-rate, 3 for "
            "gaussian-affine and 5 for acm.",
        ),
    ] = None,
    panel: Annotated[
        bool, Option("--panel", help="Use the whole curve, by Kalman filter, and not one maturity.")
    ] = False,
    maturity: Annotated[
        str | None,
        Option(
            metavar="TENOR", help="The short rate's column, such as 1M, if not that nearest 3M."
        ),
    ] = None,
    method: Annotated[
        Method | None,
        Option(case_sensitive=False, help="Likelihood (the default), regression or moments."),
    ] = None,
    start: Annotated[
        str | None, Option("--from", "--start", metavar="YYYY-MM-DD", help="The first day to use.")
    ] = None,
    end: Annotated[
        str | None, Option("--to", "--end", metavar="YYYY-MM-DD", help="The last day to use.")
    ] = None,
    per_year: Annotated[
        float | None,
        Option(metavar="N", help="Take the quoted days as evenly spaced, with so many in a year."),
    ] = None,
    monthly: Annotated[
        bool, Option("--monthly", help="Use only each month's last quoted day, which is faster.")
    ] = False,
    correct_bias: Annotated[
        bool, Option("--correct-bias", help="Take the small-sample bias off the speed.")
    ] = False,
    quotes: Annotated[
        Quotes | None,
        Option(case_sensitive=False, help=f"For a panel, if not par. {ON_QUOTES}"),
    ] = None,
    premium: Annotated[
        str | None,
        Option(metavar="TENOR", help="The yield whose term premium a panel plots, if not 10Y."),
    ] = None,
    lower: Annotated[
        float | None,
        Option(
            metavar="RATE",
            help="shadow-rate's bound, as a decimal. By default it is 0, or estimated if any "
            "yield is negative.",
        ),
    ] = None,
    plot: Plot = None,
    *,
    of_file: dict[str, Any],
) -> None:
    """Estimate a model from the history of one rate, or of the whole curve."""
    count = model.factors(factors)
    if model.needs_a_panel and (maturity or method or correct_bias):
        raise UsageError(
            f"{model.label} is estimated from the whole curve, so --maturity, --method and "
            "--correct-bias do not go with it."
        )
    panel = panel or model.needs_a_panel
    if panel and (maturity or method or correct_bias):
        raise UsageError("--maturity, --method and --correct-bias do not go with --panel.")
    if quotes and not panel:
        raise UsageError("--quotes goes with --panel. One maturity is taken as it is.")
    if premium is not None and not panel:
        raise UsageError("--premium goes with --panel. One maturity shows no term premium.")
    choices.check_choices(
        model, method, panel=panel, correct_bias=correct_bias, lower=lower, per_year=per_year
    )
    period = estimating.Period.of(start, end, per_year, monthly)
    years = premia.chosen_maturity(premium)
    files.check_distinct({"the input file": file, "--plot": plot})
    pictures.check_destination(plot)

    table = reading.yields(
        file, of_file, instant=not panel, quotes=(quotes or Quotes.PAR) if panel else None
    )
    study: estimating.Study | acm.ACMStudy
    with terminal.saying_when_compiling():
        if model is EstimatedModel.ACM:
            study = acm.of_curves(table, period, quotes or Quotes.PAR, count)
        elif panel:
            study = estimating.of_panel(table, model, period, quotes or Quotes.PAR, count, lower)
        else:
            method = method or Method.MLE
            study = estimating.of_series(table, model, period, maturity, method, correct_bias)
        splits = premia.splits(study.fit, float(study.maturities[-1]), years) if panel else []
    if plot is not None:
        source = terminal.printable(Path(file).name)
        files.write(plot, pictures.draw_study(study, splits, source, files.suffix(plot)))
    estimate_report.show(study, splits, file)
    terminal.line()
    reading.show(file, table.assumed)
    terminal.wrote(plot)


app.command()(risk_command.risk)
app.command()(exposure_command.exposure)
app.command()(sample)
app.command()(check)


@app.command()
def demo() -> None:
    """Fit, price and take Greeks on a built-in Treasury curve."""
    with terminal.saying_when_compiling(), compiling_in_a_hurry():
        run_demo()
