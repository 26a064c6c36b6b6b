"""The usual curve, on which −ln P is a straight line from each pillar to the next.

With Iⱼ = Tⱼ·rⱼ at pillar j, and a and b the pillars on either side of t,

    −ln P(t) = (1 − θ)·I_a + θ·I_b,    θ = (t − T_a)/(T_b − T_a).

Before the first pillar, a is today. After the last, the last line runs on. This is the curve that
`interpolate` gives, but it sorts nothing and has its derivative written out, which makes the
programs that read it much smaller.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float, Int

from jaxrates.numerics.linalg.products import total
from jaxrates.numerics.workarounds import matmul

MOST_PILLARS = 32
"""Up to this many, comparing every pair costs less than it takes to sort and search them."""


_MOST_WEIGHTS = 512
"""Up to this many times × pillars, a derivative is a product with a matrix of their weights.

Reverse mode then needs no scatter, and a batch on the same dates shares the matrix.
"""


class _Lines(NamedTuple):
    """For each pillar, the line that ends there: −ln P = integral + forward·(t − start).

    Attributes:
        lower: the time from which it applies. It is NaN at a missing pillar, which is never used.
        previous: the pillar at its start, or −1 for today.
    """

    lower: Float[Array, " pillars"]
    previous: Int[Array, " pillars"]
    start: Float[Array, " pillars"]
    integral: Float[Array, " pillars"]
    forward: Float[Array, " pillars"]

    def ending_after(self, times: Array) -> Array:
        """The pillar whose line applies at each time."""
        lower = self.lower.reshape(-1, *[1] * jnp.ndim(times))
        pillar = np.arange(lower.size, dtype=np.int32).reshape(lower.shape)
        return jnp.where(times >= lower, pillar, 0).max(axis=0)

    def value(self, end: Array, times: Array) -> Array:
        """−ln P at each time, on the line that ends at its pillar."""
        # A masked sum would spare the gathers, but XLA stores its terms, and is six times as slow.
        start, integral, forward = (_items(row, end) for row in self[2:])
        return integral + forward * (times - start)


@jax.jit
def _lines(maturities: Array, rates: Array) -> _Lines:
    """The line that ends at each pillar, which starts at the last quoted pillar before it."""
    present, pillar = (rates == rates) & (maturities > 0), np.arange(rates.size, dtype=np.int32)
    integrals = maturities * jnp.where(present, rates, 0)
    previous = jnp.where(present & (pillar < pillar[:, None]), pillar, -1).max(axis=1)
    is_first, before = previous < 0, jnp.maximum(previous, 0)
    start = jnp.where(is_first, 0, _items(maturities, before))
    integral = jnp.where(is_first, 0, _items(integrals, before))
    forward = (integrals - integral) / jnp.where(present, maturities - start, 1)
    lower = jnp.where(present, jnp.where(is_first, -np.inf, start), np.nan)
    return _Lines(lower, previous, start, integral, forward)


@jax.custom_jvp
@jax.jit
def integral_at(maturities: Array, rates: Array, times: Array) -> Array:
    """−ln P at each of an array of times. A pillar whose rate is NaN is left out."""
    lines = _lines(maturities, rates)
    return lines.value(lines.ending_after(times), times)


def _integral_at_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    moves = [None if isinstance(each, SymbolicZero) else each for each in tangents]
    return _value_and_change(*primals, *moves)


integral_at.defjvp(_integral_at_jvp, symbolic_zeros=True)


@jax.jit
def _value_and_change(
    maturities: Array,
    rates: Array,
    times: Array,
    d_maturities: Array | None,
    d_rates: Array | None,
    d_times: Array | None,
) -> tuple[Array, Array]:
    """d(−ln P) = (1 − θ)·change_a + θ·change_b + forward·dt. None stands for no change.

    A pillar's change is how far its move lifts the line there: T·dr + (r − forward)·dT.
    """
    lines = _lines(maturities, rates)
    end = lines.ending_after(times)
    changes = [] if d_times is None else [_items(lines.forward, end) * d_times]
    if d_maturities is None and d_rates is None:
        return lines.value(end, times), changes[0]

    start = _items(lines.start, end)
    length = _items(maturities, end) - start
    theta = (times - start) / jnp.where(length > 0, length, 1)
    known = jnp.where(rates == rates, rates, 0)
    if times.size * rates.size <= _MOST_WEIGHTS:
        pillar = np.arange(rates.size, dtype=np.int32)
        is_a, is_b = pillar == _items(lines.previous, end)[..., None], pillar == end[..., None]
        shares = jnp.where(is_b, theta[..., None], jnp.where(is_a, 1 - theta[..., None], 0))
        levers = maturities, known - _items(lines.forward, end)[..., None]
        for lever, move in zip(levers, (d_rates, d_maturities), strict=True):
            if move is not None:
                changes.append(matmul(shares * lever, jnp.where(rates == rates, move, 0)))
        return lines.value(end, times), total(changes)

    # Each line's two pillars lie side by side, and are read in one gather, since reverse mode
    # makes a scatter of each.
    is_b = np.array([False, True])
    pillars = jnp.where(
        is_b, np.arange(rates.size, dtype=np.int32)[:, None], lines.previous[:, None]
    )

    def at_pillars(row: Array) -> Array:
        return jnp.where(pillars < 0, 0, _items(row, jnp.maximum(pillars, 0)))

    lifts = [] if d_rates is None else [at_pillars(maturities * d_rates)]
    if d_maturities is not None:
        lifts.append((at_pillars(known) - lines.forward[:, None]) * at_pillars(d_maturities))
    at_a, at_b = jnp.unstack(_items(total(lifts), end), axis=-1)
    return lines.value(end, times), total([*changes, at_a + theta * (at_b - at_a)])


def _items(rows: Array, indices: Array) -> Array:
    """`rows[indices]`, without the code that JAX adds for indices that are out of range."""
    return rows.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
