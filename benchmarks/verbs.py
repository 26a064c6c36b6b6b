"""Timings of `price` and `greeks` that several cases share."""

import numpy as np

import jaxrates as jxr
from benchmarks.timing import Row, medians, seconds


def first_and_single(verb, model, instrument, **options):
    first = seconds(lambda: verb(model, instrument, **options))
    one = model[0], instrument[0]
    return first, medians(lambda: verb(*one, **options), rounds=40)[0]


def greeks_row(case, model, instrument, bumped, rounds, work, target=3):
    """`bumped` maps a step in sigma to the moved model, as an independent check of vega."""
    first, single = first_and_single(jxr.greeks, model, instrument, order=1)
    ours, price = medians(
        lambda: jxr.greeks(model, instrument, order=1),
        lambda: jxr.price(model, instrument),
        rounds=rounds,
    )
    step = 1e-7
    vega = (jxr.price(bumped(step), instrument) - jxr.price(bumped(-step), instrument)) / (2 * step)
    error = np.abs(jxr.greeks(model, instrument, order=1).vega - vega).max()
    assert error < 1e-6, error
    count, agreement = len(model), f"vega within {error:.0e} of a bump"
    ours, price = ours / count, price / count
    return Row(case, ours, "one price", price, target, first, single, agreement, True, work=work)
