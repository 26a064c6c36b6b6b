"""Open Source Risk Engine (ORE): exposure by its American Monte Carlo, and Bermudans on its grid.

ORE runs in a process and an environment of its own, whose Python is named by JAXRATES_ORE_PYTHON.
Its figures of exposure mean the following.

- It simulates the LGM state z, with dz = σ·exp(a·t)·dW, under the numeraire
  N = exp(H·z + ½H²ζ)/P(0, t), where H = (1 − exp(−a·t))/a and ζ is the variance of z.
- It aggregates V/N. So its EPE and ENE are our discounted profiles, but its PFE is a quantile of
  V/N in that measure, and a threshold of collateral is compared with V/N too.
- A flow that is due on a date has been paid.
- Its CVA weights the exposure at the end of each interval, where ours takes the mean of both ends.
- With an agreement, it reports on each margin call's date the exposure at the close-out, a margin
  period later, and deflates that by the numeraire of the earlier date.
"""

import functools
import json
import os
import shutil
import subprocess
import tempfile
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxrates as jxr
from tests.references import ore_inputs
from tests.references.ore_inputs import PERIOD, YEAR

MISSING = "set JAXRATES_ORE_PYTHON to a Python that has open-source-risk-engine"

_SCRIPT = """
import sys, ORE
for path in sys.argv[1:]:
    parameters = ORE.Parameters()
    parameters.fromFile(path)
    app = ORE.OREApp(parameters)
    app.run()
    app.closeLog()
"""


class Paths(NamedTuple):
    """Arrays of shape [day, path], from a run with no agreement."""

    numeraires: np.ndarray
    values: np.ndarray  # not deflated


class Result(NamedTuple):
    """ORE's own figures. `seconds` covers training, simulation and aggregation, and no more."""

    epe: np.ndarray
    ene: np.ndarray
    pfe: np.ndarray
    cva: float
    dva: float
    seconds: float
    paths: Paths | None


@functools.cache
def python():
    """The interpreter that has ORE, or None."""
    found = shutil.which(os.environ.get("JAXRATES_ORE_PYTHON", ""))
    if found is None or subprocess.run([found, "-I", "-c", "import ORE"]).returncode:
        return None
    return os.path.abspath(found)


def run(market, trades, days, sampling, agreement=None, *, keeps_paths=False, is_warm=False):
    """One netting set's exposure on `days`. With `is_warm`, the time is that of a second run.

    ORE reports to the cent, so notionals should be in millions.
    """
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        ore_inputs.write(folder, market, trades, days, sampling, agreement, keeps_paths=keeps_paths)
        _run_in([folder] * (1 + is_warm))
        profile = pd.read_csv(folder / "exposure_nettingset_SET.csv").iloc[1:]  # after today
        adjustments = pd.read_csv(folder / "xva.csv").iloc[0]  # the set's, before its trades'
        return Result(
            *(profile[column].to_numpy() for column in ("EPE", "ENE", "PFE")),
            adjustments["CVA"],
            adjustments["DVA"],
            _seconds(folder),
            _paths(folder, len(days), sampling.paths) if keeps_paths else None,
        )


def on_grid(markets, trades, index, grid, copies=3):
    """Each Bermudan's price per unit notional in its own market, and the seconds that it took.

    Days are counted 365 to a year. The time is ORE's own report for the quickest of some `copies`
    of the trade, so it leaves out reading the files and building the market, trade and model.
    """
    with tempfile.TemporaryDirectory() as name:
        folders = [Path(name, str(number)) for number in range(len(trades))]
        for folder, market, trade in zip(folders, markets, trades, strict=True):
            folder.mkdir()
            ore_inputs.write_bermudan(folder, market, trade, index, grid, copies)
        _run_in(folders)
        values = [pd.read_csv(folder / "npv.csv")["NPV"][0] for folder in folders]
        timings = [pd.read_csv(folder / "pricingstats.csv")["AverageTiming"] for folder in folders]
    return np.divide(values, [trade.notional for trade in trades]), 1e-6 * np.min(timings, axis=1)


def _run_in(folders):
    """Run ORE on each folder's inputs in turn, in one process."""
    paths = [folder / "ore.xml" for folder in folders]
    subprocess.run([python(), "-I", "-c", _SCRIPT, *paths], cwd=folders[0], check=True)
    log = [line for each in folders for line in (each / "log.txt").read_text("utf-8").splitlines()]
    # ORE logs a trade that it cannot value, and goes on without it.
    if faults := [line for line in log if line.startswith(("ALERT", "CRITICAL", "ERROR"))]:
        raise RuntimeError("\n".join(faults))


def _seconds(folder):
    """From when the trades are built until the adjustments are known, by ORE's log of progress."""
    lines = (folder / "log_progress.json").read_text("utf-8").splitlines()
    last = {each["key"]: each["@timestamp"] for each in map(json.loads, lines)}
    start, end = (last[f"XVA: {stage}"] for stage in ("Build AMC portfolio", "Aggregation"))
    return (datetime.fromisoformat(end) - datetime.fromisoformat(start)).total_seconds()


def _paths(folder, days, paths):
    """The netted values, from ORE's cube, which counts dates from today and leaves out zeros."""

    def table(name, *columns):
        rows = pd.read_csv(folder / name, comment="#", names=[*columns, "value"])
        sums = np.zeros((days + 1, paths))
        np.add.at(sums, (rows["day"], rows["path"]), rows["value"])
        return sums[1:]

    numeraires = table("paths.csv", "day", "path", "key")
    return Paths(numeraires, numeraires * table("cube.csv", "trade", "day", "path", "depth"))


def risk_neutral_weights(market, days, numeraires):
    """The likelihood ratios [day, path] that take ORE's paths to the bank account's measure.

    There each increment of z has the same variance Δζ, and the mean −∫H dζ (Girsanov's theorem).
    """
    times, speed = np.asarray(days)[:, None] / YEAR, market.speed
    loading = -np.expm1(-speed * times) / speed
    variance = market.sigma**2 * np.expm1(2 * speed * times) / (2 * speed)
    mean = -(market.sigma**2) * np.expm1(speed * times) ** 2 / (2 * speed**2)
    discounts = np.asarray(jxr.discount(our_model(market), times))
    state = np.log(numeraires * discounts) / loading - loading * variance / 2
    move, drift, spread = (np.diff(each, axis=0, prepend=0) for each in (state, mean, variance))
    return np.exp(np.cumsum(drift * (move - drift / 2) / spread, axis=0))


def our_model(market):
    curve = jxr.Curve.from_zero_rates(market.pillars, market.zero_rates)
    return jxr.HullWhite(curve=curve, speed=market.speed, sigma=market.sigma)


def our_trade(trade):
    edges = np.arange(trade.start, trade.end + 1, PERIOD) / YEAR
    swap = jxr.Swap(edges, trade.fixed_rate, payer=trade.payer)
    if not trade.exercise:
        return swap
    return jxr.Swaption(swap, jxr.Bermudan(np.array(trade.exercise) / YEAR))
