"""What every engine does."""

import abc

from jax import Array

from jaxrates.instruments.schedule import Schedule
from jaxrates.models.base import AbstractModel
from jaxrates.numerics.value import Value


class AbstractEngine(Value):
    """A way to value a schedule. It asks the model for capabilities, and names no model."""

    @abc.abstractmethod
    def supports(self, model: AbstractModel, schedule: Schedule) -> bool:
        """Decided from types and shapes alone."""

    @abc.abstractmethod
    def value(self, model: AbstractModel, schedule: Schedule, t: Array, x: Array) -> Array:
        """One case's value at time t in state x. No event lies before t."""

    @abc.abstractmethod
    def error(self, model: AbstractModel, schedule: Schedule, t: Array, x: Array) -> Array:
        """An estimate of the error in `value`."""
