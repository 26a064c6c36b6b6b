"""A model's free parameters as a vector, in which its likelihood is nearly a bowl."""

import inspect
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrates.calibration.checks import check_weights
from jaxrates.calibration.parameters import (
    is_function,
    parameters_of,
    values_of,
    weight_count,
    with_values,
)
from jaxrates.calibration.problem import Box
from jaxrates.curves.base import Fit
from jaxrates.models.base import AbstractModel
from jaxrates.models.ckls import CKLS
from jaxrates.numerics.inputs import NON_NEGATIVE, Requirement, check_choice, check_type
from jaxrates.numerics.linear import matmul
from jaxrates.numerics.piecewise import Piecewise
from jaxrates.numerics.special import safe_sqrt
from jaxrates.numerics.value import specs


def first_guess(model: Any, fixed: tuple[str, ...], dtype: Any) -> AbstractModel:
    """The model itself or, for a class, one with typical parameters."""
    kind: Any = model if inspect.isclass(model) else type(model)
    if AbstractModel not in kind.__mro__:
        check_type("model", model, AbstractModel, "a model or its class, such as Vasicek")
    fields = specs(kind)
    if "curve" in fields or "r0" not in fields or not kind.shows_short_rate:
        raise TypeError(
            f"A history cannot estimate {kind.__name__}: that needs a model whose state is the "
            "short rate, which starts at r0 and has no curve, such as Vasicek, CIR or CKLS."
        )
    if model is not kind:
        return model
    fits = {name: spec.role for name, spec in fields.items() if isinstance(spec.role, Fit)}
    if set(fixed) - {"r0"} or not all(fields[name].numeric for name in fits):
        raise TypeError(
            f"The class {kind.__name__} has no values for its fixed parameters or its functions. "
            "Pass a model that holds them."
        )
    typical = {"r0": 0.03} | {name: fit.typical for name, fit in fits.items()}
    return kind(**{name: np.asarray(value, dtype) for name, value in typical.items()})


def estimated(model: Any, fixed: tuple[str, ...], others: tuple[str, ...] = ()) -> tuple[str, ...]:
    """The names of the model's parameters that are not fixed. `others` may be fixed too."""
    kind, known = type(model).__name__, parameters_of(model)
    for name in fixed:
        check_choice(f"Each of {kind}'s fixed parameters", name, [*known, *others])
    names = [
        n for n in known if n != "r0" and (not is_function(model, n) or weight_count(model, n))
    ]
    if not names:
        raise TypeError(
            f"This {kind} has no parameters to estimate. A function has them only if it is a "
            "pytree that holds float arrays, such as jax.tree_util.Partial(function, weights)."
        )
    if steps := [name for name in names if isinstance(getattr(model, name), Piecewise)]:
        raise TypeError(f"{kind}'s {steps[0]} is Piecewise, whose steps lie in the future.")
    free = tuple(name for name in names if name not in fixed)
    check_weights(model, free)
    if "level" in free and "speed" in fixed:
        message = "At a speed of {} the level has no effect. Fix it too, or use Merton"
        Requirement(model.speed != 0, message, (model.speed,)).enforce()
    return free


class Unknowns(eqx.Module):
    """A volatility is there as its logarithm, and a level as speed × level.

    The drift is linear in that product, and a level alone runs away as the speed nears zero.
    """

    guess: Any
    free: tuple[str, ...] = eqx.field(static=True)

    def floor(self) -> Array:
        """The lowest rate that any of the candidates allows."""
        lowest = 0 if isinstance(self.guess, CKLS) and "gamma" in self.free else None
        lowest = self.guess.lowest_state() if lowest is None else lowest
        return jnp.asarray(lowest, self.guess.r0.dtype)

    def _is_product(self, name: str) -> bool:
        return name == "level" and "speed" in parameters_of(self.guess)

    def _is_logarithm(self, name: str) -> bool:
        return name in self.guess.volatilities and not is_function(self.guess, name)

    def _join(self, parts: Iterable[Any]) -> Array:
        dtype, shapes = self.guess.r0.dtype, (values_of(self.guess, n).shape for n in self.free)
        rows = [jnp.full(s, part, dtype).ravel() for part, s in zip(parts, shapes, strict=True)]
        return jnp.concatenate([jnp.zeros(0, dtype), *rows])

    def split(self, vector: Array) -> dict[str, Array]:
        parts, first = {}, 0
        for name in self.free:
            like = values_of(self.guess, name)
            parts[name], first = (
                vector[first : first + like.size].reshape(like.shape),
                first + like.size,
            )
        return parts

    def start(self) -> Array:
        def of(name: str) -> Array:
            value = values_of(self.guess, name)
            if self._is_logarithm(name):
                return jnp.log(jnp.where(value > 0, value, 0.01))
            if name == "speed" and "level" in self.free:
                return self._first_speed()
            return value * self._first_speed() if self._is_product(name) else value

        return self._join(map(of, self.free))

    def _first_speed(self) -> Array:
        return jnp.where(self.guess.speed == 0, 0.1, self.guess.speed)

    def scaled(self, unknowns: Array, factor: Array) -> Array:
        """With every volatility multiplied by a factor."""
        return unknowns + jnp.log(factor) * self._join(map(self._is_logarithm, self.free))

    def box(self) -> Box:
        """Only what the model needs, such as a drift that does not point down at its floor."""
        fields, floored = specs(self.guess.__class__), self.floor() == 0

        def lowest(name: str) -> Any:
            if self._is_product(name) or (name == "alpha" and isinstance(self.guess, CKLS)):
                return jnp.where(floored, 0, -jnp.inf)
            if name == "speed" and "level" in fields and "level" not in self.free:
                return jnp.where(floored & (self.guess.level > 0), 0, -jnp.inf)
            plain = not (self._is_logarithm(name) or is_function(self.guess, name))
            return 0 if plain and NON_NEGATIVE in fields[name].rules else -jnp.inf

        lower = self._join(map(lowest, self.free))
        return Box(lower, jnp.full_like(lower, jnp.inf))

    def model(self, unknowns: Array) -> Any:
        values = self.split(unknowns)
        for name, part in values.items():
            if self._is_logarithm(name):
                values[name] = jnp.exp(part)
            elif self._is_product(name):
                values[name] = part / values.get("speed", self.guess.speed)
        return with_values(self.guess, values) if values else self.guess

    def figures(self, model: Any) -> dict[str, Array]:
        """Its parameters by name, but for r0 and any function that is held."""
        names = (name for name in parameters_of(model) if name != "r0")
        return {
            n: values_of(model, n) for n in names if n in self.free or not is_function(model, n)
        }


def standard_errors(figures: Any, unknowns: Array, covariance: Array) -> dict[str, Array]:
    """Those of the named `figures(unknowns)`, by the delta method. NaN if it is no maximum."""

    def error(slopes: Array) -> Array:
        variance = jnp.sum(matmul(slopes, covariance) * slopes, axis=-1)
        # Scaled, since a daily rate's variance can pass for rounding error in float32.
        return jnp.where(variance >= 0, safe_sqrt(1e12 * variance) / 1e6, jnp.nan)

    if not unknowns.size:
        return jax.tree.map(jnp.zeros_like, figures(unknowns))
    return jax.tree.map(error, jax.jacfwd(figures)(unknowns))
