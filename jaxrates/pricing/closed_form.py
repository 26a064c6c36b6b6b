"""Closed forms: discounted flows, and Jamshidian's decomposition of an option on them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrates.instruments.schedule import Rights, Schedule
from jaxrates.models.base import AbstractBondModel, AbstractModel, AbstractTransitionModel
from jaxrates.models.origin import Origin
from jaxrates.numerics.laws import AbstractLaw
from jaxrates.numerics.quadrature import integrate_to_infinity
from jaxrates.numerics.roots import exponential_sum_root
from jaxrates.pricing.engine import AbstractEngine

_WIDTHS = 40.0  # no law has any weight this far from its mean


class ClosedForm(AbstractEngine):
    """Exact prices: flows under any model with a closed-form bond, options under affine ones.

    >>> model = jxr.Vasicek(r0=0.1, speed=0.1, level=0.1, sigma=0.02)
    >>> bond = jxr.Bond([3.5, 4, 4.5, 5], [0.05, 0.05, 0.05, 1.05])
    >>> put = jxr.BondOption(bond, jxr.European(3), strike=0.98, call=False)
    >>> print(f"{jxr.price(model, put, jxr.ClosedForm()):.11f}")
    0.00875125636
    """

    def supports(self, model: AbstractModel, schedule: Schedule) -> bool:
        if not schedule.rights:
            return isinstance(model, AbstractBondModel) and schedule.path is None
        return isinstance(model, AbstractTransitionModel) and not schedule.rights[0].exclusive

    def value(self, origin: Origin, schedule: Schedule) -> Array:
        model, t, x, _ = origin

        def discount(maturity: Array) -> Array:
            return jnp.exp(origin.log_discount(maturity))

        def right(rights: Rights, index: Array, expiry: Array) -> Array:
            payoff = rights.payoff(index, expiry).padded()
            values = payoff.amounts * discount(payoff.times)
            loadings = model.rate_loading(expiry, payoff.times)
            return _positive_part(values, loadings, model.forward_transition(t, x, expiry))

        total = jnp.zeros_like(x)
        if schedule.flows is not None:
            total += schedule.flows.padded().value(origin.log_discount)
        for rights in schedule.rights:
            alive, indices = rights.alive(), jnp.arange(len(rights.times))
            dates = jnp.where(alive, rights.times, 0)
            values = jax.vmap(functools.partial(right, rights))(indices, dates)
            total += rights.owner * jnp.sum(jnp.where(alive, values, 0))
        if schedule.perpetuity is not None:
            total += schedule.perpetuity * integrate_to_infinity(discount, t, model.kinks())
        return total

    def error(self, origin: Origin, schedule: Schedule) -> Array:
        return jnp.zeros_like(origin.x)


@jax.custom_jvp
def _positive_part(values: Array, loadings: Array, law: AbstractLaw) -> Array:
    """The right to take flows that are worth `values` today, by Jamshidian (1989).

    Exercise pays on one side of a critical state. Each flow is then worth its value today times
    the chance of that side, with that flow's zero bond as numeraire.
    """
    return _exercised(values, loadings, law, *_boundary(values, loadings, law))


@_positive_part.defjvp
def _positive_part_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The payoff is zero on the boundary, so moving it changes nothing to first order. Leaving
    # that term out saves its cost, and its rounding error at low volatility. Higher derivatives
    # still see the boundary move.
    critical, side = _boundary(*primals)
    return jax.jvp(functools.partial(_exercised, critical=critical, side=side), primals, tangents)


def _boundary(values: Array, loadings: Array, law: AbstractLaw) -> tuple[Array, Array]:
    slopes, offsets = law.tilt(loadings)
    lowest = -_WIDTHS - jnp.max(jax.lax.stop_gradient(slopes))
    # An error in the boundary enters the price only as its square.
    critical, found, side = exponential_sum_root(values, slopes, offsets, lowest, _WIDTHS, 0.6)
    # With no boundary in reach, exercise is certain or impossible, to every derivative.
    return jnp.where(found, critical, 100 * critical), side


def _exercised(
    values: Array, loadings: Array, law: AbstractLaw, critical: Array, side: Array
) -> Array:
    return jnp.sum(values * law.tilted_probability(loadings, critical, side))
