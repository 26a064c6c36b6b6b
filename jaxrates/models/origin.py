"""Where a valuation starts."""

from typing import Any, Literal, NamedTuple

from jax import Array

from jaxrates.models.base import AbstractBondModel, AbstractModel, has_cheap_bonds
from jaxrates.models.gaussian import Moments


class Perturbation(NamedTuple):
    """A normal variable that is added to today's state. It is zero, and only its derivatives count.

    A value that is averaged over it is V + mean·∂V/∂x + ½·variance·∂²V/∂x², to first order in both.
    So a single reverse pass gives delta and gamma. A Gaussian model stays Gaussian under it.
    """

    mean: Array
    variance: Array


class Origin(NamedTuple):
    """A model, at time t in state x.

    `when` says what is known in advance. "today": t and x are today's, so a fitted model can just
    read its curve. "nearby": they are too, but derivatives in them are wanted. "later": nothing.
    A `perturbation` is for today, under a curve or a Gaussian model with one factor.
    """

    model: Any
    t: Array
    x: Array
    when: Literal["today", "nearby", "later"]
    perturbation: Perturbation | None = None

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
        if self.when != "today":
            return self.model.log_bond(self.t, self.x, maturity)
        if self.perturbation is None:
            return self.model.log_discount(maturity)
        # E[exp(−B·X)] = exp(−B·mean + ½B²·variance)
        (mean, variance), loading = self.perturbation, self.model.rate_loading(self.t, maturity)
        return self.model.log_discount(maturity) - loading * (mean - loading * variance / 2)

    def with_its_variance(self, found: Moments) -> Moments:
        """A Gaussian factor's moments from this origin on, with a `perturbation` carried along."""
        if self.perturbation is None:
            return found
        carried = found.decay * self.perturbation.variance
        return found._replace(
            variance=found.variance + found.decay * carried,
            covariance=found.covariance + found.loading * carried,
        )
