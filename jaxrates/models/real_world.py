"""The change between the real world and the risk-neutral one."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxrates.models.base import AbstractModel
from jaxrates.numerics.batching import nan_unless
from jaxrates.numerics.inputs import ArrayLike, Requirement, check_type, checked, is_traced
from jaxrates.numerics.value import (
    Number,
    Value,
    batch_shape_of,
    map_leaves,
    nested,
    numbers,
    specs,
)


class RealWorld(Value):
    """The short rate's real-world dynamics, which give its law but no prices.

    The drift is `model`'s plus `market_price_of_risk` × diffusion. So `RealWorld(model)` says
    that the model's own parameters are real-world ones, as when they come from a time series.

    >>> history = jxr.RealWorld(jxr.Vasicek(r0=0.003, speed=0.136, level=0.0168, sigma=0.0119))
    >>> print(f"{jxr.to_risk_neutral(history, -0.175).level:.4f}")
    0.0321
    """

    model: AbstractModel = nested(AbstractModel, expected="a model")
    market_price_of_risk: Number = numbers(default=0.0)


def check_risk_neutral(source: Any) -> None:
    if isinstance(source, RealWorld):
        raise TypeError(
            "Prices and rates need risk-neutral dynamics, but this is a RealWorld. "
            "Convert it with to_risk_neutral(real_world, market_price_of_risk)."
        )


def to_real_world(model: AbstractModel, market_price_of_risk: ArrayLike) -> RealWorld:
    """The dynamics whose drift is the model's plus λ × diffusion. λ is usually negative.

    In a square-root model λ = κ√r, and the number passed is κ.

    >>> model = jxr.Vasicek(r0=0.03, speed=0.1, level=0.05, sigma=0.01)
    >>> print(f"{jxr.stationary_law(jxr.to_real_world(model, -0.2)).mean:.4f}")
    0.0300
    """
    return RealWorld(model, market_price_of_risk)


def to_risk_neutral(real_world: RealWorld, market_price_of_risk: ArrayLike) -> Any:
    """The model whose drift is the real-world one less λ × diffusion: `to_real_world` undone.

    A curve-fitted model can only be recovered with the λ that it was given, since any other
    would not reprice its curve.

    >>> model = jxr.CIR(r0=0.03, speed=0.3, level=0.04, sigma=0.1)
    >>> print(f"{jxr.to_risk_neutral(jxr.to_real_world(model, -1), 0).speed:.4f}")
    0.4000
    """
    check_type("real_world", real_world, RealWorld, "a RealWorld")
    given = checked("market_price_of_risk", market_price_of_risk)
    batch_shape_of((real_world, given))
    dtype = real_world.model.initial_state().dtype
    held = real_world.market_price_of_risk.astype(dtype)
    model, exists = real_world.model.with_added_drift(held - jnp.asarray(given, dtype))
    message = (
        f"No {type(model).__name__} has the drift that a market price of risk of {{}} implies. "
        "Pass the one that it was given: only a model whose drift keeps its form can take another"
    )
    Requirement(exists, message, (given,)).enforce()
    if not is_traced(exists):
        return model

    def spoil(leaf: Array, rank: int) -> Array:
        return nan_unless(jnp.expand_dims(exists, range(-rank, 0)), leaf)

    # A parameter of NaN makes that member invalid, and so everything computed from it NaN.
    name = "sigma" if hasattr(model, "sigma") else next(iter(specs(type(model))))
    return eqx.tree_at(
        lambda model: getattr(model, name),
        model,
        replace_fn=lambda sigma: map_leaves(spoil, sigma),
    )
