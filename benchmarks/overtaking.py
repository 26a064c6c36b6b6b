"""How many trades a new process must value before it is ahead of QuantLib.

Ours pays for its imports and its compilation first, and QuantLib for nothing but each trade:

    n = time to the first batch's answer / (QuantLib's time for each − our warm time for each).
"""

import json
import math
import subprocess
import sys
import time

import jax
import numpy as np

import jaxrates as jxr
from benchmarks import exercise, market
from benchmarks.timing import duration, medians, seconds, table

HEADER = ["Job", "First answer", "Then each", "QuantLib, each", "Ahead from"]
_QUANTLIB_SAMPLE = 200


def _europeans(count):
    model, bermudans = exercise.our_trades(count)
    return model, jxr.Swaption(bermudans.swap, jxr.European(exercise.START))


def _quantlib_europeans():
    ql, curve, swaptions = market.ql, market.quantlib_curve(), []
    index = market.quantlib_index(curve)
    for speed, sigma, strike in exercise.draw(_QUANTLIB_SAMPLE):
        swaption = market.quantlib_payer_swaption(index, exercise.START, exercise.END, strike)
        swaption.setPricingEngine(ql.JamshidianSwaptionEngine(ql.HullWhite(curve, speed, sigma)))
        swaptions.append(swaption)
    return medians(lambda: [each.recalculate() for each in swaptions], rounds=3)[0] / len(swaptions)


def _quantlib_bermudans():
    engines = exercise.quantlib_differences, exercise.quantlib_gaussian
    times = medians(*map(exercise.quantlib_pricer, engines), rounds=1, burst=1)
    return min(times) / exercise.SAMPLE


def _key_rates(model, trades):
    return jxr.greeks(model, trades, order=1).key_rates


JOBS = {
    "European swaptions": (jxr.price, _europeans, 10_000),
    "Bermudans": (jxr.price, exercise.our_trades, 1000),
    "Bermudans with 9 key rates": (_key_rates, exercise.our_trades, 1000),
}


def ours(name):
    """In this process, which is new: when it had its first answer, and the warm time for each."""
    jax.config.update("jax_enable_x64", True)
    function, trades, count = JOBS[name]
    arguments = trades(count)
    np.asarray(function(*arguments))
    answered = time.time()
    return answered, min(seconds(lambda: function(*arguments)) for _ in range(5)) / count


def report(scale):
    bermudan = _quantlib_bermudans()
    # For key rates, QuantLib prices each trade once more for each pillar.
    peers = _quantlib_europeans(), bermudan, bermudan * (1 + len(market.PILLARS))
    rows = []
    for name, peer in list(zip(JOBS, peers, strict=True))[: None if scale >= 1 else 1]:
        command, start = [sys.executable, "-m", "benchmarks.overtaking", name], time.time()
        answered, each = json.loads(subprocess.check_output(command))
        count = math.ceil((answered - start) / (peer - each))
        rows.append([name, *map(duration, (answered - start, each, peer)), f"**{count:,}** trades"])
    return table(HEADER, rows)


if __name__ == "__main__":
    print(json.dumps(ours(sys.argv[1])))
