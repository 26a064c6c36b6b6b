"""Run every benchmark, check that the answers agree, and print docs/performance.md's tables."""

import argparse
import os
import platform
import sys
from importlib.metadata import version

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
    pages,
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
    parser.add_argument("--headline", action="store_true", help="run the README's cases")
    parser.add_argument(
        "--plot",
        nargs="?",
        const=pages.PAGE.with_name("engines.png"),
        metavar="FILE",
        help="instead of the table, draw each engine's error against time (docs/engines.png)",
    )
    options = parser.parse_args()
    chosen = [*(options.only or ()), *pages.HEADLINE_CASES * options.headline] or names
    cases = [case for case in CASES if case.__name__ in chosen]
    if options.write and options.plot:
        parser.error("--write is for the tables, so it cannot go with --plot")
    if options.write and options.scale != 1:
        parser.error("--write is for the full batches, so it cannot go with --scale")
    if options.plot:
        engines.plot(options.plot, options.scale)
        return

    packages = ", ".join(
        f"{name} {version(name)}" for name in ("jax", "numpy", "scipy", "QuantLib")
    )
    machine = f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores, {platform.machine()}"
    setting = f"Device: {machine}. Python {platform.python_version()}, {packages}."

    is_oldest = jax.__version__.startswith(OLDEST_JAX)
    suffix = "" if is_oldest else "_newest"
    rewritten = {case.__name__ for case in CASES} if is_oldest else set(pages.HEADLINE_CASES)
    is_partial = not rewritten <= {case.__name__ for case in cases}
    if options.write and cases and is_partial and setting not in pages.written(f"table{suffix}"):
        parser.error(f"the table's other rows are from another setting, so run them all. {setting}")

    groups = []
    for case in cases:
        print(f"{case.__name__} ...", file=sys.stderr, flush=True)
        groups.append(list(case(options.scale)))
    if cases:
        rows = [row for group in groups for row in group]
        report = f"{timing.markdown(rows)}\n\n{setting}\n{limits.summary()}"
        print(report, end="\n\n", flush=True)
    if cases and options.write:
        name = f"table{suffix}"
        pages.write(name, timing.merged(pages.written(name), groups) if is_partial else report)
        chart.draw(pages.written("table"), pages.PAGE.with_suffix(".png"))
        pages.write("headline", pages.headline(), pages.README)
    for name, section in SECTIONS.items():
        if name in chosen and (report := section(options.scale)):
            print(report := f"{report}\n\n{setting}", end="\n\n", flush=True)
            if options.write:
                pages.write(name + suffix, report)


main()
