"""A standard set of moves in rates and volatilities, under which to revalue a book."""

from typing import Any

import equinox as eqx
import numpy as np

from jaxrates.numerics.piecewise import Piecewise


def standard_scenarios(
    maturities: np.ndarray, has_volatility: bool
) -> dict[str, tuple[np.ndarray, float]]:
    """By name: a change of the zero rate at each maturity, and a factor on the volatilities."""
    level, slope = np.ones(len(maturities)), np.interp(maturities, [2, 10], [-0.0025, 0.0025])
    moves = {f"Rates {size:+} bp": size / 1e4 * level for size in (-100, -25, 25, 100)}
    moves |= {"2Y-10Y steeper by 50 bp": slope, "2Y-10Y flatter by 50 bp": -slope}
    scales = {"Volatility -25%": 0.75, "Volatility +25%": 1.25} if has_volatility else {}
    return {k: (v, 1.0) for k, v in moves.items()} | {k: (0 * level, v) for k, v in scales.items()}


def with_volatilities_scaled(model: Any, scales: np.ndarray) -> Any:
    """A batch of models, whose volatilities are this one's times each of the `scales`."""

    def volatilities(model: Any) -> list[Any]:
        each = [getattr(model, name) for name in getattr(model, "volatilities", ())]
        return [part.values if isinstance(part, Piecewise) else part for part in each]

    return eqx.tree_at(volatilities, model, replace_fn=lambda leaf: np.multiply.outer(scales, leaf))
