"""Par yields from discount factors, and the bootstrap that goes the other way."""

import bisect
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrates.curves.dates import INSTANT, MAX_DATES, concrete_time, count_back
from jaxrates.curves.interpolation import Interpolation, interpolate
from jaxrates.numerics.batching import batched
from jaxrates.numerics.inputs import ArrayLike, Requirement, is_traced
from jaxrates.numerics.linear import matmul
from jaxrates.numerics.special import epsilon
from jaxrates.numerics.value import Row, Value, numbers

MAX_PILLARS = 1000
_MAX_STEPS = 60


class ParBonds(Value):
    """A set of par bonds. Their coupon dates mostly coincide, so each is discounted only once."""

    dates: Row = numbers(rank=1, derived=True)
    # For each bond and date: the length of the period that ends there, and 1 at its maturity.
    accruals: Row = numbers(rank=2, padding="zero", derived=True)
    redemptions: Row = numbers(rank=2, padding="zero", derived=True)

    @classmethod
    def maturing_at(cls, owner: str, maturities: ArrayLike, frequency: ArrayLike) -> Self:
        """The bonds on the last axis of `maturities`. A short first period pays its share."""
        ends = np.atleast_1d(concrete_time(f"Each maturity of {owner}", maturities))
        periods = count_back(owner, 0.0, np.maximum(ends, INSTANT), frequency)
        paid, final = periods.edges[..., 1:], periods.final
        lengths = np.diff(paid, prepend=0)

        # Number the distinct dates of each batch member.
        flat = paid.reshape(*paid.shape[:-2], -1)
        order = np.argsort(flat, axis=-1)
        fresh = np.diff(np.take_along_axis(flat, order, -1), prepend=-1) > 1e-13
        column = np.take_along_axis(np.cumsum(fresh, -1) - 1, np.argsort(order, -1), -1)
        shape = (*paid.shape[:-1], int(column.max(initial=0)) + 1)
        if np.prod(shape, dtype=float) > MAX_DATES:
            raise ValueError(
                f"{owner} has {shape[-2]} maturities on {shape[-1]} coupon dates in a batch of "
                f"{shape[:-2]}, which is more than {MAX_DATES} entries. Use fewer maturities."
            )
        dates = np.ones(shape[:-2] + shape[-1:])
        np.put_along_axis(dates, column, flat, -1)
        accruals, redemptions = np.zeros(shape), np.zeros(shape)
        cells = (*np.indices(paid.shape, sparse=True)[:-1], column.reshape(paid.shape))
        np.add.at(accruals, cells, lengths)
        np.add.at(redemptions, cells, final)
        return cls(dates, accruals, redemptions)

    def yields(self, log_discounts: Array) -> Array:
        """Each bond's par yield, given ln P at `dates`."""
        annuities = matmul(jnp.exp(log_discounts), self.accruals.T)
        annuities = jnp.where(annuities == 0, 1, annuities)  # a bond that is only padding
        return -jnp.expm1(matmul(log_discounts, self.redemptions.T)) / annuities


class _Pillars(Value):
    maturities: Row = numbers(rank=1)
    yields: Row = numbers(rank=1, missing=True)


def yields_at_pillars(
    rates: Array, missing: Array, maturities: Array, bonds: ParBonds, interpolation: Interpolation
) -> Array:
    """Par yields from zero rates. A missing pillar maps to itself, so the map can be inverted."""
    integral = interpolate(maturities, jnp.where(missing, jnp.nan, rates), interpolation)
    return jnp.where(missing | (maturities == 0), rates, bonds.yields(-integral(bonds.dates)))


def bootstrap(
    maturities: Array, yields: Array, frequency: ArrayLike, interpolation: Interpolation
) -> Array:
    """The zero rates that reprice the par yields. Concrete yields that none do are refused."""
    if not 0 < (count := maturities.shape[-1]) <= MAX_PILLARS:
        raise ValueError(f"A bootstrap takes 1 to {MAX_PILLARS} pillars, but has {count}.")
    bonds = ParBonds.maturing_at("Curve", maturities, frequency)
    rates = _solve(_Pillars(maturities, yields), bonds, interpolation=interpolation)
    if is_traced(rates) or not np.isinf(rates).any():
        return rates

    def failures(last: int) -> np.ndarray:
        shorter = _Pillars(maturities, np.where(np.arange(count) <= last, yields, np.nan))
        return np.isinf(_solve(shorter, bonds, interpolation=interpolation))

    # Blame the first pillar that cannot be added to those before it.
    culprit = bisect.bisect(range(count - 1), False, key=lambda last: bool(failures(last).any()))
    message = (
        "No curve reprices the par yield {} of maturity {}. "
        "Check that the yields are decimals, and that none is mistyped"
    )
    blamed = failures(culprit) & (np.arange(count) == culprit)
    raise ValueError(Requirement(~blamed, message, (yields, maturities)).complaint())


@batched
def _solve(pillars: _Pillars, bonds: ParBonds, *, interpolation: Interpolation) -> Array:
    """All pillars at once, because a spline's earlier pieces depend on later pillars."""
    missing = jnp.isnan(pillars.yields)
    yields = jnp.where(missing, 0, pillars.yields)

    def errors(rates: Array) -> Array:
        return yields_at_pillars(rates, missing, pillars.maturities, bonds, interpolation) - yields

    def tangent_solve(linear: Callable[[Array], Array], tangent: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(tangent), tangent)

    rates, left = lax.custom_root(errors, yields, _damped_newton, tangent_solve, has_aux=True)
    repriced = jnp.all(jnp.abs(left) <= max(1e-12, 32 * epsilon(rates)))
    # Infinity marks a failed curve as invalid, where NaN would pass for a missing quote.
    return jnp.where(missing, jnp.nan, jnp.where(repriced, rates, jnp.inf))


def _damped_newton(errors: Callable[[Array], Array], guess: Array) -> tuple[Array, Array]:
    """Newton's method, halving a step until it helps. Returns the root and the errors left."""
    linearised = jax.jacfwd(lambda rates: (errors(rates),) * 2, has_aux=True)
    size = functools.partial(jnp.linalg.norm, ord=jnp.inf)

    def advance(state: Any) -> Any:
        rates, left, step, count = state
        jacobian, trial = linearised(rates + step)
        better = size(trial) < size(left)
        return (
            jnp.where(better, rates + step, rates),
            jnp.where(better, trial, left),
            jnp.where(better, -jnp.linalg.solve(jacobian, trial), step / 2),
            count + 1,
        )

    def unfinished(state: Any) -> Array:
        _, left, step, count = state
        moving = jnp.minimum(size(left), size(step)) > epsilon(left) / 4
        return (count == 0) | (moving & (count < _MAX_STEPS))

    start = (guess, jnp.full_like(guess, jnp.inf), jnp.zeros_like(guess), jnp.asarray(0))
    return lax.while_loop(unfinished, advance, start)[:2]
