"""European options in closed form, by whichever method the model's capabilities allow.

A bond option, a swaption and a caplet are each the option to take cash flows cⱼ at an expiry T,
with the strike among them:

    V = P(t, T)·E[(Σⱼ cⱼ·P(T, Tⱼ))⁺],    in the T-forward measure.

- One affine factor: Jamshidian's decomposition, for any number of flows (`jamshidian.py`).
- Several Gaussian factors: two flows have one lognormal ratio, and so reduce to one factor. More
  need a short quadrature as well (`gaussian_europeans.py`).
- Other affine factors: Fourier inversion, for two flows (`numerics/fourier.py`).

An option on a spread of zero rates has a payoff that is linear in the factors, and is priced from
the same distributions.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jaxtyping import Complex, Float

from jaxrates.engines.gaussian_europeans import MANY_NODES, option_under_gaussian_factors
from jaxrates.engines.jamshidian import jamshidian, linear_option
from jaxrates.instruments.claims import PathClaim
from jaxrates.instruments.schedule import Flows
from jaxrates.models.capabilities import required
from jaxrates.models.dynamics import Dynamics
from jaxrates.models.valuation_state import ValuationState
from jaxrates.numerics.distributions.laws import Normal
from jaxrates.numerics.fourier import expected_exchange, expected_gain
from jaxrates.numerics.linalg.small_matrices import applied, dot
from jaxrates.numerics.special import safe_sqrt
from jaxrates.numerics.workarounds import matmul, stored


def has_options(model: Dynamics, flows: int = 2) -> bool:
    """Whether a European option on so many flows has a closed form. A spread counts as two."""
    if model.gaussian_factors is not None:
        return flows <= 2 or model.factors in MANY_NODES
    if model.transform is not None:
        return flows <= 2
    return model.transition is not None


def option_on_flows(valuation: ValuationState, expiry: Array, payoff: Flows) -> Float[Array, ""]:
    """The value of the option to take the `payoff`'s cash flows at `expiry`."""
    model, t, x, *_ = valuation
    if model.transform is not None:
        now_and_expiry = jnp.stack([t, expiry])[:, None]
        constants, loadings = model.transform.bond_terms(now_and_expiry, payoff.times)
        values = payoff.amounts * jnp.exp(constants[0] - dot(loadings[0], x))
        # The first flow's bond is the numeraire, and the variable is the log of the bonds' ratio.
        cumulant = _cumulant(valuation, expiry, loadings[1, 0], loadings[1, 1] - loadings[1, 0])
        return expected_exchange(cumulant, *values)

    payoff = payoff.padded()
    values = payoff.amounts * jnp.exp(valuation.log_discount(payoff.times))
    if model.gaussian_factors is not None:
        loadings = model.gaussian_factors.bond_loadings(payoff.times - expiry)
        relative = loadings - loadings[0]
        variance = model.gaussian_factors.moments(expiry - t).variance
        if len(values) > 2:
            return option_under_gaussian_factors(values, relative, variance)
        log_ratio_variance = dot(relative[1], applied(variance, relative[1]))
        return gaussian_option(values, jnp.arange(2, dtype=values.dtype), log_ratio_variance)

    loadings = required(model.affine).rate_loading(expiry, payoff.times)
    if model.gaussian is not None:
        until_expiry = valuation.with_perturbation(model.gaussian.moments(t, expiry))
        return gaussian_option(values, loadings, until_expiry.variance)
    distribution = required(model.transition).forward_distribution(t, x, expiry)
    return jamshidian(values, loadings, distribution)


def gaussian_option(
    values: Float[Array, " flows"], loadings: Float[Array, " flows"], variance: Float[Array, ""]
) -> Float[Array, ""]:
    """The value of the option to take some cash flows, under one Gaussian factor x.

    The factor's mean is not needed, since the flows' present values already allow for it.

    Args:
        values: each flow's present value.
        loadings: −∂ ln P/∂x of each flow's zero bond at expiry, in ascending order.
        variance: the variance of x at expiry.
    """
    one = jnp.ones_like(variance)
    return jamshidian(stored(values), stored(loadings * safe_sqrt(variance)), Normal(0 * one, one))


def option_on_spread(valuation: ValuationState, claim: PathClaim) -> Float[Array, ""]:
    """The value of the positive part of a spread of zero rates, paid when it is observed.

    In an affine model a zero rate is (B·x − ln A)/tenor, so the spread is offset − slope·x.
    """
    (model, t, x, *_), expiry, spread = valuation, claim.times[0], claim.spread
    assert spread is not None
    assert claim.tenors is not None
    weights, maturities = spread.weights / claim.tenors, expiry + claim.tenors
    if model.affine_factors is not None:
        constants, loadings = model.affine_factors.bond_terms(expiry, maturities)
    else:
        constants = model.log_bond(expiry, 0 * x, maturities)
        loadings = required(model.affine).rate_loading(expiry, maturities)
    offset, slope = spread.offset - matmul(weights, constants), -matmul(weights, loadings)

    if model.transform is not None:
        forward_value = expected_gain(_cumulant(valuation, expiry, 0 * slope, slope), offset)
    elif model.gaussian_factors is not None:
        # slope·x is normal. The forward measure lowers the mean of x by its covariance with ∫r.
        moments = model.gaussian_factors.moments(expiry - t)
        mean = dot(slope, applied(moments.decay, x) - moments.covariance)
        deviation = safe_sqrt(dot(slope, applied(moments.variance, slope)))
        forward_value = linear_option(offset, jnp.ones_like(offset), Normal(mean, deviation))
    else:
        distribution = required(model.transition).forward_distribution(t, x, expiry)
        forward_value = linear_option(offset, slope, distribution)
    return forward_value * jnp.exp(valuation.log_discount(expiry))


def _cumulant(
    valuation: ValuationState,
    expiry: Array,
    numeraire: Float[Array, " factors"],
    slope: Float[Array, " factors"],
) -> Callable[[Complex[Array, " points"]], Complex[Array, " points"]]:
    """The function z ↦ ln E[exp(z·Y)] of Y = −slope·x at expiry, up to a constant.

    The measure is that of the zero bond whose loadings at expiry are `numeraire`.
    """
    model, t, x, *_ = valuation
    return lambda z: required(model.transform).log_transform(
        t, x, expiry, numeraire + z[:, None] * slope
    )
