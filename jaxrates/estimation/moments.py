"""The generalised method of moments (GMM) for the short rate, and its tests of nested models.

For dr = (α + βr) dt + σ·r^γ dW, a move over Δ years has the residual ε = r′ − r − (α + βr)·Δ, and

    ε,      ε·r,      ε²/Δ − σ²r^(2γ),      (ε²/Δ − σ²r^(2γ))·r

have a mean of zero under the Euler scheme (K. Chan, A. Karolyi, F. Longstaff and A. Sanders, "An
empirical comparison of alternative models of the short-term interest rate", Journal of Finance 47,
1992). With g their sums over the moves and S the covariance of g, GMM minimises gᵀS⁻¹g.

With all four parameters free, g = 0 can be solved. S is estimated there, once for every model. A
model that fixes k of the parameters then has a minimum that is χ² with k degrees of freedom.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrates.core.display import Readable
from jaxrates.estimation.history import Moves
from jaxrates.models.base import AbstractModel
from jaxrates.models.dynamics import Dynamics
from jaxrates.numerics.solvers.box import Box
from jaxrates.numerics.solvers.likelihood import minimise
from jaxrates.numerics.solvers.roots import find_root
from jaxrates.numerics.workarounds import matmul

NESTED: dict[str, dict[str, float]] = {
    "Merton": {"beta": 0, "gamma": 0},
    "Vasicek": {"gamma": 0},
    "CIR": {"gamma": 0.5},
    "Dothan": {"alpha": 0, "beta": 0, "gamma": 1},
    "GBM": {"alpha": 0, "gamma": 1},
    "Brennan-Schwartz": {"gamma": 1},
    "CIR-VR": {"alpha": 0, "beta": 0, "gamma": 1.5},
    "CEV": {"alpha": 0},
}
"""The parameters that each of the paper's nested models fixes, and their values."""

_GAMMA_LIMIT = 10.0
"""The search for the unrestricted γ stays within ± this, far beyond any plausible value."""


class NestedTest(Readable):
    """A χ² test of one model against CKLS.

    Attributes:
        statistic: χ²-distributed in a long history, if the model is true.
        degrees_of_freedom: how many of CKLS's parameters the model restricts.
        p_value: the chance of so large a statistic if the model is true. A small one rejects it.
    """

    statistic: Array
    degrees_of_freedom: Array
    p_value: Array


def _moments(moves: Moves, drift: Array, variance: Array) -> Float[Array, "4 moves"]:
    """ε and ε²/Δ − variance for each move, alone and then times the rate.

    The rate is centred, and the moments are scaled up. Neither changes an estimate or a test, but
    they keep the covariance well conditioned, and within the range of float32.
    """
    residual = moves.change - drift * moves.length
    errors = jnp.stack([residual, residual**2 / moves.length - variance])
    centred = moves.start - moves.mean(moves.start)
    return jnp.where(moves.used, 1e3 * jnp.vstack([errors, 1e2 * centred * errors]), 0)


def _power_law_moments(unknowns: Array, moves: Moves) -> Array:
    """The moments of each move at the unknowns (α, β, ln σ, γ)."""
    alpha, beta, log_sigma, gamma = unknowns
    variance = jnp.exp(2 * (log_sigma + gamma * jnp.log(moves.start)))
    return _moments(moves, alpha + beta * moves.start, variance)


def _log_sigma(moves: Moves, squares: Array, gamma: Array) -> Array:
    """The ln σ at which Σ σ²r^(2γ) equals the sum of the `squares`, which are per year."""
    return jnp.log(moves.total(squares) / moves.total(moves.start ** (2 * gamma))) / 2


def unrestricted(moves: Moves) -> Array:
    """The (α, β, ln σ, γ) at which all four moments sum to zero.

    The first two moments are a regression's normal equations for α and β. The ratio of the other
    two leaves one equation in γ, and the third then gives σ.
    """
    rates, lengths = moves.start, moves.length
    centre = moves.total(rates * lengths) / moves.total(lengths)
    covariation = moves.total((rates - centre) * moves.change)
    beta = covariation / moves.total((rates - centre) ** 2 * lengths)
    alpha = moves.total(moves.change) / moves.total(lengths) - beta * centre
    squares = (moves.change - (alpha + beta * rates) * lengths) ** 2 / lengths

    def excess(gamma: Array) -> Array:
        """ln of the mean rate weighted by the model's variance, over that by the observed one."""
        powers = (rates / centre) ** (2 * gamma)
        means = [moves.total(rates * each) / moves.total(each) for each in (powers, squares)]
        return jnp.log(means[0] / means[1])

    gamma, _ = find_root(excess, jnp.ones_like(beta), -_GAMMA_LIMIT, _GAMMA_LIMIT, plain_steps=0)
    return jnp.stack([alpha, beta, _log_sigma(moves, squares, gamma), gamma])


def whitening_matrix(moves: Moves) -> Float[Array, "4 4"]:
    """The W with W·S·Wᵀ = I at the unrestricted estimate, so that gᵀS⁻¹g = |W·g|².

    No moment can be forecast from the past, so their covariance S needs no lags.
    """
    moments = _power_law_moments(unrestricted(moves), moves)
    scale = jnp.linalg.norm(moments, axis=-1)
    moments /= scale[:, None]
    return jnp.linalg.inv(jnp.linalg.cholesky(matmul(moments, moments.T))) / scale


def standardised(model: AbstractModel, moves: Moves, whitening: Array) -> Float[Array, "4"]:
    """W·g: a model's summed moments, which are independent and standard if the model is true."""
    drift, diffusion = Dynamics(model).drift_and_diffusion(moves.t, moves.start)
    return matmul(whitening, _moments(moves, drift, diffusion**2).sum(axis=-1))


def nested_tests(moves: Moves, whitening: Float[Array, "4 4"]) -> dict[str, NestedTest]:
    """The χ² test of each nested model, from its least criterion (Newey and West 1987)."""
    unrestricted_fit = unrestricted(moves)
    dtype, names = unrestricted_fit.dtype, ("alpha", "beta", "log_sigma", "gamma")
    # A row for each model, with NaN for each parameter that it leaves free.
    restrictions = np.array(
        [[each.get(n, np.nan) for n in names] for each in NESTED.values()], dtype
    )

    def loss(unknowns: Array, given: tuple[Moves, Array]) -> Array:
        moves, whitening = given
        return matmul(whitening, _power_law_moments(unknowns, moves).sum(axis=-1)) ** 2 / 2

    def statistic(fixed: Array) -> Array:
        box = Box(*(jnp.where(jnp.isnan(fixed), far, fixed) for far in (-jnp.inf, jnp.inf)))
        start = box.clip(unrestricted_fit)
        # σ's size depends heavily on γ, so it starts afresh at this model's γ.
        start = start.at[2].set(_log_sigma(moves, moves.change**2 / moves.length, start[3]))
        best = minimise(loss, (moves, whitening), start, box)
        return jnp.where(best.converged, 2 * loss(best.unknowns, (moves, whitening)).sum(), jnp.nan)

    statistics = jax.lax.map(statistic, restrictions)
    degrees = np.isfinite(restrictions).sum(1).astype(dtype)
    p_values = jax.scipy.special.gammaincc(degrees / 2, statistics / 2)  # the χ² upper tail
    columns = statistics, jnp.asarray(degrees), p_values
    return {name: NestedTest(*(each[i] for each in columns)) for i, name in enumerate(NESTED)}
