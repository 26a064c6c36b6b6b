"""The penalty on the steps of parameters that change in time."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxrates.core.inputs import NON_NEGATIVE, ArrayLike, checked
from jaxrates.core.value import Number, Value, numbers
from jaxrates.numerics.piecewise import Piecewise


class Smoothness(Value):
    """`weight` times the squared steps in the parameters that have these `names`."""

    names: tuple[str, ...] = eqx.field(static=True)
    weight: Number = numbers(NON_NEGATIVE, derived=True)

    @classmethod
    def of(cls, model: Any, free: tuple[str, ...], weight: ArrayLike) -> Self:
        weight = checked("smoothing", weight, NON_NEGATIVE)
        if not (names := tuple(n for n in free if isinstance(getattr(model, n), Piecewise))):
            raise ValueError(
                f"smoothing acts on a fitted Piecewise, but this {type(model).__name__} has none. "
                "Give it one, as in sigma=Piecewise([1, 5], [0.01, 0.01, 0.01])."
            )
        return cls(names, weight)

    def steps(self, model: Any) -> Array:
        return jnp.concatenate([jnp.diff(getattr(model, name).values) for name in self.names])
