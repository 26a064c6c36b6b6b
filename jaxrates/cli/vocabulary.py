"""The models and quotes on offer, and the record of their fits."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np


class Model(StrEnum):
    VASICEK = "vasicek"
    CIR = "cir"
    HULL_WHITE = "hull-white"

    @property
    def label(self) -> str:
        return "CIR" if self is Model.CIR else self.title()

    @property
    def parameters(self) -> tuple[str, ...]:
        return ("speed", "sigma") if self is Model.HULL_WHITE else ("r0", "speed", "level", "sigma")


class Quotes(StrEnum):
    PAR = "par"
    ZERO = "zero"

    @property
    def noun(self) -> str:
        return "par yield" if self is Quotes.PAR else "zero rate"

    @property
    def convention(self) -> str:
        return "semiannual coupons" if self is Quotes.PAR else "continuous compounding"


@dataclass(frozen=True)
class Fits:
    """One fit a day, in NumPy arrays whose first axis is the day. NaN marks a day not fitted."""

    model: Model
    quotes: Quotes
    dates: np.ndarray
    maturities: np.ndarray
    market: np.ndarray  # [day, maturity]: yields, or for Hull-White their volatilities
    residuals: np.ndarray  # [day, maturity]: model − market
    parameters: dict[str, np.ndarray]
    at_bound: dict[str, np.ndarray]
    rmse: np.ndarray
    converged: np.ndarray

    @property
    def fitted(self) -> np.ndarray:
        return np.isfinite(self.rmse)

    @property
    def last(self) -> int:
        """The latest day that was fitted."""
        return int(np.flatnonzero(self.fitted)[-1])

    @property
    def target(self) -> str:
        """What `market` and `residuals` measure."""
        return "yield volatility" if self.model is Model.HULL_WHITE else self.quotes.noun

    def bounds_reached(self, day: int) -> list[str]:
        return [name for name, reached in self.at_bound.items() if reached[day]]


def tenor(years: float) -> str:
    """A maturity as the market names it.

    >>> [tenor(years) for years in (28 / 365, 0.125, 0.5, 1.5, 10)]
    ['28D', '1.5M', '6M', '18M', '10Y']
    """
    for unit, count, step in (("Y", years, 1), ("M", years * 12, 0.5), ("D", years * 365, 1)):
        if abs(count / step - round(count / step)) < 1e-6:
            return f"{count:g}{unit}"
    return f"{years:g}Y"


def counted(count: int, noun: str) -> str:
    return {0: f"no {noun}s", 1: f"1 {noun}"}.get(count, f"{count:,} {noun}s")
