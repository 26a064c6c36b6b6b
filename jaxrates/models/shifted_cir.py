"""The shifted Cox-Ingersoll-Ross model."""

from jax import Array

from jaxrates.core.inputs import NON_NEGATIVE
from jaxrates.core.value import Number
from jaxrates.curves.base import (
    DECIMAL_RATE,
    SQUARE_ROOT_VOLATILITY,
    AbstractCurve,
    curve_field,
    instantaneous_forward,
    parameter,
)
from jaxrates.models.cir import RATE, SIGMA, SPEED
from jaxrates.models.square_root import AbstractSquareRootModel


class ShiftedCIR(AbstractSquareRootModel):
    """r = shift(t) + x, where x is a `CIR` process and the shift fits `curve`.

    This is CIR++ (Brigo and Mercurio 2001). `r0` is where x starts; the short rate starts at the
    curve's. Each parameter has shape `(*batch,)`.

    >>> curve = jxr.Curve.flat(-0.005)
    >>> model = jxr.ShiftedCIR(curve=curve, r0=0.02, speed=0.2, level=0.03, sigma=0.08)
    >>> print(f"{jxr.zero_rate(model, 7):.4f}")
    -0.0050
    """

    curve: AbstractCurve = curve_field()
    r0: Number = parameter(RATE, NON_NEGATIVE, DECIMAL_RATE)
    speed: Number = parameter(SPEED)
    level: Number = parameter(RATE, DECIMAL_RATE)
    sigma: Number = parameter(SIGMA, NON_NEGATIVE, SQUARE_ROOT_VOLATILITY)

    def _shift_log_discount(self, t: Array) -> Array:
        return self.curve.log_discount(t) - self.factor_log_bond(t, self.r0)

    def short_rate(self, t: Array, x: Array) -> Array:
        return x + instantaneous_forward(self._shift_log_discount, t)

    def state_of(self, t: Array, short_rate: Array) -> Array:
        return short_rate - instantaneous_forward(self._shift_log_discount, t)

    def log_bond(self, t: Array, x: Array, maturity: Array) -> Array:
        shift = self._shift_log_discount(maturity) - self._shift_log_discount(t)
        return shift + self.factor_log_bond(maturity - t, x)

    def long_rate(self) -> Array:
        return self.curve.long_rate()
