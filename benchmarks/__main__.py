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

from benchmarks import fitting, pricing, timing  # noqa: E402  (they make float64 arrays)

CASES = [pricing.zero_bonds, pricing.swaptions, fitting.hull_white_fit, fitting.treasury_fits]
PAGE = Path(__file__).parents[1] / "docs" / "performance.md"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--scale", type=float, default=1.0, help="shrink the batches, for a quick check"
    )
    parser.add_argument("--write", action="store_true", help="also replace the table in the docs")
    options = parser.parse_args()

    rows = []
    for case in CASES:
        print(f"{case.__name__} ...", file=sys.stderr, flush=True)
        rows += case(options.scale)
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("jax", "numpy", "scipy", "QuantLib")
    )
    machine = f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores, {platform.machine()}"
    setting = f"Device: {machine}. Python {platform.python_version()}, {packages}."
    report = f"{timing.markdown(rows)}\n\n{setting}"
    print(report)
    if options.write:
        table = re.compile(r"(?<=<!-- table -->\n).*(?=<!-- end -->)", re.DOTALL)
        PAGE.write_text(table.sub(lambda _: report + "\n", PAGE.read_text("utf-8")), "utf-8")


main()
