"""The valuation state: the time and the state from which an engine values a contract."""

from typing import Literal, NamedTuple

import jax
from jax import Array

from jaxrates.models.capabilities import required
from jaxrates.models.dynamics import Dynamics
from jaxrates.models.ornstein_uhlenbeck import Moments
from jaxrates.numerics.workarounds import spread_like


class Perturbation(NamedTuple):
    """A normal variable that is added to today's state. It is zero, and only its derivatives count.

    A value that is averaged over it is V + mean·∂V/∂x + ½·variance·∂²V/∂x², to first order in both.
    So a single reverse pass gives delta and gamma. A Gaussian model stays Gaussian under it.
    """

    mean: Array
    variance: Array


class FinitePerturbation(Perturbation):
    """A `Perturbation` that is not zero, and so changes values as well as their derivatives."""


class ValuationState(NamedTuple):
    """A model, at time t in state x.

    Attributes:
        when: what is known of t and x before they are traced.
            "today": they are today's, so a fitted model can just read its curve.
            "nearby": they are today's, but derivatives in them are wanted, as for delta and theta.
            "later": nothing is known.
        perturbation: for delta and gamma today, under a curve or one Gaussian factor.
    """

    model: Dynamics
    t: Array
    x: Array
    when: Literal["today", "nearby", "later"]
    perturbation: Perturbation | None = None

    @classmethod
    def today(cls, model: Dynamics) -> "ValuationState":
        """The model at time zero, in its initial state."""
        return cls(model, model.today(), model.initial_state(), "today")

    @property
    def reads_the_curve(self) -> bool:
        """Whether the discount factors are just those of the model's fitted curve."""
        return self.when == "today" and self.model.fitted_curve is not None

    @property
    def knows_discounts(self) -> bool:
        """Whether `log_discount` works, which needs a bond formula or today's curve."""
        return self.reads_the_curve or self.model.bonds is not None

    @property
    def solves_for_discounts(self) -> bool:
        """Whether discounts come from a differential equation, and so are costly and not exact."""
        return not (self.reads_the_curve or self.model.has_cheap_bonds)

    def log_discount(self, maturity: Array) -> Array:
        """ln P(t, maturity) in this state."""
        if self.when != "today":
            return self.model.log_bond(self.t, self.x, maturity)
        if self.perturbation is None:
            return self.model.log_discount(maturity)
        loading = required(self.model.affine).rate_loading(self.t, maturity)
        if isinstance(self.perturbation, FinitePerturbation):
            mean, variance = self.perturbation
            return self.model.log_discount(maturity) - loading * (mean - loading * variance / 2)
        return _perturbed(self.model.log_discount(maturity), loading, self.perturbation)

    def with_perturbation(self, found: Moments) -> Moments:
        """A Gaussian factor's moments from this state on, with a `perturbation` carried along."""
        if self.perturbation is None:
            return found
        carried = found.decay * self.perturbation.variance
        return found._replace(
            variance=found.variance + found.decay * carried,
            covariance=found.covariance + found.loading * carried,
        )


@jax.custom_jvp
def _perturbed(log_bond: Array, loading: Array, perturbation: Perturbation) -> Array:
    """ln E[P·exp(−B·X)] = ln P − B·mean + ½B²·variance, where the perturbation X is zero.

    XLA cannot drop a product with zero, so this leaves those out. A curve that a batch shares is
    then still read once, and B is not differentiated.
    """
    return log_bond


@_perturbed.defjvp
def _perturbed_jvp(
    primals: tuple[Array, Array, Perturbation], tangents: tuple[Array, Array, Perturbation]
) -> tuple[Array, Array]:
    (log_bond, loading, _), (d_log_bond, _, (d_mean, d_variance)) = primals, tangents
    d_mean, d_variance = spread_like(d_mean, loading), spread_like(d_variance, loading)
    return log_bond, d_log_bond - loading * (d_mean - loading * d_variance / 2)
