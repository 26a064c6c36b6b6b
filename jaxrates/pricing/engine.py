"""What every engine does."""

import abc
from numbers import Integral
from typing import Any

from jax import Array

from jaxrates.instruments.schedule import Schedule
from jaxrates.models.base import AbstractModel
from jaxrates.models.origin import Origin
from jaxrates.numerics.value import Value
from jaxrates.pricing.induction import Induction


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

    def chunk(self) -> int | None:
        """How many members of a batch to value at a time, if not all."""
        return None


class AbstractGridEngine(AbstractEngine):
    """An engine that supplies a grid to the backward induction."""

    @abc.abstractmethod
    def induction(self, origin: Origin, schedule: Schedule) -> Induction: ...


def check_count(name: str, count: Any, least: int, most: int) -> int | None:
    """A size of a grid, which must be concrete, or None to leave it to the engine."""
    if count is None:
        return None
    if (
        isinstance(count, bool)
        or not isinstance(count, Integral)
        or not least <= int(count) <= most
    ):
        raise ValueError(f"{name} must be a whole number from {least} to {most}, but is {count!r}.")
    return int(count)
