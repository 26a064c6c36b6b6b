"""One market's fit, as bounded least squares in a vector of unknowns."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxrates.calibration.quotes import AbstractQuotes
from jaxrates.curves.base import Fit
from jaxrates.models.base import AbstractModel
from jaxrates.numerics.batching import nan_unless
from jaxrates.numerics.piecewise import Piecewise
from jaxrates.numerics.special import epsilon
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


class Box(NamedTuple):
    lower: Array
    upper: Array

    def clip(self, unknowns: Array) -> Array:
        return jnp.clip(unknowns, self.lower, self.upper)

    def touched(self, unknowns: Array) -> tuple[Array, Array]:
        """Which unknowns lie on their lower bound, and which on their upper."""
        slack = max(1e-9, 2 * epsilon(unknowns))
        width = jnp.minimum(self.upper - self.lower, 1) * 1e-9
        return (
            unknowns <= self.lower + width + slack * jnp.abs(self.lower),
            unknowns >= self.upper - width - slack * jnp.abs(self.upper),
        )


class Point(NamedTuple):
    """The loss ½ Σ weight·residual² at some unknowns, with its Gauss-Newton expansion."""

    unknowns: Array
    residuals: Array
    loss: Array
    gradient: Array
    curvature: Array


class Problem(eqx.Module):
    """The unknowns are the free parameters' values, or their squares where its `Fit` says so."""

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
            like, fit = values_of(self.guess, name), parameters_of(type(self.guess))[name]
            part = jnp.broadcast_to(jnp.asarray(values[name], like.dtype), like.shape).ravel()
            # Staying off zero keeps the square root differentiable.
            parts.append(jnp.maximum(part**2, 1e-20) if fit.squared else part)
        return jnp.concatenate(parts)

    def split(self, vector: Array) -> dict[str, Array]:
        """The entries of a vector over the unknowns, by parameter."""
        likes = [values_of(self.guess, name) for name in self.free]
        parts = jnp.split(vector, np.cumsum([like.size for like in likes])[:-1])
        return {
            n: p.reshape(like.shape) for n, p, like in zip(self.free, parts, likes, strict=True)
        }

    def unpack(self, unknowns: Array) -> dict[str, Array]:
        return self._roots(self.split(unknowns))

    def _roots(self, parts: dict[str, Array]) -> dict[str, Array]:
        known = parameters_of(type(self.guess))
        return {n: jnp.sqrt(part) if known[n].squared else part for n, part in parts.items()}

    def model(self, unknowns: Array) -> Any:
        return with_values(self.guess, self.unpack(unknowns))

    def separable(self) -> bool:
        """Whether some quotes depend on the model's discount curve alone, and so on ln P."""
        fitted = isinstance(self.guess, AbstractModel) and self.guess.fitted_curve is not None
        return not fitted and any(quotes.discount_form() is not None for quotes in self.quotes)

    def market(self) -> tuple[Array, Array]:
        """The quotes and their weights, with zeros for both where a quote is missing."""
        market = jnp.concatenate([quotes.market() for quotes in self.quotes])
        weights = jnp.concatenate([quotes.weights for quotes in self.quotes])
        return jnp.where(jnp.isnan(market), 0, market), jnp.where(jnp.isnan(market), 0, weights)

    def residuals(self, unknowns: Array) -> Array:
        return self._residuals(self.split(unknowns))

    def _residuals(self, parts: dict[str, Array]) -> Array:
        model = with_values(self.guess, self._roots(parts))
        implied = jnp.concatenate([quotes.implied_by(model, self.engine) for quotes in self.quotes])
        for requirement in model.requirements():  # which only users' own bounds can break
            implied = nan_unless(requirement.holds, implied)
        return implied - self.market()[0]

    def loss(self, unknowns: Array) -> Array:
        weights = self.market()[1]
        return jnp.sum(weights * jnp.where(weights > 0, self.residuals(unknowns), 0) ** 2) / 2

    def point(self, unknowns: Array, linear_only: bool = False) -> Point:
        """The expansion in all the unknowns, or only in those in which ln P is linear."""
        known, parts = parameters_of(type(self.guess)), self.split(unknowns)
        moving = [name for name in self.free if known[name].linear or not linear_only]
        start, unravel = ravel_pytree([parts[name] for name in moving])

        def residuals_at(vector: Array) -> Array:
            return self._residuals(parts | dict(zip(moving, unravel(vector), strict=True)))

        along = jax.vmap(lambda d: jax.jvp(residuals_at, (start,), (d,)), out_axes=(None, 0))
        residuals, jacobian = along(jnp.eye(start.size, dtype=start.dtype))
        weights = self.market()[1]
        columns = jnp.where(weights > 0, jnp.vstack([jacobian, residuals]), 0)
        gram = jnp.sum((columns * weights)[:, None] * columns, axis=-1)  # too small for a BLAS call
        loss = jnp.where(jnp.isfinite(jnp.trace(gram)), gram[-1, -1] / 2, jnp.inf)
        return Point(unknowns, residuals, loss, gram[-1, :-1], gram[:-1, :-1])
