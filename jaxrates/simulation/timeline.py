"""Steps that lead through a list of dates."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

_FEWEST = 60


def not_before(start: Array, dates: Array) -> Array:
    """A date on the start moves with it, which matters for theta."""
    return jnp.where(dates <= start, start, dates)


class Timeline(NamedTuple):
    """The steps' two ends, and the step that ends on each date (None if every step does)."""

    starts: Array
    ends: Array
    marks: Array | None

    @classmethod
    def through(cls, start: Array, dates: Array, steps: int, enough: float = 0.0) -> "Timeline":
        """Each gap before an ascending date has one step, and a share of the rest by its length.

        If steps of some length are short `enough`, the surplus ones are left empty.
        """
        dates, count = not_before(start, dates), len(dates)
        before = jnp.concatenate([start[None], dates[:-1]])
        if steps == count:
            return cls(before, dates, None)
        elapsed = lax.stop_gradient(dates - start)
        share = jnp.where(elapsed[-1] > 0, elapsed / elapsed[-1], 1)
        # The offset keeps round dates clear of ties, which two precisions would break differently.
        marks = jnp.arange(count) + jnp.floor(share * (steps - count) + 0.487).astype(int)
        step = jnp.arange(steps)
        gap = jnp.searchsorted(marks, step)
        parts = jnp.diff(marks, prepend=-1).astype(dates.dtype)
        if enough:
            longest = jnp.minimum(enough, elapsed[-1] / _FEWEST)
            needed = jnp.ceil(
                jnp.diff(elapsed, prepend=0) / jnp.where(longest > 0, longest, 1) - 0.1
            )
            parts = jnp.clip(needed, 1, parts)
        left = jnp.minimum((marks[gap] - step).astype(dates.dtype) / parts[gap], 1)
        ends = jnp.where(left == 1, before[gap], dates[gap] - left * (dates - before)[gap])
        return cls(jnp.concatenate([start[None], ends[:-1]]), ends, marks)

    def meeting(self, kinks: Array) -> "Timeline":
        """With the end of a step moved onto each kink, unless that step ends on a date."""
        if self.marks is None or not kinks.size:
            return self
        ends, kinks = self.ends, kinks.astype(self.ends.dtype)
        free = jnp.ones(len(ends), bool).at[self.marks].set(False)
        step = jnp.minimum(jnp.searchsorted(ends, kinks), len(ends) - 1)
        share = (kinks - self.starts[step]) / (ends - self.starts)[step]
        may_start, may_end = free[step - 1], free[step]  # the last is never free
        moves_end = may_end & ~(may_start & (share < 0.487))
        moves = (may_start | may_end) & (may_start | (share > 0.01)) & (may_end | (share < 0.99))
        index = jnp.where(moves, step - 1 + moves_end, len(ends))
        # Of several kinks beside one end, the last has it.
        owner = jnp.full(len(ends), -1).at[index].max(jnp.arange(kinks.size), mode="drop")
        ends = jnp.where(owner < 0, ends, kinks[owner])
        return self._replace(starts=self.starts.at[1:].set(ends[:-1]), ends=ends)

    def at_dates(self, rows: Array) -> Array:
        return rows if self.marks is None else rows.at[self.marks].get(mode="clip")
