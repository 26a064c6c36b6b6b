"""The commands and their options."""

import sys
from collections.abc import Sequence
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import jax
import typer
from typer import Argument, Option

import jaxrates
from jaxrates.cli import files, formats, pictures, report, terminal
from jaxrates.cli.demo import run_demo
from jaxrates.cli.fitting import fit_day, fit_every_day, parse_date
from jaxrates.cli.terminal import CommandError, UsageError
from jaxrates.cli.vocabulary import Model, Quotes


class Unit(StrEnum):
    PERCENT = "percent"
    DECIMAL = "decimal"


app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # plain help and usage errors, without boxes
)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line, and exit."""
    jax.config.update("jax_enable_x64", True)
    with terminal.plain_messages():
        try:
            app(arguments, prog_name="jaxrates")
        except CommandError as error:
            terminal.complain("error", str(error))
            sys.exit(error.exit_code)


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
    """Fit short-rate models to yield curves."""


@app.command()
def fit(
    file: Annotated[
        str,
        Argument(metavar="FILE", help="Yields by date and tenor, as from the US Treasury or FRED."),
    ],
    model: Annotated[
        Model,
        Option(case_sensitive=False, help="Hull-White fits the last year's yield volatilities."),
    ] = Model.VASICEK,
    date: Annotated[
        str | None,
        Option(metavar="YYYY-MM-DD", help="The day to fit, if not the latest that has quotes."),
    ] = None,
    every_day: Annotated[bool, Option("--all", help="Fit every day.")] = False,
    quotes: Annotated[
        Quotes,
        Option(case_sensitive=False, help="Semiannual par yields, or continuous zero rates."),
    ] = Quotes.PAR,
    output: Annotated[
        str | None, Option(metavar="PATH", help="Write the result to a .csv or .json file.")
    ] = None,
    plot: Annotated[
        str | None, Option(metavar="PATH", help="Draw the result in a .png, .svg or .pdf file.")
    ] = None,
    day_first: Annotated[
        bool | None,
        Option("--day-first/--month-first", help="How to read 03/04/2024, if FILE does not show."),
    ] = None,
    unit: Annotated[
        Unit | None,
        Option(case_sensitive=False, help="Whether 5% is 5 or 0.05, if FILE does not show."),
    ] = None,
) -> None:
    """Fit a model to one day of a yield file, or to every day."""
    if every_day and date is not None:
        raise UsageError("--date and --all do not go together. Choose one.")
    day = None if date is None else parse_date(date)
    files.check_distinct({"the input file": file, "--output": output, "--plot": plot})
    if output is not None:
        files.check_destination("--output", output, formats.ENCODERS)
    if plot is not None:
        files.check_destination("--plot", plot, pictures.SUFFIXES)
        pictures.check_available()

    table = files.read(file, day_first=day_first, unit=unit and unit.value)
    fits = fit_every_day(table, model, quotes) if every_day else fit_day(table, model, quotes, day)

    # Files come first, so that a closed pipe (`| head`) cannot lose them.
    if output is not None:
        files.write(output, formats.ENCODERS[files.suffix(output)](fits).encode())
    if plot is not None:
        source = terminal.printable(Path(file).name)
        files.write(plot, pictures.draw(fits, source, files.suffix(plot)))
    report.show(fits, file, summary=every_day)
    if written := [path for path in (output, plot) if path is not None]:
        terminal.line(f"\nWrote {terminal.printable(' and '.join(written))}")


@app.command()
def demo() -> None:
    """Fit, price and take Greeks on a built-in Treasury curve."""
    run_demo()
