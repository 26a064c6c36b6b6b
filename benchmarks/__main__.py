"""Run every benchmark, check that the answers agree, and print the table in docs/performance.md."""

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
    engines,
    eur_fits,
    exercise,
    fitting,
    limits,
    pricing,
    simulation,
    timing,
    two_factors,
)

CASES = [
    pricing.zero_bonds,
    pricing.swaptions,
    exercise.bermudans,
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
    fitting.treasury_fits,
    books.large_books,
]
PAGE = Path(__file__).parents[1] / "docs" / "performance.md"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--scale", type=float, default=1.0, help="shrink the batches, for a quick check"
    )
    parser.add_argument(
        "--write", action="store_true", help="also replace the docs' table and chart"
    )
    names = [case.__name__ for case in CASES]
    parser.add_argument("--only", nargs="+", choices=names, help="run just these cases")
    parser.add_argument(
        "--plot",
        nargs="?",
        const=PAGE.with_name("engines.png"),
        metavar="FILE",
        help="instead of the table, draw each engine's error against time (docs/engines.png)",
    )
    options = parser.parse_args()
    if options.write and (options.only or options.plot):
        parser.error("--write replaces the whole table, so it cannot go with --only or --plot")
    if options.plot:
        engines.plot(options.plot, options.scale)
        return

    rows = []
    for case in CASES:
        if options.only and case.__name__ not in options.only:
            continue
        print(f"{case.__name__} ...", file=sys.stderr, flush=True)
        rows += case(options.scale)
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("jax", "numpy", "scipy", "QuantLib")
    )
    machine = f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores, {platform.machine()}"
    setting = f"Device: {machine}. Python {platform.python_version()}, {packages}."
    report = f"{timing.markdown(rows)}\n\n{setting}\n{limits.summary()}"
    print(report)
    if options.write:
        table = re.compile(r"(?<=<!-- table -->\n).*(?=<!-- end -->)", re.DOTALL)
        PAGE.write_text(table.sub(lambda _: report + "\n", PAGE.read_text("utf-8")), "utf-8")
        chart.draw(report, PAGE.with_suffix(".png"))


main()
