"""Run every benchmark, check that the answers agree, and print docs/performance.md's tables."""

import argparse
import os
import platform
import re
import sys
from importlib.metadata import version
from pathlib import Path

import jax

jax.config.update("jax_enable_x64", True)

# These make float64 arrays.
from benchmarks import (  # noqa: E402
    books,
    chart,
    dated_bermudans,
    engines,
    eur_fits,
    exercise,
    exposure,
    first_answers,
    fitting,
    limits,
    meshes,
    overtaking,
    pricing,
    simulation,
    sofr_book,
    term_premia,
    timing,
    two_factors,
)

CASES = [
    pricing.zero_bonds,
    pricing.swaptions,
    exercise.bermudans,
    dated_bermudans.dated_bermudans,
    exercise.differences,
    exercise.trees,
    two_factors.g2_swaptions,
    two_factors.g2_bermudans,
    simulation.path_steps,
    simulation.average_rate_cap,
    simulation.many_paths,
    fitting.hull_white_fit,
    two_factors.g2_fits,
    eur_fits.euro_fits,
    eur_fits.bermudan_risk,
    sofr_book.calibrated_book,
    fitting.treasury_fits,
    term_premia.acm_bootstrap,
    books.large_books,
    books.linear_books,
    meshes.cpu_meshes,
    exposure.cva_against_ore,
    exposure.many_swaps,
    exposure.cva_risk,
    exposure.cva_memory,
]
SECTIONS = {"first_answers": first_answers.report, "overtaking": overtaking.report}
"""Tables of their own, each of which starts new processes."""
OLDEST_JAX = "0.10."
"""With any other version, `--write` replaces only the tables that the page has for the newest."""
PAGE = Path(__file__).parents[1] / "docs" / "performance.md"


def place_of(name):
    return re.compile(f"(?<=<!-- {name} -->\n).*?(?=\n<!-- end -->)", re.DOTALL)


def written(name):
    """The page's table of this name, with the lines under it."""
    return place_of(name).search(PAGE.read_text("utf-8"))[0]


def write(name, report):
    page = place_of(name).sub(lambda _: report, PAGE.read_text("utf-8"), count=1)
    PAGE.write_text(page, "utf-8")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--scale", type=float, default=1.0, help="shrink the batches, for a quick check"
    )
    parser.add_argument(
        "--write", action="store_true", help="also put what was run in the docs' tables and chart"
    )
    names = [*(case.__name__ for case in CASES), *SECTIONS]
    parser.add_argument("--only", nargs="+", choices=names, help="run just these cases")
    parser.add_argument(
        "--plot",
        nargs="?",
        const=PAGE.with_name("engines.png"),
        metavar="FILE",
        help="instead of the table, draw each engine's error against time (docs/engines.png)",
    )
    options = parser.parse_args()
    cases = [case for case in CASES if case.__name__ in (options.only or names)]
    if options.write and options.plot:
        parser.error("--write is for the tables, so it cannot go with --plot")
    if options.plot:
        engines.plot(options.plot, options.scale)
        return

    packages = ", ".join(
        f"{name} {version(name)}" for name in ("jax", "numpy", "scipy", "QuantLib")
    )
    machine = f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores, {platform.machine()}"
    setting = f"Device: {machine}. Python {platform.python_version()}, {packages}."

    writes_table = options.write and cases and jax.__version__.startswith(OLDEST_JAX)
    is_partial = len(cases) < len(CASES)
    if writes_table and is_partial and setting not in written("table"):
        parser.error(f"the table's other rows are from another setting, so run them all. {setting}")

    groups = []
    for case in cases:
        print(f"{case.__name__} ...", file=sys.stderr, flush=True)
        groups.append(list(case(options.scale)))
    if cases:
        rows = [row for group in groups for row in group]
        report = f"{timing.markdown(rows)}\n\n{setting}\n{limits.summary()}"
        print(report, end="\n\n", flush=True)
    if writes_table:
        write("table", timing.merged(written("table"), groups) if is_partial else report)
        chart.draw(written("table"), PAGE.with_suffix(".png"))
    for name, section in SECTIONS.items():
        if name in (options.only or names) and (report := section(options.scale)):
            print(report := f"{report}\n\n{setting}", end="\n\n", flush=True)
            if options.write:
                write(name + "_newest" * (not jax.__version__.startswith(OLDEST_JAX)), report)


main()
