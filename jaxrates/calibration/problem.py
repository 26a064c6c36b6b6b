"""One market's calibration, as bounded least squares in a vector x of unknowns.

With the residuals r(x) = model − market, their Jacobian J, and the quotes' weights in a diagonal W,

    loss = ½ rᵀWr,      gradient = JᵀWr,      Gauss-Newton Hessian = JᵀWJ.

J comes from forward-mode differentiation, with one pass for each unknown.
"""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jaxrates.calibration.bounds import Bounds, DependentParameter, bounds_of
from jaxrates.calibration.parameters import (
    is_function,
    parameters_of,
    typical_values,
    values_of,
    with_values,
)
from jaxrates.calibration.quotes import AbstractQuotes, joined
from jaxrates.calibration.smoothness import Smoothness
from jaxrates.core.batching import nan_unless
from jaxrates.core.memo import memo_of
from jaxrates.core.value import requirements_of
from jaxrates.curves.base import AbstractCurve
from jaxrates.curves.parameters import Fit
from jaxrates.engines.engine import AbstractEngine
from jaxrates.models.base import AbstractModel, without_bound
from jaxrates.models.deterministic import Source
from jaxrates.models.dynamics import Dynamics
from jaxrates.numerics.linalg.products import gram_matrix
from jaxrates.numerics.solvers.box import Box
from jaxrates.numerics.workarounds import larger

_LEAST_SQUARE = 1e-20
"""The floor on a squared unknown, since the square root has no derivative at zero."""

_LEAST_VOLATILITY = 1e-5
"""The default floor on the diagonal of a covariance's root, as on the other Gaussian sigmas."""


def repriced_curve(model: Source) -> AbstractCurve | None:
    """The curve that a model matches, at least at its pillars, whatever its parameters."""
    return Dynamics(model).repriced_curve if isinstance(model, AbstractModel) else None


def reprices_a_curve(model: Source) -> bool:
    """Whether the model has a `repriced_curve`. The answer is memoised."""
    if "reprices" not in (memo := memo_of(model)):
        memo["reprices"] = repriced_curve(model) is not None
    return memo["reprices"]


class Point(NamedTuple):
    """The loss at some unknowns, with its Gauss-Newton expansion."""

    unknowns: Float[Array, " unknowns"]
    residuals: Float[Array, " quotes"]
    loss: Float[Array, ""]  # infinite where the model is invalid
    gradient: Float[Array, " unknowns"]
    hessian: Float[Array, "unknowns unknowns"]


