"""Where a valuation starts."""

from typing import Any, Literal, NamedTuple

from jax import Array

from jaxrates.models.base import AbstractBondModel, AbstractModel, has_cheap_bonds


class Origin(NamedTuple):
    """A model, at time t in state x.

    `when` says what is known in advance. "today": t and x are today's, so a fitted model can just
    read its curve. "nearby": they are too, but derivatives in them are wanted. "later": nothing.
    """

    model: Any
    t: Array
    x: Array
    when: Literal["today", "nearby", "later"]

    @classmethod
    def today(cls, model: AbstractModel) -> "Origin":
        model = model.resolved()
        return cls(model, model.today(), model.initial_state(), "today")

    @property
    def knows_discounts(self) -> bool:
        """Whether `log_discount` works, which needs a closed form or today's curve."""
        fitted = self.when == "today" and self.model.fitted_curve is not None
        return fitted or isinstance(self.model, AbstractBondModel)

    @property
    def solves_for_discounts(self) -> bool:
        """Whether they come from a differential equation, and so are costly and not exact."""
        fitted = self.when == "today" and self.model.fitted_curve is not None
        return not (fitted or has_cheap_bonds(self.model))

    def log_discount(self, maturity: Array) -> Array:
        if self.when == "today":
            return self.model.log_discount(maturity)
        return self.model.log_bond(self.t, self.x, maturity)
