"""The zero rates at which a set of contracts have their quoted rates."""

import abc
import bisect
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrates.core.batching import batched_formula
from jaxrates.core.inputs import Requirement, is_traced
from jaxrates.core.value import Row, Value, numbers
from jaxrates.curves.base import LogDiscount
from jaxrates.curves.interpolation import Interpolation, integral_at
from jaxrates.numerics.special import epsilon

MAX_PILLARS = 1000
_MAX_STEPS = 60


class AbstractParContracts(Value):
    """One contract for each pillar, quoted by the rate at which it is fair."""

    noun: ClassVar[str]

    @abc.abstractmethod
    def par_rates(self, log_discount: LogDiscount) -> Array: ...


class _Pillars(Value):
    maturities: Row = numbers(rank=1)
    quotes: Row = numbers(rank=1, missing=True)


def check_pillars(maturities: Array) -> None:
    if not 0 < (count := maturities.shape[-1]) <= MAX_PILLARS:
        raise ValueError(f"A bootstrap takes 1 to {MAX_PILLARS} pillars, but has {count}.")


def quotes_at_pillars(
    rates: Array,
    missing: Array,
    maturities: Array,
    contracts: AbstractParContracts,
    interpolation: Interpolation,
) -> Array:
    """Par rates from zero rates. A missing pillar maps to itself, so the map can be inverted."""
    known = jnp.where(missing, jnp.nan, rates)
    quotes = contracts.par_rates(lambda t: -integral_at(maturities, known, interpolation, t))
    return jnp.where(missing | (maturities == 0), rates, quotes)


def bootstrap(
    maturities: Array, quotes: Array, contracts: AbstractParContracts, interpolation: Interpolation
) -> Array:
    """The zero rates that reprice the quotes. Concrete quotes that none do are refused."""
    rates = _solve(_Pillars(maturities, quotes), contracts, interpolation=interpolation)
    if is_traced(rates) or not np.isinf(rates).any():
        return rates
    count = maturities.shape[-1]

    def failures(last: int) -> np.ndarray:
        shorter = _Pillars(maturities, np.where(np.arange(count) <= last, quotes, np.nan))
        return np.isinf(_solve(shorter, contracts, interpolation=interpolation))

    # Blame the first pillar that cannot be added to those before it.
    culprit = bisect.bisect(range(count - 1), False, key=lambda last: bool(failures(last).any()))
    message = (
        f"No curve reprices the {contracts.noun} {{}} of maturity {{}}. "
        f"Check that the {contracts.noun.split()[-1]}s are decimals, and that none is mistyped"
    )
    blamed = failures(culprit) & (np.arange(count) == culprit)
    raise ValueError(Requirement(~blamed, message, (quotes, maturities)).complaint())


@batched_formula
def _solve(
    pillars: _Pillars, contracts: AbstractParContracts, *, interpolation: Interpolation
) -> Array:
    """All pillars at once, because a spline's earlier pieces depend on later pillars."""
    missing = jnp.isnan(pillars.quotes)
    quotes = jnp.where(missing, 0, pillars.quotes)

    def errors(rates: Array) -> Array:
        implied = quotes_at_pillars(rates, missing, pillars.maturities, contracts, interpolation)
        return implied - quotes

    def tangent_solve(linear: Callable[[Array], Array], tangent: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(tangent), tangent)

    rates, left = lax.custom_root(errors, quotes, _damped_newton, tangent_solve, has_aux=True)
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
