"""Prices and their derivatives against the textbooks' formulas in high precision."""

import functools
import itertools

import jax
import numpy as np
import pytest

import jaxrates as jxr
from tests.references import exact, samples
from tests.references.exact import mp
from tests.references.samples import MODELS, OPTIONS, as_sample, precise
from tests.support import assert_close, quick, run_once

QUICK_PRICES = [
    ("Vasicek", "bond_option"),
    ("CIR", "zero_option"),
    ("Merton", "zero_option"),
    ("HoLee", "floor"),
    ("HullWhite", "swaption"),
    ("Steps", "cap"),
    ("ShiftedCIR", "cap"),
]
QUICK_DERIVATIVES = [
    ("Vasicek", "zero", 200),
    ("CIR", "zero", 200),
    ("CIR", "zero_option", 60),
    ("Steps", "swaption", 60),
]
SLOW_DERIVATIVES = [("Merton", "bond_option"), ("HoLee", "cap"), ("ShiftedCIR", "swaption")]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def price_pairs(name, kind, size):
    cases = samples.draw(name, kind, size)
    expected = [float(samples.exact_price(name, kind, precise(case))) for case in cases]
    return samples.library_price(name, kind, as_sample(cases)), np.array(expected), cases


def derivative_pairs(name, kind, size, *, singly):
    """Along a move of all the inputs at once, or of each in turn. A zero bond's are of ln P."""
    rng, cases, moves = np.random.default_rng(size), [], []
    for case in samples.draw(name, kind, size, margin=1e-3):
        for keys in [[key] for key in case if key != "side"] if singly else [case]:
            cases.append(case)
            moves.append(samples.direction(case, keys, rng))

    def ours(case):
        price = samples.library_price(name, kind, case)
        return jax.numpy.log(price) if kind == "zero" else price

    def both_orders(case, move):
        (_, gradient), (forward, curvature) = jax.jvp(jax.value_and_grad(ours), (case,), (move,))
        reverse, second = (sum(part[k] * move[k] for k in move) for part in (gradient, curvature))
        return forward, reverse, second

    def theirs(case, move, step):
        price = samples.exact_price(name, kind, {k: x + step * move[k] for k, x in case.items()})
        return mp.log(price) if kind == "zero" else price

    expected = [
        exact.slopes(functools.partial(theirs, precise(case), move))[1:]
        for case, move in zip(cases, moves, strict=True)
    ]
    actual = run_once(jax.vmap(both_orders), as_sample(cases), as_sample(moves))
    return actual, np.array(expected, float).T, list(zip(cases, moves, strict=True))


@pytest.mark.parametrize("size", [300, slow(3000)])
@pytest.mark.parametrize("name", ["Vasicek", "CIR", "Merton", "Steps", "ShiftedCIR"])
def test_zero_bonds_are_right_to_twelve_digits(name, size):
    actual, expected, cases = price_pairs(name, "zero", size)
    assert_close(actual, expected, rtol=1e-12, cases=cases)


@pytest.mark.parametrize(
    ("name", "kind", "size"),
    [(*pair, 60) for pair in QUICK_PRICES]
    + [slow(*pair, 150) for pair in itertools.product(MODELS, OPTIONS)],
)
def test_options_are_right_to_ten_decimals(name, kind, size):
    actual, expected, cases = price_pairs(name, kind, size)
    assert_close(actual, expected, atol=1e-10, cases=cases)


@pytest.mark.parametrize(
    ("name", "kind", "size", "singly"),
    [(*row, False) for row in QUICK_DERIVATIVES]
    + [slow(name, "zero", 200, True) for name in ("Vasicek", "CIR", "Merton")]
    + [slow(name, "zero_option", 30, True) for name in ("Vasicek", "CIR", "HullWhite")]
    + [slow(*pair, 60, False) for pair in SLOW_DERIVATIVES],
)
@pytest.mark.slow
def test_first_and_second_derivatives_are_right_in_the_corners_too(name, kind, size, singly):
    actual, (first, second), cases = derivative_pairs(name, kind, size, singly=singly)
    assert_close(actual[0], first, rtol=1e-9, atol=1e-10, cases=cases)
    assert_close(actual[1], first, rtol=1e-9, atol=1e-10, cases=cases)
    assert_close(actual[2], second, rtol=1e-7, atol=1e-8, cases=cases)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:jaxrates is running in float32")
