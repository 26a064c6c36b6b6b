"""One European right in closed form, by whichever method the model's capabilities allow."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrates.instruments.schedule import Flows, PathClaim
from jaxrates.models.base import AbstractModel, AbstractTransitionModel
from jaxrates.models.multifactor.base import AbstractMultiAffineModel, AbstractTransformModel
from jaxrates.models.multifactor.gaussian import AbstractMultiGaussianModel
from jaxrates.models.origin import Origin
from jaxrates.numerics.batching import any_member
from jaxrates.numerics.fourier import expected_exchange, expected_gain
from jaxrates.numerics.laws import AbstractLaw, Normal
from jaxrates.numerics.linear import matmul
from jaxrates.numerics.roots import exponential_sum_root
from jaxrates.numerics.small_matrices import applied, cholesky, dot, outer, product
from jaxrates.numerics.special import derivative, epsilon, safe_sqrt

_WIDTHS = 40.0  # no law has any weight this far from its mean
_NODES = {2: (4, 48), 3: (4, 24), 4: (4, 12)}
"""Along each other direction, by the number of factors: usually, and where those matter more."""


def has_options(model: AbstractModel, flows: int = 2) -> bool:
    """Whether the right to take so many flows, or a spread of rates, has a closed form."""
    if isinstance(model, AbstractMultiGaussianModel):
        return flows <= 2 or model.factors in _NODES
    if isinstance(model, AbstractTransformModel):
        return flows <= 2
    return isinstance(model, AbstractTransitionModel)


def right_to_flows(origin: Origin, expiry: Array, payoff: Flows) -> Array:
    model, t, x, _ = origin
    if isinstance(model, AbstractTransformModel):
        constants, loadings = model.bond_terms(jnp.stack([t, expiry])[:, None], payoff.times)
        values = payoff.amounts * jnp.exp(constants[0] - dot(loadings[0], x))
        cumulant = _cumulant(origin, expiry, loadings[1, 0], loadings[1, 1] - loadings[1, 0])
        return expected_exchange(cumulant, *values)
    payoff = payoff.padded()
    values = payoff.amounts * jnp.exp(origin.log_discount(payoff.times))
    if isinstance(model, AbstractMultiGaussianModel):
        loadings = model.loadings(payoff.times - expiry)
        return _over_factors(values, loadings - loadings[0], model.flow(expiry - t).variance)
    loadings = model.rate_loading(expiry, payoff.times)
    return _positive_part(values, loadings, model.forward_transition(t, x, expiry))


def right_to_spread(origin: Origin, claim: PathClaim) -> Array:
    """In an affine model a spread of zero rates is offset − slope·x."""
    (model, t, x, _), expiry, terms = origin, claim.times[0], claim.spread
    assert terms is not None
    assert claim.tenors is not None
    weights, ends = terms.weights / claim.tenors, expiry + claim.tenors
    if isinstance(model, AbstractMultiAffineModel):
        constants, loadings = model.bond_terms(expiry, ends)
    else:
        constants, loadings = model.log_bond(expiry, 0 * x, ends), model.rate_loading(expiry, ends)
    offset, slope = terms.offset - matmul(weights, constants), -matmul(weights, loadings)

    if isinstance(model, AbstractTransformModel):
        gain = expected_gain(_cumulant(origin, expiry, 0 * slope, slope), offset)
    elif isinstance(model, AbstractMultiGaussianModel):
        flow = model.flow(expiry - t)
        mean = dot(slope, applied(flow.decay, x) - flow.covariance)
        law = Normal(mean, safe_sqrt(dot(slope, applied(flow.variance, slope))))
        gain = _linear_part(offset, jnp.ones_like(offset), law)
    else:
        gain = _linear_part(offset, slope, model.forward_transition(t, x, expiry))
    return gain * jnp.exp(origin.log_discount(expiry))


def _cumulant(origin: Origin, expiry: Array, numeraire: Array, slope: Array) -> Any:
    """That of −slope·x at expiry, in the measure of the zero bond with these loadings then."""
    model, t, x, _ = origin
    return lambda z: model.log_transform(t, x, expiry, numeraire + z[:, None] * slope)


def _linear_part(offset: Array, slope: Array, law: AbstractLaw) -> Array:
    """E[(offset − slope·X)⁺]. Tilting a probability by an infinitesimal amount gives its moment."""
    mean, side = offset - slope * law.mean, jnp.where(slope > 0, 1, -1).astype(slope.dtype)
    reach = slope * derivative(lambda loading: law.tilt(loading)[0], 0 * slope)
    certain = jnp.abs(mean) >= _WIDTHS * jnp.abs(reach)
    critical = jnp.where(certain, 0, mean) / jnp.where(certain, 1, reach)
    chance, moment = jax.jvp(
        lambda loading: law.tilted_probability(loading, critical, side), (0 * slope,), (slope,)
    )
    return jnp.where(certain, jnp.where(mean < 0, 0, mean), mean * chance + moment)


def _over_factors(values: Array, loadings: Array, variance: Array) -> Array:
    """The right to take flows, each of which is lognormal in some Gaussian factors.

    The factors are turned so that the first is that along which the payoff changes. Given the
    others it has Jamshidian's form, and they have little left to do, so few nodes integrate them.
    """
    if len(values) == 2:
        deviation = safe_sqrt(dot(loadings[1], applied(variance, loadings[1])))
        law = Normal(0 * deviation, deviation)
        return _positive_part(values, jnp.arange(2, dtype=values.dtype), law)
    frame, size = lax.stop_gradient(_frame(values, loadings)), len(variance)
    root = cholesky(product(product(frame, variance), frame.T))
    slopes = product(loadings, product(frame.T, root))
    inner, others = slopes[:, 0], slopes[:, 1:]
    others -= lax.stop_gradient(_centres(values, others)[2])
    unit = Normal(jnp.zeros_like(inner[0]), jnp.ones_like(inner[0]))

    def on(count: int) -> Array:
        nodes, weights = (jnp.asarray(part, values.dtype) for part in _hermite(count, size - 1))
        tilted = values * jnp.exp(-dot(nodes[:, None], others) - dot(others, others) / 2)
        return jnp.sum(weights * jax.vmap(_positive_part, (0, None, None))(tilted, inner, unit))

    # The others move the boundary by about the variance that they leave among the flows.
    (early, late, _), shares = _centres(values, inner[:, None]), jnp.abs(values)
    left = jnp.sum(shares * dot(others, others)) / (shares.sum() + epsilon(values))
    matter = lax.stop_gradient(left > 0.01 * jnp.abs(late - early)[0])
    few, many = _NODES[size]
    usual = on(few)
    finer = lax.cond(any_member(matter), jax.checkpoint(lambda: on(many)), lambda: usual)
    return jnp.where(matter, finer, usual)


def _centres(values: Array, loadings: Array) -> tuple[Array, Array, Array]:
    """The mean loading of the flows that have the earlier sign, of the others, and of all."""
    last = values[jnp.argmax(jnp.where(values != 0, jnp.arange(len(values)), -1))]
    sizes = jnp.abs(values)
    shares = jnp.stack([sizes * (values * last < 0), sizes * (values * last > 0), sizes])
    early, late, whole = product(shares, loadings) / (shares.sum(1, keepdims=True) + 1e-30)
    return early, late, whole


def _frame(values: Array, loadings: Array) -> Array:
    """A reflection whose first row is the direction in which the later flows lose value."""
    early, late, _ = _centres(values, loadings)
    identity = jnp.eye(len(late), dtype=late.dtype)
    direction = late - early + 1e-12 * identity[0]
    side = jnp.where(direction[0] < 0, -1, 1).astype(late.dtype)
    mirror = direction * lax.rsqrt(dot(direction, direction)) + side * identity[0]
    return side * (2 * outer(mirror, mirror) / dot(mirror, mirror) - identity)


@functools.cache
def _hermite(count: int, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """A product of Gauss's rules for the normal law, without the nodes that weigh nothing."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    index = np.array(list(itertools.product(range(count), repeat=dimensions)))
    shares = (weights / weights.sum())[index].prod(axis=1)
    return nodes[index[shares > 1e-15]], shares[shares > 1e-15]


