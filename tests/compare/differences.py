"""How far apart two sets of named figures are."""

from typing import NamedTuple

import numpy as np

# A figure that is zero but for rounding, as a bond's vega on its own curve is, has this size.
SMALLEST_SIZE = 1e-4


class Difference(NamedTuple):
    relative: float  # to the figure's largest entry
    absolute: float
    name: str
    remark: str


def differences(then, now):
    """Of each earlier figure, largest first; and the names of those that are new.

    One that is gone, or has another shape or other NaNs, differs infinitely.
    """
    found = [Difference(*_gap(then[name], now.get(name), name)) for name in then]
    return sorted(found, reverse=True), sorted(now.keys() - then.keys())


def _gap(before, after, name):
    if after is None or after.shape != before.shape:
        return np.inf, np.inf, name, "is gone" if after is None else f"has shape {after.shape}"
    same = (before == after) | (np.isnan(before) & np.isnan(after))
    if same.all():
        return 0.0, 0.0, name, ""
    with np.errstate(invalid="ignore"):
        gaps = np.where(same, 0, np.nan_to_num(abs(after - before), nan=np.inf, posinf=np.inf))
    size = max(np.max(abs(before), where=np.isfinite(before), initial=0), SMALLEST_SIZE)
    worst = np.unravel_index(gaps.argmax(), gaps.shape)
    remark = f"at {[*map(int, worst)]}: {before[worst]:.12g} is now {after[worst]:.12g}"
    return gaps[worst] / size, gaps[worst], name, remark