class Problem(eqx.Module):
    """A model, one market's quotes, and the map between the model's parameters and the unknowns.

    The unknowns are the free parameters' values, or their squares where a `Fit` says so.

    Attributes:
        guess: the user's model or curve, which also holds the fixed parameters.
        free: the names of the parameters to fit, in the unknowns' order.
        dependent: a parameter whose bounds move with the others. Its unknown is its share of the
            way between them.
        penalty: adds residuals after the quotes', which are treated as quotes of zero.
    """

    guess: Source
    quotes: tuple[AbstractQuotes, ...]
    engine: AbstractEngine | None
    free: tuple[str, ...] = eqx.field(static=True)
    dependent: DependentParameter | None = None
    penalty: Smoothness | None = None

    def fit_by_name(self) -> dict[str, Fit]:
        """The default bounds, scale and form of each free parameter."""
        fits = {name: fit for name, fit in parameters_of(self.guess).items() if name in self.free}
        if self.dependent is not None:
            fits[self.dependent.name] = self.dependent.fit
        return fits

    def fits(self) -> list[Fit]:
        """The `Fit` of each unknown. A parameter with several values repeats its own."""
        fits = self.fit_by_name()
        return [fits[name] for name in self.free for _ in range(values_of(self.guess, name).size)]

    def knees(self) -> list[float]:
        """For each unknown, the size below which a change in it is judged in absolute terms."""
        return [fit.knee ** (1 + fit.squared) for fit in self.fits()]

    def zeros(self) -> dict[str, Array]:
        """The entries that are held at zero, above the diagonal of each root of a covariance."""
        roots = (name for name, fit in self.fit_by_name().items() if fit.is_a_root)
        return {name: jnp.triu(values_of(self.guess, name) == 0, 1) for name in roots}

    def fits_a_function(self) -> bool:
        """Whether some of the unknowns are the weights of a function, such as a network."""
        return any(is_function(self.guess, name) for name in self.free)

    def box(self, given: Bounds, widening: Array | float) -> Box:
        """The bounds of the unknowns, from the user's `given` ones and the widened defaults."""
        pairs: dict[str, tuple[ArrayLike, ArrayLike]] = {
            **bounds_of(self.guess, self.free, given, widening)
        }
        if self.dependent is not None:
            pairs[self.dependent.name] = 0.0, 1.0
        for name in self.zeros().keys() - given.keys():
            # A column's sign changes no price, so a diagonal that starts positive stays so.
            root, (low, high) = values_of(self.guess, name), pairs[name]
            is_volatility = np.eye(len(root), dtype=bool) & (root >= 0)
            pairs[name] = jnp.where(is_volatility, _LEAST_VOLATILITY, low), high
        lower, upper = ({name: pair[end] for name, pair in pairs.items()} for end in (0, 1))
        return Box(self.pack(lower), self.pack(upper))

    def start(self) -> Array:
        """The unknowns of the guess."""
        values = {name: values_of(self.guess, name) for name in self.free}
        if (dependent := self.dependent) is not None:
            values[dependent.name] = dependent.share(self.guess)
        return self.pack(values)

    def typical(self) -> dict[str, ArrayLike]:
        """A usual value of each parameter, ready to `pack`, for when the guess is poor."""
        values = typical_values(self.guess)
        if self.dependent is not None:
            values[self.dependent.name] = self.dependent.fit.typical
        return values

    def pack(self, values: Mapping[str, ArrayLike]) -> Float[Array, " unknowns"]:
        """The unknowns for these values of the parameters. One value serves a whole `Piecewise`."""
        parts = []
        for name in self.free:
            like, fit = values_of(self.guess, name), self.fit_by_name()[name]
            part = jnp.broadcast_to(jnp.asarray(values[name], like.dtype), like.shape).ravel()
            parts.append(larger(part**2, _LEAST_SQUARE) if fit.squared else part)
        return jnp.concatenate(parts)

    def split(self, vector: Array) -> dict[str, Array]:
        """The entries of a vector over the unknowns, by parameter."""
        likes = [values_of(self.guess, name) for name in self.free]
        parts = jnp.split(vector, np.cumsum([like.size for like in likes])[:-1])
        return {
            n: p.reshape(like.shape) for n, p, like in zip(self.free, parts, likes, strict=True)
        }

    def unpack(self, unknowns: Array) -> dict[str, Array]:
        """The free parameters' values at some unknowns, by name."""
        return self._values(self.split(unknowns))

    def _values(self, parts: dict[str, Array]) -> dict[str, Array]:
        """The parameters' values from `split` unknowns, with squares and shares undone."""
        fits = self.fit_by_name()
        values = {n: jnp.sqrt(part) if fits[n].squared else part for n, part in parts.items()}
        values |= {name: jnp.where(held, 0, values[name]) for name, held in self.zeros().items()}
        if (dependent := self.dependent) is not None:
            others = with_values(self.guess, values)
            values[dependent.name] = dependent.value(others, share=values[dependent.name])
        return values

    def model(self, unknowns: Array) -> Source:
        """The model or curve at some unknowns."""
        return self.model_of(self.split(unknowns))

    def model_of(self, parts: dict[str, Array]) -> Source:
        """The model at some unknowns that have been `split`."""
        return with_values(self.guess, self._values(parts))

    def fits_the_curve(self) -> bool:
        """Whether the parameters move today's curve, and some quotes depend on it alone."""
        is_curve_given = reprices_a_curve(self.guess)
        return not is_curve_given and any(q.discount_form() is not None for q in self.quotes)

    def market(self) -> tuple[Array, Array]:
        """The market's figures and their weights, and then the penalty's zeros and its weight."""
        market, weights = joined(self.quotes)
        if self.penalty is None:
            return market, weights
        zeros = jnp.zeros_like(self.penalty.jumps(self.guess))
        return jnp.append(market, zeros), jnp.append(weights, zeros + self.penalty.weight)

    def quote_count(self) -> Int[Array, ""]:
        """How many residuals have any weight."""
        return jnp.sum(self.market()[1] > 0)

    def residuals(self, unknowns: Array) -> Float[Array, " quotes"]:
        """Model − market, or NaN throughout if the model breaks one of its requirements."""
        model = self.model(unknowns)
        implied = jnp.concatenate([quotes.implied_by(model, self.engine) for quotes in self.quotes])
        if self.penalty is not None:
            implied = jnp.append(implied, self.penalty.jumps(model))
        for requirement in requirements_of(without_bound(model)):
            implied = nan_unless(requirement.holds, implied)
        return implied - self.market()[0]

    def loss(self, unknowns: Array) -> Array:
        """½ Σ weight·residual². A quote with no weight is left out, even if it is NaN."""
        weights = self.market()[1]
        return jnp.sum(weights * jnp.where(weights > 0, self.residuals(unknowns), 0) ** 2) / 2

    def point(self, unknowns: Float[Array, " unknowns"]) -> Point:
        """The loss at some unknowns, with its gradient and Gauss-Newton Hessian."""
        along = jax.vmap(lambda d: jax.jvp(self.residuals, (unknowns,), (d,)), out_axes=(None, 0))
        residuals, slopes = along(np.eye(unknowns.size, dtype=unknowns.dtype))
        weights = self.market()[1]
        # One product gives all three: [J r]ᵀ·W·[J r] = [[JᵀWJ, JᵀWr], [rᵀWJ, rᵀWr]].
        gram = gram_matrix(jnp.where(weights > 0, jnp.vstack([slopes, residuals]), 0), weights)
        loss = jnp.where(jnp.isfinite(jnp.trace(gram)), gram[-1, -1] / 2, jnp.inf)
        return Point(unknowns, residuals, loss, gradient=gram[-1, :-1], hessian=gram[:-1, :-1])
