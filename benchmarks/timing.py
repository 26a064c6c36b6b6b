"""Timing, and the table that reports it."""

import re
import statistics
import time
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np


def seconds(function):
    """One call's wall time, with its results on the host."""
    start = time.perf_counter()
    jax.tree.map(np.asarray, function())
    return time.perf_counter() - start


def medians(*functions, rounds, burst=5):
    """Warm timings. The functions take turns, so that a busy moment slows them all alike.

    A turn is a burst of calls. Its first is not counted, since the others have cooled the caches.
    """
    samples = [[] for _ in functions]
    for _ in range(rounds):
        for function, times in zip(functions, samples, strict=True):
            times += [seconds(function) for _ in range(burst + 1)][1:]
    return [statistics.median(times) for times in samples]


def duration(value):
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if value >= size:
            return f"{value / size:.3g} {unit}"
    return f"{value / 1e-9:.3g} ns"


@dataclass
class Row:
    """Times are for one member of the batch."""

    case: str
    ours: float
    peer_name: str
    peer: float
    target: float
    first_call: float
    single: float
    agreement: str
    is_cost: bool = False  # whether the figure is our time in units of the peer's
    units: str = "prices"
    work: Any = None  # what its algorithm cannot do without

    @property
    def ratio(self):
        return self.ours / self.peer if self.is_cost else self.peer / self.ours

    @property
    def met(self):
        return self.ratio <= self.target if self.is_cost else self.ratio >= self.target

    def cells(self):
        ratio = f"{self.ratio:.1f}" if self.ratio < 10 else f"{self.ratio:,.0f}"
        target = f"≤ {self.target}" if self.is_cost else f"≥ {self.target:,}×"
        return [
            self.case,
            duration(self.ours),
            f"{self.peer_name}, {duration(self.peer)}",
            f"**{ratio} {self.units}**" if self.is_cost else f"**{ratio}×**",
            target if self.met else f"{target} (missed)",
            "–" if self.work is None else self.work.distance(self.ours),
            f"{self.first_call:.1f} s",
            duration(self.single),
            self.agreement,
        ]


HEADER = [
    "Case",
    "Each",
    "Peer",
    "Ratio",
    "Target",
    "Over the limit",
    "First call",
    "One alone",
    "Agreement",
]


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def markdown(rows):
    return table(HEADER, [row.cells() for row in rows])


def merged(report, groups):
    """A report whose table has these groups of rows in place of their old ones, or else at its end.

    A group is one benchmark's rows. An old row is known by its case, whatever sizes that names.
    """

    def name(line):
        return re.sub(r"\d[\d,.]*", "#", line.split(" | ")[0])

    old, _, notes = report.partition("\n\n")
    lines = old.splitlines()
    for rows in filter(None, groups):
        new, names = markdown(rows).splitlines()[2:], [name(line) for line in lines]
        start = end = names.index(name(new[0])) if name(new[0]) in names else len(lines)
        while end < len(lines) and names[end] in map(name, new):
            end += 1
        lines[start:end] = new
    return "\n".join([*lines, "", notes])
