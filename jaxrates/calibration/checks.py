"""What `calibrate` refuses, before it compiles anything."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxrates.calibration.bounds import Bounds
from jaxrates.calibration.instrument_quotes import BlackVolQuotes, lowest_quoted_rates
from jaxrates.calibration.parameters import is_function, parameters_of, spec_of, weight_count
from jaxrates.calibration.problem import repriced_curve, reprices_a_curve
from jaxrates.calibration.quotes import (
    AbstractQuotes,
    ParYieldQuotes,
    YieldVolQuotes,
    ZeroRateQuotes,
)
from jaxrates.core.inputs import Requirement, as_floats, check_choice, check_type
from jaxrates.core.value import Value
from jaxrates.curves.base import AbstractCurve
from jaxrates.models.deterministic import Source
from jaxrates.pricing.implied import check_lognormal

_UNBOUNDED = 1000.0
"""Stands in for no bound, as a multiple of the default bounds' width. A fit needs a finite box."""
_JUST_POSITIVE = 1e-6
"""Stands in for no lower bound on a parameter that must be above zero."""
_MOST_WEIGHTS = 64
"""The most weights of functions that a fit takes, since each costs a valuation at every step."""


def as_names(fixed: str | Iterable[str]) -> tuple[str, ...]:
    """The `fixed` argument as a tuple of names, whether it is one name or several."""
    if isinstance(fixed, Mapping):
        raise TypeError(f"fixed takes names, as in {list(fixed)}. Put their values in the model.")
    return (fixed,) if isinstance(fixed, str) else tuple(fixed)


def free_parameters(model: Value, fixed: tuple[str, ...]) -> tuple[str, ...]:
    """The names of the parameters to fit: those that are not fixed, and hold any numbers."""
    kind, names = type(model).__name__, parameters_of(model)
    if not names:
        advice = "Declare them with jaxrates.parameter(lower, upper)"
        advice = "Build it from the quotes" if isinstance(model, AbstractCurve) else advice
        raise TypeError(f"A {kind} has no parameters to fit. {advice}.")
    for name in fixed:
        check_choice(f"Each of {kind}'s fixed parameters", name, names)
    empty = [name for name in names if is_function(model, name) and not weight_count(model, name)]
    if not (free := tuple(name for name in names if name not in (*fixed, *empty))):
        hint = " A function has parameters only if it is a pytree that holds float arrays."
        raise ValueError(
            f"All of {kind}'s parameters are fixed, so nothing can be fitted.{hint * bool(empty)}"
        )
    return free


def check_weights(model: Source, free: tuple[str, ...]) -> None:
    """Refuse functions that have too many weights between them."""
    kind = type(model).__name__
    counts = {name: count for name in free if (count := weight_count(model, name))}
    if (total := sum(counts.values())) > _MOST_WEIGHTS:
        raise ValueError(
            f"{kind} has {total:,} weights in its {' and '.join(counts)}, but a fit takes at "
            f"most {_MOST_WEIGHTS}, since each costs a valuation at every step. Hold them with "
            f"fixed={list(counts)}, or train them in an optax loop of your own, with unconstrain."
        )


def check_quotes(model: Source, quotes: tuple[Any, ...]) -> None:
    """Refuse what is not quotes, and quotes that the model or curve could never fit."""
    if not quotes:
        raise ValueError("quotes must not be an empty list.")
    for each in quotes:
        check_type(
            "quotes", each, AbstractQuotes, "quotes, such as ZeroRateQuotes, or a list of them"
        )
    kind = type(model).__name__
    if isinstance(model, AbstractCurve):
        if any(isinstance(each, YieldVolQuotes) for each in quotes):
            raise TypeError(f"A {kind} curve has no volatility, so it cannot fit YieldVolQuotes.")
    elif reprices_a_curve(model):
        if all(isinstance(each, ZeroRateQuotes | ParYieldQuotes) for each in quotes):
            raise TypeError(
                f"{kind} reprices its curve whatever its parameters, so rates cannot determine "
                "them. Build the curve from the rates, and fit to option quotes or YieldVolQuotes."
            )
        for each in quotes:
            if isinstance(each, BlackVolQuotes):
                check_lognormal(lowest_quoted_rates(repriced_curve(model), each))


def as_bounds(model: Value, bounds: Mapping[str, Any] | None) -> Bounds:
    """The `bounds` argument, with each pair checked."""
    check_type("bounds", bounds, Mapping | None, "a dictionary such as {'speed': (0.01, 5)}")
    return {name: checked_bounds(model, name, pair) for name, pair in (bounds or {}).items()}


def checked_bounds(model: Value, name: str, pair: Any) -> tuple[Any, Any]:
    """The user's bounds of one parameter, with a finite stand-in for None or an infinity.

    Each must be a valid value of the parameter. Rules that only warn of a wrong unit do not apply.
    """
    kind, fits = model.__class__, parameters_of(model)
    check_choice(f"Each of {kind.__name__}'s bounded parameters", name, fits)
    if not hasattr(pair, "__len__") or len(pair) != 2:
        raise ValueError(f"The bounds of {name} must be a pair (lower, upper), but are {pair!r}.")
    rules = [rule for rule in spec_of(model, name).rules if rule.suspicion is None]
    rules = [] if is_function(model, name) else rules
    far = _UNBOUNDED * (fits[name].upper - fits[name].lower)
    lowest = next(
        x for x in (-far, 0.0, _JUST_POSITIVE) if all(r.holds(np.float64(x)) for r in rules)
    )

    ends = []
    for end, given, infinity, stand_in in (
        ("lower", pair[0], -np.inf, lowest),
        ("upper", pair[1], np.inf, far),
    ):
        value = as_floats(f"The {end} bound of {name}", infinity if given is None else given)
        value = value.__array_namespace__().where(value == infinity, stand_in, value)
        for rule in rules:
            rule.check(f"The {end} bound of {name}", value)
        ends.append(value)
    message = f"The bounds of {name} must be (lower, upper) in that order, but are {{}} and {{}}"
    Requirement(ends[0] <= ends[1], message, tuple(ends)).enforce()
    return ends[0], ends[1]
