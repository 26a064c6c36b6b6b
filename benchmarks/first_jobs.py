"""The jobs whose first answer is timed. Each runs as `python first_jobs.py NAME`, in a new process.

They use only names that the first release has, so that the same file times that too. The last line
of output has the CPU seconds after the imports, the number of compilations, and the job's figures.
"""

import contextlib
import io
import json
import os
import sys
import time
import timeit
from pathlib import Path

import jax
import numpy as np
import optax  # noqa: F401  # the library imports it on the first fit

import jaxrates as jxr
from jaxrates.cli import main

PILLARS = [1, 2, 3, 5, 7, 10, 20, 30, 40]
ZERO_RATES = np.array([4.2, 4.1, 4.05, 4.1, 4.2, 4.3, 4.6, 4.5, 4.4]) / 100
TENORS = np.array([1 / 12, 0.25, 0.5, 1, 2, 3, 5, 7, 10, 20, 30])
YIELDS_FILE = "daily-treasury-rates.csv"


def write_history():
    """Two years of made-up par yields, laid out as the US Treasury's are."""
    days = np.arange("2022-01-03", "2023-12-30", dtype="datetime64[D]")
    days = days[np.is_busday(days)]
    level, slope = np.random.default_rng(0).normal(0, 0.04, (2, len(days), 1)).cumsum(axis=1)
    yields = 4 + level + (1 + slope) * -np.expm1(-0.2 * TENORS) / (0.2 * TENORS)
    lines = ["Date,1 Mo,3 Mo,6 Mo,1 Yr,2 Yr,3 Yr,5 Yr,7 Yr,10 Yr,20 Yr,30 Yr"]
    for day, row in zip(days.tolist(), yields, strict=True):
        lines.append(",".join([f"{day:%m/%d/%Y}", *(f"{each:.2f}" for each in row)]))
    Path(YIELDS_FILE).write_text("\n".join(lines))


def hull_white():
    curve = jxr.Curve.from_zero_rates(PILLARS, ZERO_RATES)
    return jxr.HullWhite(curve=curve, speed=0.05, sigma=0.01)


def bermudan(end=10, **terms):
    swap = jxr.Swap.regular(start=1, end=end, fixed_rate=0.043, **terms)
    return jxr.Swaption(swap, jxr.Bermudan(np.arange(1, end)))


def price():
    return jxr.price(hull_white(), bermudan())


def greeks():
    found = jxr.greeks(hull_white(), bermudan())
    return found.price, found.delta, found.gamma, found.vega, found.theta, found.key_rates


def lengths():
    model = hull_white()
    return [jxr.price(model, bermudan(end)) for end in range(2, 31)]


def cir_fit():
    yields = np.array([0.45, 0.58, 0.74, 0.86, 1.15, 1.40, 1.55, 1.88, 2.24]) / 100
    guess = jxr.CIR(r0=0.03, speed=0.3, level=0.04, sigma=0.08)
    return jxr.calibrate(guess, jxr.ParYieldQuotes(TENORS[2:], yields)).residuals


def daily_fits():
    """A file of two years' yields, a CIR fit and a duration for each day, and one swaption."""
    table = jxr.read_yields(YIELDS_FILE)
    guess = jxr.CIR(r0=0.03, speed=0.3, level=0.04, sigma=0.08)
    fit = jxr.calibrate(guess, jxr.ParYieldQuotes(table.maturities, table.yields))
    duration = jxr.greeks(fit.model, jxr.ZeroBond(10.0)).duration

    curve = jxr.Curve.from_par_yields(table.maturities, table.yields[-1])
    model = jxr.HullWhite(curve=curve, speed=0.05, sigma=0.01)
    swap = jxr.Swap.regular(start=1, end=10, fixed_rate=0.043, frequency=1)
    swaption = jxr.Swaption(swap, jxr.European(1))
    vega = jax.grad(jxr.price)(model, swaption).sigma
    return np.median(duration), jxr.price(model, swaption), vega


def quotes_to_risk(transform=lambda function: function):
    """Through two curves and a volatility that steps every year."""
    years = np.arange(1, 11)

    def value(overnight, swaps, vols):
        discount = jxr.Curve.from_swap_rates(years, overnight)
        trade = bermudan(projection=jxr.Curve.from_swap_rates(years, swaps, discount=discount))
        basket = jxr.NormalVolQuotes(jxr.coterminal_swaptions(discount, trade), vols)
        return jxr.price(jxr.bootstrap_hull_white(discount, basket, speed=0.03), trade)

    quotes = 0.04 + 0.0003 * years, 0.042 + 0.0003 * years, 0.0095 - 0.0001 * years[:-1]
    return transform(jax.value_and_grad(value, (0, 1, 2)))(*quotes)


def quotes_to_risk_under_jit():
    return quotes_to_risk(jax.jit)


def command(*arguments):
    with contextlib.redirect_stdout(io.StringIO()):
        try:
            main(arguments)
        except SystemExit as ending:
            if ending.code:
                raise


def demo():
    command("demo")


def risk():
    command("sample", "book.csv")
    command("risk", "book.csv", "--market", YIELDS_FILE, "--output", "risk.json")
    os.remove("book.csv")
    totals = json.loads(Path("risk.json").read_text())["totals"]
    return [totals[name] for name in ("value", "dv01", "gamma", "vega", "theta")]


def building():
    """The seconds that it takes to build a model on a given curve, and a Bermudan."""
    curve = hull_white().curve
    jobs = (lambda: jxr.HullWhite(curve=curve, speed=0.05, sigma=0.01)), bermudan
    return [min(timeit.repeat(job, number=2, repeat=300)) / 2 for job in jobs]


def run(name):
    jax.config.update("jax_enable_x64", True)
    compilations = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compilations.append(event.endswith("backend_compile_duration"))
    )
    write_history()
    start = time.process_time()
    if folder := os.environ.get("FIRST_JOBS_CACHE"):
        jxr.enable_cache(folder)
    figures = [np.ravel(leaf).tolist() for leaf in jax.tree.leaves(globals()[name]())]
    seconds = time.process_time() - start
    print(json.dumps({"seconds": seconds, "compilations": sum(compilations), "figures": figures}))


if __name__ == "__main__":
    run(sys.argv[1])