@jax.custom_jvp
def _positive_part(values: Array, loadings: Array, law: AbstractLaw) -> Array:
    """The right to take flows that are worth `values` today, by Jamshidian (1989).

    Exercise pays on one side of a critical state. Each flow is then worth its value today times
    the chance of that side, with that flow's zero bond as numeraire.
    """
    return _exercised(values, loadings, law, *_boundary(values, loadings, law))


@_positive_part.defjvp
def _positive_part_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The payoff is zero on the boundary, so moving it changes nothing to first order. Leaving
    # that term out saves its cost, and its rounding error at low volatility. Higher derivatives
    # still see the boundary move.
    critical, side = _boundary(*primals)
    return jax.jvp(functools.partial(_exercised, critical=critical, side=side), primals, tangents)


def _boundary(values: Array, loadings: Array, law: AbstractLaw) -> tuple[Array, Array]:
    slopes, offsets = law.tilt(loadings)
    lowest = -_WIDTHS - jnp.max(jax.lax.stop_gradient(slopes))
    # An error in the boundary enters the price only as its square.
    critical, found, side = exponential_sum_root(values, slopes, offsets, lowest, _WIDTHS, 0.6)
    # With no boundary in reach, exercise is certain or impossible, to every derivative.
    return jnp.where(found, critical, 100 * critical), side


def _exercised(
    values: Array, loadings: Array, law: AbstractLaw, critical: Array, side: Array
) -> Array:
    return jnp.sum(values * law.tilted_probability(loadings, critical, side))
