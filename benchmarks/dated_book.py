"""A seeded book of dated trades.

Run as a program, it times a book of a given size and prints that with its peak memory.
"""

import json
import resource
import sys
from pathlib import Path

import jax
import numpy as np

import jaxrates as jxr
from benchmarks.market import PILLARS, ZERO_RATES
from benchmarks.timing import seconds

TODAY, SPEED, SIGMA, FIXING = np.datetime64("2024-05-15"), 0.05, 0.01, 0.045
DAY = np.timedelta64(1, "D")
SHARES = {"bond": 8, "swap": 6, "cap": 2, "european": 2, "bermudan": 1, "callable": 1}
_AT_ONCE = 20_000


def our_model():
    curve = jxr.Curve.from_zero_rates(PILLARS, ZERO_RATES)
    return jxr.HullWhite(curve=curve, speed=SPEED, sigma=SIGMA)


def terms(count):
    """Blocks of a kind, starts, ends and rates. Bonds and swaps are seasoned."""
    rng = np.random.default_rng(0)
    for kind, share in SHARES.items():
        total = count * share // sum(SHARES.values())
        for first in range(0, total, _AT_ONCE):
            size, is_seasoned = min(_AT_ONCE, total - first), kind in ("bond", "swap", "callable")
            start = TODAY + DAY * rng.integers(*((-700, 0) if is_seasoned else (30, 730)), size)
            years = rng.integers(5 if kind == "callable" else 3, 31 if kind == "bond" else 11, size)
            years = rng.integers(3, 21, size) if kind == "swap" else years
            month = start.astype("datetime64[M]")
            day = np.minimum(start - month, 27 * DAY)
            yield (
                kind,
                month + day,
                (month + years.astype("m8[Y]")) + day,
                rng.uniform(0.035, 0.05, size),
            )


def our_trades(kind, start, end, rate):
    def leg(frequency, day_count):
        return jxr.Leg(start, end, frequency=frequency, day_count=day_count, calendar="TARGET")

    if kind == "bond":
        return jxr.DatedBond(leg(2, "30/360"), rate).resolve(TODAY)
    if kind == "callable":
        bond = jxr.DatedBond(leg(1, "30/360"), rate)
        return jxr.DatedCallableBond(bond, bond.coupon_dates(TODAY + 365 * DAY)).resolve(TODAY)
    if kind == "cap":
        return jxr.DatedCap(leg(2, "ACT/360"), rate, fixing_days=0).resolve(TODAY)
    swap = jxr.DatedSwap(leg(1, "30/360"), leg(2, "ACT/360"), rate, fixing_days=0)
    trade = swap if kind == "swap" else jxr.DatedSwaption(swap, kind, notice_days=0)
    return trade.resolve(TODAY, fixings=dict.fromkeys(TODAY - DAY * np.arange(1, 200), FIXING))


def our_book(count):
    return jxr.Book(our_trades(*block) for block in terms(count))


def peak_memory():
    if sys.platform == "linux":  # where getrusage starts from the parent's peak
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _measure(counts):
    model, found = our_model(), []
    for count in counts:
        built = []
        building = seconds(lambda built=built, count=count: built.append(our_book(count)))

        def run(book=built[0]):
            risk = jxr.book_risk(model, book, order=1)
            assert not risk.failed
            return risk

        first = seconds(run)
        found.append([building, first, min(seconds(run) for _ in range(2))])
    return [*found, peak_memory()]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(_measure(map(int, sys.argv[1:]))))
