"""Seeded random cases, a good share of them in corners, for the library and for mpmath alike.

A case is a flat dictionary of numbers, and a sample is the same dictionary of arrays.
"""

import zlib
from itertools import pairwise

import jax.numpy as jnp
import numpy as np

import jaxrates as jxr
from tests.references import exact
from tests.references.exact import mp

MODELS = ("Vasicek", "CIR", "Merton", "HoLee", "HullWhite", "Steps", "ShiftedCIR")
OPTIONS = ("zero_option", "bond_option", "swaption", "cap", "floor")
PILLARS, SPEED_KNOTS, SIGMA_KNOTS = (1.0, 2.0, 5.0, 10.0, 30.0), (2.0, 7.0), (0.5, 2.0, 12.0)
PERIODS = 4
_TIME_UNIT, _SPEED_UNIT, _RATE_UNIT = 1.0, 0.1, 0.01


def _row(case, name):
    return [case[key] for key in sorted(case) if key[:-1] == name]


def _dates(case):
    return [case["expiry"] + case["tenor"] * k / PERIODS for k in range(PERIODS + 1)]


def library_model(name, case):
    def row(name):
        return jnp.stack(_row(case, name), axis=-1)

    fields = {key: case[key] for key in ("r0", "speed", "level", "drift", "sigma") if key in case}
    if "rate0" in case:
        fields["curve"] = jxr.Curve.from_zero_rates(PILLARS, row("rate"))
    if name == "Steps":
        speed = jxr.Piecewise(SPEED_KNOTS, row("speed"))
        return jxr.HullWhite(speed=speed, sigma=jxr.Piecewise(SIGMA_KNOTS, row("sigma")), **fields)
    return getattr(jxr, name)(**fields)


def library_price(name, kind, case):
    model = library_model(name, case)
    if kind == "zero":
        return jxr.price(model, jxr.ZeroBond(case["tenor"]))
    dates, strike, side = jnp.stack(_dates(case), axis=-1), case["strike"], case["side"]
    exercise = jxr.European(case["expiry"])
    if kind in ("cap", "floor"):
        return jxr.price(model, (jxr.Cap if kind == "cap" else jxr.Floor)(dates, strike))
    if kind == "swaption":
        return jxr.price(model, jxr.Swaption(jxr.Swap(dates, strike, payer=side), exercise))
    bond = jxr.ZeroBond(dates[..., -1])
    if kind == "bond_option":
        bond = jxr.Bond(dates[..., 1:], case["coupon"][..., None] + np.eye(PERIODS)[-1])
    return jxr.price(model, jxr.BondOption(bond, exercise, strike=strike, call=side))


def exact_model(name, case):
    curve = exact.log_linear(PILLARS, _row(case, "rate")) if "rate0" in case else None
    if name == "Steps":
        speeds, sigmas = _row(case, "speed"), _row(case, "sigma")
        return exact.Gaussian(curve, speeds, sigmas, SPEED_KNOTS, SIGMA_KNOTS)
    if name.endswith("CIR"):
        return exact.SquareRoot(case["r0"], case["speed"], case["level"], case["sigma"], curve)
    if name == "Vasicek":
        curve = exact.vasicek(case["r0"], case["speed"], case["level"], case["sigma"])
    if name == "Merton":
        curve = exact.merton(case["r0"], case["drift"], case["sigma"])
    return exact.Gaussian(curve, [case.get("speed", exact.number(0))], [case["sigma"]])


def _bond_flows(kind, case):
    dates = _dates(case)
    coupon = case["coupon"] if kind == "bond_option" else 0
    return [(date, coupon) for date in dates[1:-1]] + [(dates[-1], 1 + coupon)]


def exact_price(name, kind, case):
    model = exact_model(name, case)
    if kind == "zero":
        return mp.exp(model.log_discount(case["tenor"]))
    dates, strike, side = _dates(case), case["strike"], mp.sign(case["side"])
    payment = strike * case["tenor"] / PERIODS
    if kind in ("cap", "floor"):
        side = 1 if kind == "cap" else -1
        rights = [[(start, 1), (end, -1 - payment)] for start, end in pairwise(dates)]
    elif kind == "swaption":
        fixed = [(date, -payment) for date in dates[1:-1]]
        rights = [[(dates[0], 1), *fixed, (dates[-1], -1 - payment)]]
    else:
        rights = [[(dates[0], -strike), *_bond_flows(kind, case)]]
    return sum(
        exact.option(model, flows[0][0], [(time, side * amount) for time, amount in flows])
        for flows in rights
    )


def precise(case):
    """The case in mpmath's numbers. Only what the textbooks divide by is moved off zero."""
    divisors = ("speed", "sigma", "expiry")
    return {
        key: exact.number(x) if key.startswith(divisors) else mp.mpf(float(x))
        for key, x in case.items()
    }


