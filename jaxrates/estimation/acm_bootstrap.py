"""The sampling error of the ACM term premium, by a residual bootstrap of the factors' VAR.

A resample starts from the first date's factors, and draws its innovations from the fitted ones:

    X*(t+1) = Φ·X*(t) + v(a random date),        y*(t) = y(t) + L·(X*(t) − X(t))

L holds the yields' slopes in the factors, so the part of each curve that the factors leave out
stays on its date, with all its persistence. The factors remain the same portfolios of yields.

Each resample goes through the three regressions, and its model is applied to the *observed* curves.
The error is the root mean square of that premium less the estimate. It thus includes the bias of Φ,
which makes for better coverage than the resamples' percentiles have. The premium is linear in the
factors, so the second moments of its loadings give the error on every date.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxrates.core.blocks import in_turn
from jaxrates.core.memory import chunk_for_device
from jaxrates.estimation.acm_regressions import (
    MONTHS_A_YEAR,
    Regressions,
    bond_terms,
    rate_and_returns,
    three_steps,
)
from jaxrates.numerics.linalg.small_matrices import applied, outer
from jaxrates.numerics.workarounds import matmul

_DATES_AT_ONCE = 40_000
"""Dates × resamples in one block. Tuned: it trades vectorisation against a processor's cache."""


def drawn_dates(key: Array, resample: Int[Array, ""], count: int) -> Int[Array, " count"]:
    """Which of `count` innovations the resample of this number takes, in order."""
    return jax.random.randint(jax.random.fold_in(key, resample), (count,), 0, count, jnp.int32)


def premium_error(
    key: Array,
    resamples: int,
    yields: Float[Array, "dates maturities"],
    state: Float[Array, "dates factors"],
    slopes: Float[Array, "maturities factors"],
    bonds: Int[np.ndarray, " bonds"],
    fit: Regressions,
) -> Float[Array, "dates maturities"]:
    """The root-mean-square error of the premium. `slopes` are L, and `fit` is the estimate."""
    dates, longest = yields.shape
    short_rate, returns = rate_and_returns(yields, bonds)
    bought, sold = bond_terms(slopes.T, bonds)

    def next_month(factors: Array, innovation: Array) -> tuple[Array, Array]:
        factors = applied(fit.transition, factors) + innovation
        return factors, factors

    def loadings_error(resample: Array) -> Float[Array, "maturities 1+factors"]:
        drawn = fit.innovations[drawn_dates(key, resample, dates - 1)]
        path = jnp.concatenate([state[:1], lax.scan(next_month, state[0], drawn)[1]])
        move = path - state
        again = three_steps(
            path,
            short_rate + applied(move, slopes[0]) / MONTHS_A_YEAR,
            returns + matmul(move[:-1], bought) - matmul(move[1:], sold),
            longest,
        )
        return (again.fitted - again.expected) - (fit.fitted - fit.expected)

    def second_moments(block: np.ndarray) -> Float[Array, "maturities 1+factors 1+factors"]:
        errors = jax.vmap(loadings_error)(jnp.asarray(block))
        errors = jnp.where((block < resamples)[:, None, None], errors, 0)
        return matmul(errors.transpose(1, 2, 0), errors.transpose(1, 0, 2))

    blocks = -(-resamples // chunk_for_device(max(_DATES_AT_ONCE // dates, 1)))
    moments = in_turn(second_moments, resamples, -(-resamples // blocks), jnp).sum(axis=0)
    regressors = jnp.pad(state, [(0, 0), (1, 0)], constant_values=1)
    products = outer(regressors, regressors).reshape(dates, -1)
    squares = matmul(products, moments.reshape(longest, -1).T) / resamples
    is_exact = squares <= 0  # as at one month, where there is no premium
    return jnp.where(is_exact, 0, jnp.sqrt(jnp.where(is_exact, 1, squares)))
