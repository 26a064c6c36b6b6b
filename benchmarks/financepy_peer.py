"""The jobs that FinancePy does. A script, for FinancePy's own interpreter.

The first line of input names a job and its arguments, as JSON. It and every later line are answered
by a line with the results, worked out afresh.
"""

import contextlib
import io
import json
import sys

import numpy as np

with contextlib.redirect_stdout(io.StringIO()):  # it prints a banner
    from financepy.models.hw_tree import HWTree
    from financepy.models.process_simulator import get_vasicek_paths
    from financepy.models.vasicek_mc import zero_price_mc
    from financepy.utils.global_types import ExerciseTypes

_PLAIN_SAMPLING = 1


def bermudans(trades, times, pillars, discounts, steps):
    times, pillars, discounts = (np.array(row, float) for row in (times, pillars, discounts))
    trades = [
        (HWTree(sigma, speed, steps), strike * np.diff(times, prepend=times[0]))
        for speed, sigma, strike in trades
    ]

    def price(tree, coupons):
        tree.build_tree(times[-1], pillars, discounts)
        terms = times[0], times[-1], 1.0, 1.0, times, coupons  # struck at par, on a face of 1
        payer, _ = tree.bermudan_swaption(*terms, ExerciseTypes.BERMUDAN)
        return payer

    return lambda: [price(*trade) for trade in trades]


def _monthly(vasicek, years, paths, seed=1):
    return get_vasicek_paths(paths, 12, float(years), *vasicek, _PLAIN_SAMPLING, seed)


def last_rate(vasicek, years, paths):
    return lambda: _monthly(vasicek, years, paths)[:, -1].mean()


def zero_bond(vasicek, years, paths):
    return lambda: zero_price_mc(*vasicek, float(years), 1 / 12, paths, 1)


def average_rate_cap(vasicek, years, strike, blocks, size):
    def block(seed):
        rates = _monthly(vasicek, years, size, seed)
        averages = (rates[:, 1::3] + rates[:, 2::3] + rates[:, 3::3]) / 3
        areas = np.cumsum(averages / 4, axis=1) + (rates[:, :1] - rates[:, 3::3]) / 24
        return np.sum(np.maximum(averages - strike, 0) * np.exp(-areas)) / 4 / size

    return lambda: np.mean([block(seed) for seed in range(blocks)])


if __name__ == "__main__":
    name, arguments = json.loads(input())
    job = globals()[name](**arguments)
    while True:
        print(json.dumps(job()), flush=True)
        if not sys.stdin.readline():
            break
