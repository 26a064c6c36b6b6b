"""The bounds of a fit, including those that depend on a model's other parameters.

A search that only knew that a step was invalid would stop where it first met such a bound. So that
parameter's unknown is its share of the way between its bounds, and the search can slide along them.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxrates.calibration.parameters import parameters_of, values_of
from jaxrates.curves.base import Fit
from jaxrates.models import vasicek
from jaxrates.models.affine import Affine
from jaxrates.models.ckls import CKLS
from jaxrates.models.constantinides import Constantinides
from jaxrates.models.diffusion import Diffusion
from jaxrates.models.multifactor.diffusion import MultiFactorDiffusion
from jaxrates.models.multifactor.square_roots import LongstaffSchwartz
from jaxrates.numerics.extremes import larger, smaller

Bounds = dict[str, tuple[Array, Array]]

_INSIDE = 1 - 1e-5  # of a strict inequality, by enough for float32
_USUAL_RATE = 0.04


def bounds_of(model: Any, free: tuple[str, ...], given: Bounds, widening: Any) -> Bounds:
    """The user's bounds or else the defaults, less what the fixed parameters rule out."""
    pairs: dict[str, Any] = {}
    for name, fit in parameters_of(model).items():
        factor = widening if fit.follows_rates else 1
        pairs[name] = fit.lower * factor, fit.upper * factor
    if isinstance(model, CKLS) and "gamma" not in free:  # at zero, rates may be negative
        for name, lowest in ("r0", vasicek.RATE.lower * widening), ("alpha", -pairs["alpha"][1]):
            pairs[name] = jnp.where(model.gamma == 0, lowest, pairs[name][0]), pairs[name][1]
    pairs |= given

    def raise_floor(name: str, floor: Array) -> None:
        pairs[name] = jnp.clip(floor, *pairs[name]), pairs[name][1]

    if isinstance(model, Diffusion):
        raise_floor("r0", model.lowest_state())
    if isinstance(model, MultiFactorDiffusion):
        raise_floor("x0", model.lowest_state())
    if isinstance(model, Constantinides):
        raise_floor("speed", (pairs["sigma"][0] if "sigma" in free else model.sigma) ** 2 / _INSIDE)
    return pairs


class Moving(eqx.Module):
    """A parameter whose bounds, at their widest `lower` and `upper`, move with the others.

    `fit` describes its share of the way between them.
    """

    name: str = eqx.field(static=True)
    fit: Fit = eqx.field(static=True)
    lower: Array
    upper: Array

    @classmethod
    def of(cls, model: Any, free: tuple[str, ...], given: Bounds) -> "Moving | None":
        if isinstance(model, Constantinides):  # whose best fits often lie near the ceiling
            name, fit = "sigma", Fit(0.0, 1.0, squared=True, typical=0.9, knee=1.0)
        elif isinstance(model, CKLS) and "sigma" not in given:
            name, fit = "sigma", Fit(0.0, 1.0, squared=True, typical=0.1, knee=0.1)
        elif isinstance(model, Affine) and all(map(eqx.is_array, (model.gamma, model.delta))):
            name, fit = "delta", Fit(0.0, 1.0, linear=True, typical=0.01, knee=0.01)
        elif isinstance(model, LongstaffSchwartz):
            name, fit = "v0", Fit(0.0, 1.0, typical=0.5, knee=1.0)
        else:
            return None
        return cls(name, fit, *bounds_of(model, free, given, 1)[name]) if name in free else None

    def value(self, model: Any, share: Array) -> Array:
        lower, upper = self._ends(model)
        if self.fit.squared:
            return jnp.sqrt(lower**2 + share**2 * (upper**2 - lower**2))
        return lower + share * (upper - lower)

    def share(self, model: Any) -> Array:
        squared = self.fit.squared
        value, lower, upper = (
            each ** (1 + squared) for each in (getattr(model, self.name), *self._ends(model))
        )
        share = jnp.clip((value - lower) / jnp.where(upper > lower, upper - lower, 1), 1e-20, 1)
        return jnp.sqrt(share) if squared else share

    def _ends(self, model: Any) -> tuple[Array, Array]:
        if isinstance(model, LongstaffSchwartz):  # neither factor is negative
            ends = model.r0 * model.sigma1**2, model.r0 * model.sigma2**2
            return larger(smaller(*ends), self.lower), smaller(larger(*ends), self.upper)
        if isinstance(model, Affine):  # the variance today is not negative
            floor = -model.r0 * values_of(model, "gamma") / _INSIDE
            return jnp.clip(floor, self.lower, self.upper), self.upper
        if isinstance(model, CKLS):  # at a usual rate, the volatility is within Vasicek's bound
            ceiling = vasicek.SIGMA.upper / _USUAL_RATE**model.gamma
        else:
            ceiling = jnp.sqrt(_INSIDE * model.speed)
        return self.lower, jnp.clip(ceiling, self.lower, self.upper)
