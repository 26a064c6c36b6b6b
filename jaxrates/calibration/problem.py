"""One market's fit, as bounded least squares in a vector of unknowns."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrates.calibration.quotes import AbstractQuotes
from jaxrates.curves.base import Fit
from jaxrates.numerics.batching import nan_unless
from jaxrates.numerics.linear import matmul
from jaxrates.numerics.piecewise import Piecewise
from jaxrates.numerics.value import specs
from jaxrates.pricing.engine import AbstractEngine


def parameters_of(kind: type) -> dict[str, Fit]:
    """The fields that a fit may change."""
    return {name: spec.role for name, spec in specs(kind).items() if isinstance(spec.role, Fit)}


def values_of(model: Any, name: str) -> Array:
    parameter = getattr(model, name)
    return parameter.values if isinstance(parameter, Piecewise) else parameter


def with_values(model: Any, values: dict[str, Array]) -> Any:
    return eqx.tree_at(lambda m: [values_of(m, name) for name in values], model, [*values.values()])


class Point(NamedTuple):
    """The loss ½ Σ weight·residual² at some unknowns, with its Gauss-Newton expansion."""

    unknowns: Array
    residuals: Array
    loss: Array
    gradient: Array
    curvature: Array


class Problem(eqx.Module):
    """The unknowns are the free parameters' values, each raised to the power in its `Fit`."""

    guess: Any
    quotes: tuple[AbstractQuotes, ...]
    engine: AbstractEngine | None
    free: tuple[str, ...] = eqx.field(static=True)

    def fits(self) -> list[Fit]:
        """What is known about each unknown."""
        known = parameters_of(type(self.guess))
        return [known[name] for name in self.free for _ in range(values_of(self.guess, name).size)]

    def pack(self, values: dict[str, Any]) -> Array:
        """The unknowns for these values of the parameters. One value serves a whole `Piecewise`."""
        parts = []
        for name in self.free:
            like, power = values_of(self.guess, name), parameters_of(type(self.guess))[name].power
            part = jnp.broadcast_to(jnp.asarray(values[name], like.dtype), like.shape).ravel()
            # Staying off zero keeps the square root differentiable.
            parts.append(jnp.maximum(part**2, 1e-20) if power == 2 else part)
        return jnp.concatenate(parts)

    def split(self, vector: Array) -> dict[str, Array]:
        """The entries of a vector over the unknowns, by parameter."""
        likes = [values_of(self.guess, name) for name in self.free]
        parts = jnp.split(vector, np.cumsum([like.size for like in likes])[:-1])
        return {
            n: p.reshape(like.shape) for n, p, like in zip(self.free, parts, likes, strict=True)
        }

    def unpack(self, unknowns: Array) -> dict[str, Array]:
        known = parameters_of(type(self.guess))
        parts = self.split(unknowns).items()
        return {name: jnp.sqrt(part) if known[name].power == 2 else part for name, part in parts}

    def model(self, unknowns: Array) -> Any:
        return with_values(self.guess, self.unpack(unknowns))

    def market(self) -> tuple[Array, Array]:
        """The quotes and their weights, with zeros for both where a quote is missing."""
        market = jnp.concatenate([quotes.market() for quotes in self.quotes])
        weights = jnp.concatenate([quotes.weights for quotes in self.quotes])
        return jnp.where(jnp.isnan(market), 0, market), jnp.where(jnp.isnan(market), 0, weights)

    def residuals(self, unknowns: Array) -> Array:
        model = self.model(unknowns)
        implied = jnp.concatenate([quotes.implied_by(model, self.engine) for quotes in self.quotes])
        for requirement in model.requirements():  # which only users' own bounds can break
            implied = nan_unless(requirement.holds, implied)
        return implied - self.market()[0]

    def loss(self, unknowns: Array) -> Array:
        weights = self.market()[1]
        return jnp.sum(weights * jnp.where(weights > 0, self.residuals(unknowns), 0) ** 2) / 2

    def point(self, unknowns: Array) -> Point:
        jacobian, residuals = jax.jacfwd(lambda u: (self.residuals(u),) * 2, has_aux=True)(unknowns)
        weights = self.market()[1]
        columns = jnp.where(weights > 0, jnp.vstack([jacobian.T, residuals]), 0)
        gram = matmul(columns * weights, columns.T)
        loss = jnp.where(jnp.isfinite(jnp.trace(gram)), gram[-1, -1] / 2, jnp.inf)
        return Point(unknowns, residuals, loss, gram[-1, :-1], gram[:-1, :-1])