@pytest.mark.parametrize("kind", ["zero", "swaption"])
@pytest.mark.parametrize("name", ["Vasicek", "CIR", "Steps"])
def test_float32_is_stable_in_the_corners(name, kind):
    def price_and_gradient(case):
        return jax.value_and_grad(functools.partial(samples.library_price, name, kind))(case)

    drawn = samples.draw(name, kind, 100)
    cases = [{key: np.float32(x) for key, x in case.items()} for case in drawn]
    expected = [float(samples.exact_price(name, kind, precise(case))) for case in cases]
    with jax.enable_x64(False):
        actual, gradient = run_once(jax.vmap(price_and_gradient), as_sample(cases))
    assert_close(actual, expected, rtol=1e-4, atol=1e-5 * (kind != "zero"), cases=cases)
    assert_close(np.isfinite(list(gradient.values())).all(axis=0), True, cases=cases)


@pytest.mark.parametrize("name", quick(MODELS, "Steps", "ShiftedCIR"))
def test_bonds_at_a_future_state_are_right_to_twelve_digits(name):
    rng, cases, expected = np.random.default_rng(1), [], []
    for case in samples.draw(name, "zero_option", 100):
        point, state = precise(case), rng.uniform(0, 0.1)
        model, t, maturity = samples.exact_model(name, point), point["expiry"], case["tenor"]
        maturity += case["expiry"]

        # The reference's own state leaves out a part of the short rate that is known today.
        def forward(log_discount, t=t):
            return -exact.slopes(lambda h: log_discount(t + h))[1]

        known = forward(model.log_discount)
        if name.endswith("CIR"):
            known -= forward(samples.exact_model("CIR", _without_curve(point)).log_discount)
        rate = float(state + (known if name.endswith("CIR") else 0))
        log_a, b = model.bond(t, mp.mpf(maturity))
        if abs(rate) < 1 and -50 < (log_price := log_a - b * (rate - known)) < 5 and b < 1e3:
            cases.append(case | {"maturity": maturity, "state": rate})
            expected.append(float(mp.exp(log_price)))
    sample = as_sample(cases)
    model = samples.library_model(name, sample)
    actual = jxr.discount(model, sample["maturity"], t=sample["expiry"], state=sample["state"])
    assert_close(actual, expected, rtol=1e-12, cases=cases)


def _without_curve(case):
    return {key: x for key, x in case.items() if not key.startswith("rate")}


@pytest.mark.parametrize("size", [8, slow(60)])
@pytest.mark.parametrize("name", ["Vasicek", "CIR", "HullWhite"])
def test_a_consol_is_the_integral_of_the_discount_factors(name, size):
    cases, expected = [], []
    for case in samples.draw(name, "zero", 4 * size):
        log_discount = samples.exact_model(name, precise(case)).log_discount
        edges = [0, *samples.PILLARS, 100, 300, 1000, 3000, 10_000, 30_000]
        if len(cases) == size or log_discount(edges[-1]) > -40 or case.get("speed", 1) < 1e-3:
            continue

        def discount(time, log_discount=log_discount):
            with mp.workdps(200):
                return mp.exp(log_discount(time))

        with mp.workdps(15):
            expected.append(float(0.05 * mp.quad(discount, edges, method="gauss-legendre")))
        cases.append(case)
    actual = jxr.price(samples.library_model(name, as_sample(cases)), jxr.Consol(0.05))
    assert_close(actual, expected, rtol=1e-12, cases=cases)


@pytest.mark.parametrize("strike", [-0.02, -0.0049875208, 0.0, 0.01])
def test_a_swaption_at_negative_rates_is_its_payoff_integrated_over_the_short_rate(strike):
    """No decomposition here: the payoff is integrated against the normal density."""
    flat = exact.log_linear([1], [mp.mpf(-0.005)])
    reference = exact.Gaussian(flat, [mp.mpf(0.05)], [mp.mpf(0.01)])
    std = mp.sqrt(reference.variance(5))
    terms = [(strike + (year == 10), *reference.bond(5, year)) for year in range(6, 11)]

    def payoff(z):
        return 1 - sum(amount * mp.exp(log_a - b * std * z) for amount, log_a, b in terms)

    with mp.workdps(20):
        edges = mp.linspace(mp.findroot(payoff, 0), 12, 5)
        expected = mp.exp(flat(5)) * mp.quad(lambda z: payoff(z) * mp.npdf(z), edges)
    model = jxr.HullWhite(curve=jxr.Curve.flat(-0.005), speed=0.05, sigma=0.01)
    swaption = jxr.Swaption(jxr.Swap.regular(start=5, end=10, fixed_rate=strike), jxr.European(5))
    assert_close(jxr.price(model, swaption), float(expected), atol=1e-14)
