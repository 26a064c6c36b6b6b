"""Bermudan payers on FinancePy's Hull-White tree. A script, for FinancePy's own interpreter.

The first line of input gives the trades as JSON. It and every later line are answered by a line
with their prices, worked out afresh.
"""

import contextlib
import io
import json
import sys

import numpy as np


def main():
    with contextlib.redirect_stdout(io.StringIO()):  # it prints a banner
        from financepy.models.hw_tree import HWTree
        from financepy.utils.global_types import ExerciseTypes

    job = json.loads(input())
    times, pillars, discounts = (
        np.array(job[name], float) for name in ("times", "pillars", "discounts")
    )
    trades = [
        (HWTree(sigma, speed, job["steps"]), strike * np.diff(times, prepend=times[0]))
        for speed, sigma, strike in job["trades"]
    ]

    def price(tree, coupons):
        tree.build_tree(times[-1], pillars, discounts)
        terms = times[0], times[-1], 1.0, 1.0, times, coupons  # struck at par, on a face of 1
        payer, _ = tree.bermudan_swaption(*terms, ExerciseTypes.BERMUDAN)
        return payer

    while True:
        print(json.dumps([price(*trade) for trade in trades]), flush=True)
        if not sys.stdin.readline():
            return


if __name__ == "__main__":
    main()