def _draw_model(name, rng):
    def mixed(corners, usual):
        return rng.choice(corners) if rng.random() < 0.35 else usual

    def spread(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high)))

    def speed():
        return mixed([0, 0, 1e-12, 1e-7, -1e-7, 1e-4, -0.02, -0.2, 6], spread(0.005, 3))

    def sigma():
        return mixed([0, 0, 1e-12, 1e-9, 1e-5], spread(0.005, 0.8) if root else spread(1e-3, 0.05))

    def rate():
        return mixed([0, 0, 1e-9], rng.uniform(0 if root else -0.03, 0.12))

    case, root = {}, name.endswith("CIR")
    if name in ("HoLee", "HullWhite", "Steps", "ShiftedCIR"):
        rates = rng.uniform(-0.015, 0.08) + rng.normal(0, 0.003, len(PILLARS)).cumsum()
        case = {f"rate{i}": rate for i, rate in enumerate(rates)}
    if name == "Steps":
        case |= {f"speed{i}": speed() for i in range(len(SPEED_KNOTS) + 1)}
        return case | {f"sigma{i}": sigma() for i in range(len(SIGMA_KNOTS) + 1)}
    case["sigma"] = sigma()
    if name == "Merton":
        case |= {"r0": rate(), "drift": mixed([0], rng.normal(0, 0.003))}
    elif name != "HoLee":
        case["speed"] = speed()
    if root or name == "Vasicek":
        case |= {"r0": rate(), "level": rate() * (-1 if root and case["speed"] < 0 else 1)}
    return case


def _draw(name, kind, rng, margin):
    """One case, or None if a zero bond in it lies outside e⁻⁵⁰ to e⁵."""
    case = _draw_model(name, rng)
    model = exact_model(name, precise(case))
    if kind == "zero":
        case["tenor"] = rng.choice([0, 1e-8, 200, 200, *np.exp(rng.uniform(-4, 5.3, 8))])
        return case if -50 < model.log_discount(mp.mpf(case["tenor"])) < 5 else None

    case["expiry"] = rng.choice([0, 0, 1e-5, 1 / 365, 100, *np.exp(rng.uniform(-2, 3.4, 9))])
    case["tenor"] = rng.choice([0.01, 100, *np.exp(rng.uniform(-1, 3.4, 8))])
    case["side"] = rng.choice([-1.0, 1.0])
    if kind == "bond_option":
        case["coupon"] = rng.uniform(-0.02, 0.1)
    point = precise(case)
    dates = _dates(point)
    if not all(-50 < model.log_discount(date) < 5 for date in dates):
        return None

    # Strikes lie a few standard deviations from the forward, and at least `margin` from it.
    width = model.bond(dates[0], dates[-1])[1] * mp.sqrt(model.variance(dates[0]))
    distance = rng.normal(0, 1.5) * min(width, 1) if rng.random() < 0.85 else rng.normal(0, 0.2)
    distance += margin if distance >= 0 else -margin
    start, end = (mp.exp(model.log_discount(date)) for date in (dates[0], dates[-1]))
    if kind.endswith("option"):
        forward = exact.present_value(model, _bond_flows(kind, point)) / start
        strike = rng.choice([-0.1, 0]) if rng.random() < 0.05 else forward * mp.exp(distance)
        # A negative strike and a negative coupon together would change the flows' sign twice.
        once = strike >= 0 or case.get("coupon", 0) >= 0
        return case | {"strike": float(strike)} if abs(strike) < 20 and once else None
    annuity = exact.present_value(model, [(date, case["tenor"] / PERIODS) for date in dates[1:]])
    strike = (start - end) / annuity + distance / max(case["tenor"], 1)
    return case | {"strike": float(strike)} if abs(strike) < 1 else None


def draw(name, kind, size, margin=0.0, seed=0):
    """A list of `size` cases, which follow from the arguments."""
    rng, cases = np.random.default_rng(zlib.crc32(f"{name} {kind} {size}".encode(), seed)), []
    while len(cases) < size:
        if (case := _draw(name, kind, rng, margin)) is not None:
            cases.append({key: float(x) for key, x in case.items()})
    return cases


def as_sample(cases):
    return {key: np.array([case[key] for case in cases]) for key in cases[0]}


def direction(case, keys, rng):
    """A random move of these inputs, each in its natural unit, that leaves the case valid."""
    units = {"expir": _TIME_UNIT, "tenor": _TIME_UNIT, "speed": _SPEED_UNIT, "side": 0.0}
    move = {
        key: units.get(key[:5], _RATE_UNIT) * rng.uniform(0.5, 1) * (key in keys) for key in case
    }
    if case.get("speed", 0) < 0 and "level" in move:
        move["level"] *= -1
    return move
