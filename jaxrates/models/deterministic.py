"""A curve seen as a model, so that verbs need no second path for curves."""

from typing import ClassVar, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxrates.curves.base import AbstractCurve, curve_field, instantaneous_forward
from jaxrates.models.base import AbstractBondModel, AbstractModel

Source: TypeAlias = AbstractCurve | AbstractModel
"""Anything that gives discount factors."""


class Deterministic(AbstractBondModel):
    """Rates follow the curve's forwards. The state is a parallel shift, which never moves."""

    curve: AbstractCurve = curve_field()
    volatilities: ClassVar[tuple[str, ...]] = ()

    def initial_state(self) -> Array:
        return jnp.zeros((), jnp.result_type(*jax.tree.leaves(self.curve)))

    def state_drift(self, t: Array, x: Array) -> Array:
        return jnp.zeros_like(x)

    def state_diffusion(self, t: Array, x: Array) -> Array:
        return jnp.zeros_like(x)

    def short_rate(self, t: Array, x: Array) -> Array:
        return x + instantaneous_forward(self.curve.log_discount, t)

    def state_of(self, t: Array, short_rate: Array) -> Array:
        return short_rate - instantaneous_forward(self.curve.log_discount, t)

    def log_bond(self, t: Array, x: Array, maturity: Array) -> Array:
        return self.curve.log_discount(maturity) - self.curve.log_discount(t) - x * (maturity - t)

    def rate_loading(self, t: Array, maturity: Array) -> Array:
        """−∂ ln P(t, maturity)/∂x."""
        return maturity - t

    def long_rate(self) -> Array:
        return self.curve.long_rate()


def as_model(source: Source) -> AbstractModel:
    return Deterministic(curve=source) if isinstance(source, AbstractCurve) else source.resolved()
