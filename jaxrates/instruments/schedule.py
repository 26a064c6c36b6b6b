"""The one form to which every instrument lowers. Engines see this, and never an instrument."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxrates.curves.base import LogDiscount
from jaxrates.numerics.value import Value


class Flows(NamedTuple):
    """Known amounts at ascending times, on the last axis."""

    times: Array
    amounts: Array

    def value(self, log_discount: LogDiscount) -> Array:
        return jnp.sum(self.amounts * jnp.exp(log_discount(self.times)), axis=-1)

    def padded(self) -> "Flows":
        """With empty flows up to a multiple of four, since XLA vectorises no other short axis."""
        count = self.times.shape[-1]
        widths = [(0, 0)] * (self.times.ndim - 1) + [(0, -count % 4 if 2 < count < 16 else 0)]
        return Flows(jnp.pad(self.times, widths, mode="edge"), jnp.pad(self.amounts, widths))

    def from_date(self, date: Array) -> "Flows":
        """The same flows, with any that lie before `date` (and are worth nothing) moved onto it."""
        return Flows(jnp.where(self.times < date, date, self.times), self.amounts)


class Rights(eqx.Module):
    """Dates on which the owner may take a set of zero bonds, and will if that is worth having.

    Attributes:
        times: the exercise dates, of shape `(rights,)`.
        payoff: what exercise brings the owner, of shape `(rights, flows)`. None lies before its
            date, so the payoff is linear in that day's zero-bond prices.
        owner: +1 for the instrument's holder, −1 for its issuer.
        exclusive: whether using one right ends the others (a Bermudan's) or not (a cap's).
    """

    times: Array
    payoff: Flows
    owner: float = 1.0
    exclusive: bool = eqx.field(static=True, default=False)

    @classmethod
    def single(cls, time: Array, payoff: Flows) -> "Rights":
        payoff = payoff.from_date(time)
        return cls(time[None], Flows(payoff.times[None], payoff.amounts[None]))


class Schedule(NamedTuple):
    """Cash flows and rights. `perpetuity` is a yearly amount, paid continuously and for ever."""

    flows: Flows | None = None
    rights: Rights | None = None
    perpetuity: Array | None = None


class Forwards(NamedTuple):
    """An option as the market quotes it: Σ annuity·E[sign·(forward − strike)]⁺ on the last axis."""

    expiry: Array
    annuity: Array
    forward: Array
    strike: Array
    sign: Array


class AbstractInstrument(Value):
    """A contract, per unit notional. Methods act on one case."""

    @abc.abstractmethod
    def schedule(self, today: LogDiscount) -> Schedule:
        """Lower the contract. Today's discounts serve only to fix a projection curve's spread."""


class AbstractQuotedOption(AbstractInstrument):
    """An option that has an implied volatility."""

    @abc.abstractmethod
    def forwards(self, today: LogDiscount) -> Forwards: ...
