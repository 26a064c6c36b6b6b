"""What every engine does."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrates.instruments.schedule import Schedule
from jaxrates.models.base import AbstractModel
from jaxrates.numerics.value import Value


class Origin(NamedTuple):
    """Where a valuation starts: a model, at time t in state x."""

    model: Any
    t: Array
    x: Array
    is_today: bool = False  # known in advance, so that a fitted model can just read its curve

    @classmethod
    def today(cls, model: AbstractModel) -> "Origin":
        x = model.initial_state()
        return cls(model, jnp.zeros_like(x), x, True)

    def log_discount(self, maturity: Array) -> Array:
        if self.is_today:
            return self.model.log_discount(maturity)
        return self.model.log_bond(self.t, self.x, maturity)


class AbstractEngine(Value):
    """A way to value a schedule. It asks the model for capabilities, and names no model."""

    @abc.abstractmethod
    def supports(self, model: AbstractModel, schedule: Schedule) -> bool:
        """Decided from types and shapes alone."""

    @abc.abstractmethod
    def value(self, origin: Origin, schedule: Schedule) -> Array:
        """One case's value. No event lies before the origin."""

    @abc.abstractmethod
    def error(self, origin: Origin, schedule: Schedule) -> Array:
        """An estimate of the error in `value`."""
