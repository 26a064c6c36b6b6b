"""The Gaussian family against published values, QuantLib, mpmath and its one-factor relatives."""

import jax
import mpmath as mp
import numpy as np
import pytest
import QuantLib as ql

import jaxrates as jxr
from tests.multifactor.models import (
    BERMUDAN,
    CAP,
    CURVE,
    EUROPEAN,
    MODELS,
    PAIR,
    PILLARS,
    RATES,
    discount_function,
)
from tests.references import quantlib, two_factors
from tests.support import assert_close, difference, run_once, tuned

G2 = MODELS["G2"]
LONG = jxr.Swaption(jxr.Swap.regular(start=1, end=10, fixed_rate=0.043), jxr.Bermudan(range(1, 10)))


def drawn(count, seed, *, wild=False):
    """G2's parameters."""
    uniform = np.random.default_rng(seed).uniform
    rho = np.clip(uniform(-1.2, 1.1, count), -1, 1) if wild else uniform(-0.95, 0.9, count)
    speeds = np.exp(uniform(-2.5, 1, count)), uniform(0.01, 0.2, count)
    sigmas = uniform(0.003, 0.022, count), uniform(0.003, 0.015, count)
    return dict(zip(PAIR, (speeds[0], sigmas[0], speeds[1], sigmas[1], rho), strict=True))


def test_swaptions_agree_with_quantlib_on_a_fine_grid_and_with_the_reference_values():
    count, rng = 60, np.random.default_rng(1)
    terms, rates = drawn(count, 0), np.where(np.arange(count)[:, None] % 2, RATES, RATES - 0.05)
    start, tenor = rng.choice([1, 2, 5, 10, 20], count), rng.choice([1, 2, 5, 10, 20], count)
    strike, sign = rates[:, 0] + rng.uniform(-0.015, 0.015, count), rng.choice([-1, 1], count)
    for name, values in terms.items():
        values[:2] = PAIR[name]
    rates[:2], start[:2], tenor[:2] = (RATES, np.full(9, -0.005)), 5, (10, 5)
    strike[:2], sign[:2] = (0.045, -0.0049875208), 1

    swaps = jxr.Swap.regular(start=start, end=start + tenor, fixed_rate=strike, payer=sign)
    model = jxr.G2(curve=jxr.Curve.from_zero_rates(PILLARS, rates), **terms)
    ours = jxr.price(model, jxr.Swaption(swaps, jxr.European(start)))
    assert_close(ours[:2], [0.040469146, 0.02517865], atol=np.array([1e-9, 5e-9]))

    def theirs(n):
        handle = quantlib.curve(PILLARS, rates[n])
        engine = ql.G2SwaptionEngine(ql.G2(handle, *(each[n] for each in terms.values())), 12, 1500)
        dates = start[n], start[n] + tenor[n]
        return quantlib.value(quantlib.swaption(handle, *dates, strike[n], sign[n]), engine)

    # Its root search fails at negative strikes, which the next test covers.
    known = np.flatnonzero(strike > 0)
    assert_close(ours[known], list(map(theirs, known)), atol=1e-9)
    assert np.sum(rates[known, 0] < 0) > 3

    def integral(n):
        def discount(t):
            return np.exp(np.interp(t, [0, *PILLARS], np.append(0, -rates[n] * PILLARS)))

        own = two_factors.G2(discount, *(each[n] for each in terms.values()))
        return two_factors.european(own, start[n] + np.arange(tenor[n] + 1), strike[n], sign[n])

    negative = np.flatnonzero(strike <= 0)
    assert_close(ours[negative], list(map(integral, negative)), atol=1e-10)


def test_options_on_zeros_agree_with_quantlib():
    terms, handle = drawn(20, 2, wild=True), quantlib.curve(PILLARS, RATES)
    option = jxr.BondOption(jxr.ZeroBond(9), jxr.European(4), strike=0.8)
    expected = [
        ql.G2(handle, *row).discountBondOption(ql.Option.Call, 0.8, 4, 9)
        for row in zip(*terms.values(), strict=True)
    ]
    assert_close(jxr.price(jxr.G2(curve=CURVE, **terms), option), expected, atol=1e-13)


SPEEDS = np.array(
    [[0, 0], [0.3, 0.3], [1e-9, 0], [0.1, -0.1], [0.03, 0.0299], [4, 1e-5], [-0.05, 2]]
)


def exact_log_bond(loadings, state, sigmas, rho, term):
    """−B·x + ½∫BᵀCB, where `loadings` gives B at any term."""

    def noise(s):
        p, q = (b * sigma for b, sigma in zip(loadings(s), sigmas, strict=True))
        return p * p + 2 * rho * p * q + q * q

    return mp.quad(noise, [0, 1, term]) / 2 - mp.fdot(loadings(mp.mpf(term)), state)


@pytest.mark.parametrize("kind", ["Langetieg", "HullWhiteTwoFactor"])
def test_bonds_keep_their_digits_where_speeds_are_equal_zero_or_opposite(kind):
    rho, state, sigmas = np.array([1, -1, 0.5, -1, 1, -0.3, 0.2]), (0.03, 0.002), (0.01, 0.001)
    if kind == "Langetieg":
        model = jxr.Langetieg(x0=state, speed=SPEEDS, sigma=sigmas, level=0, rho=rho[:, None])
    else:
        terms = dict(
            zip(PAIR, (SPEEDS[:, 0], sigmas[0], SPEEDS[:, 1], sigmas[1], rho), strict=True)
        )
        model = jxr.HullWhiteTwoFactor(r0=state[0], u0=state[1], **terms)

    def exact(a, b, rho, term):
        a, b = mp.mpf(a) + mp.mpf("1e-25"), mp.mpf(b) + mp.mpf("3e-25")

        def loadings(s):
            first, second = (-mp.expm1(-speed * s) / speed for speed in (a, b))
            return first, second if kind == "Langetieg" else (second - first) / (a - b)

        return float(exact_log_bond(loadings, state, sigmas, rho, term))

    with mp.workdps(45):
        expected = [
            [exact(*row, r, t) for row, r in zip(SPEEDS, rho, strict=True)] for t in (2, 20)
        ]
    logs = np.log(jxr.discount(model, [[2], [20]]))
    assert_close(logs, expected, rtol=1e-12, atol=1e-14)


def test_hulls_model_has_his_b_and_c():
    a, b, term = PAIR["speed1"], PAIR["speed2"], np.array([0.5, 4, 30])
    hulls = np.exp(-a * term) / (a * (a - b)) - np.exp(-b * term) / (b * (a - b)) + 1 / (a * b)
    loadings = jxr.affine_coefficients(MODELS["Hull"], 3 + term, t=3)[1]
    assert_close(loadings.T, [-np.expm1(-a * term) / a, hulls], rtol=1e-12)


def mapped_to_g2(speed1, sigma1, speed2, sigma2, rho):
    """y = u/(a − b), and x is the rest of the short rate."""
    eta = sigma2 / (speed1 - speed2)
    sigma = np.sqrt(sigma1**2 + eta**2 - 2 * rho * sigma1 * eta)
    terms = speed1, sigma, speed2, eta, (sigma1 * rho - eta) / sigma
    return jxr.G2(curve=CURVE, **dict(zip(PAIR, terms, strict=True)))


@pytest.mark.parametrize(
    "contract", [CAP, *(pytest.param(c, marks=pytest.mark.slow) for c in (EUROPEAN, BERMUDAN))]
)
def test_hulls_model_is_the_g2_that_it_maps_to(contract):
    terms = PAIR | {"sigma2": 0.003}
    expected = jxr.price(mapped_to_g2(**terms), contract)
    error = 1e-8 if contract is BERMUDAN else 1e-13  # quadrature adds 1e-8 to each variance
    assert_close(jxr.price(MODELS["HullWhiteTwoFactor"], contract), expected, atol=error)


@pytest.mark.parametrize(
    ("contract", "error"),
    [(EUROPEAN, 1e-13), pytest.param(BERMUDAN, 1e-6, marks=pytest.mark.slow)],
)
def test_g2_collapses_to_hull_white_and_ho_lee(contract, error):
    """With one factor silent, or two that share a speed; and with no volatility at all."""
    rows = [
        (0.1, 0.01, 0.7, 0, 0.3),
        (0.7, 0, 0.1, 0.01, -1),
        (0.1, 0.004, 0.1, 0.006, 1),
        (0.1, 0.016, 0.1, 0.006, -1),
        (0.1, 0.008, 0.1, 0.006, 0),
        (0, 0.008, 0, 0.006, 0),
        (0.1, 0, 0.3, 0, 0),
        (0.1, 0.01, 0.1, 0.01, -1),
    ]
    model = jxr.G2(curve=CURVE, **dict(zip(PAIR, np.transpose(rows), strict=True)))
    one = jxr.HullWhite(curve=CURVE, speed=[0.1] * 5 + [0] * 3, sigma=[0.01] * 6 + [0] * 2)
    assert_close(jxr.price(model, contract), jxr.price(one, contract), atol=error)


@pytest.mark.slow
@pytest.mark.parametrize(("contract", "error"), [(EUROPEAN, 1e-8), (CAP, 1e-8), (BERMUDAN, 1e-3)])
def test_gradients_hold_at_the_edges_of_the_parameters(contract, error):
    rows = [(0.1, 0.01, 0.7, 0, 0.3), (0.1, 0.004, 0.1, 0.006, 1), (0, 0.01, 0.5, 0.01, -1)]
    model = jxr.G2(curve=CURVE, **dict(zip(PAIR, np.transpose(rows), strict=True)))
    gradient = run_once(jax.grad(lambda m: jxr.price(m, contract).sum()), model)
    for name in PAIR:
        step = -1e-4 * np.sign(model.rho) if name == "rho" else 1e-5

        def moved(n, name=name, step=step):
            terms = {each: getattr(model, each) + n * step * (each == name) for each in PAIR}
            return np.asarray(jxr.price(jxr.G2(curve=CURVE, **terms), contract))

        inward = (18 * moved(1) - 11 * moved(0) - 9 * moved(2) + 2 * moved(3)) / (6 * step)
        assert_close(getattr(gradient, name), inward, atol=error, rtol=10 * error, cases=[name] * 3)


@pytest.mark.slow
def test_langetieg_collapses_to_vasicek_and_three_factors_to_two():
    terms = {"x0": [0.01, -0.02, 0.004], "speed": 0.2, "sigma": [0.003, 0.004, 0.012]}
    vasicek = jxr.Vasicek(r0=0.044, speed=0.2, level=0.05, sigma=0.013)
    alike = jxr.Langetieg(**terms, level=0.05, rho=np.eye(3))
    assert_close(jxr.price(alike, EUROPEAN), jxr.price(vasicek, EUROPEAN), atol=1e-13)
    assert_close(jxr.long_rate(alike), jxr.long_rate(vasicek), atol=1e-15)

    three = jxr.Langetieg(**terms | {"speed": [0.9, 0.9, 0.05]}, level=0.05, rho=[0, -0.3, -0.4])
    merged = {"x0": [-0.01, 0.004], "speed": [0.9, 0.05], "sigma": [0.005, 0.012]}
    two = jxr.Langetieg(**merged, level=0.05, rho=-0.5)
    assert_close(jxr.price(three, EUROPEAN), jxr.price(two, EUROPEAN), atol=1e-12)


def test_the_bermudan_has_its_reference_value():
    assert_close(jxr.price(G2, LONG), 0.0330514, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("dates", [(1, 10, 1), (5, 30, 1), (0.5, 8, 2)], ids=str)
def test_bermudans_are_within_a_tenth_of_a_basis_point_and_their_errors_are_honest(dates):
    (start, end, frequency), terms, rng = dates, drawn(8, 3, wild=True), np.random.default_rng(4)
    strike, sign = rng.uniform(0.035, 0.052, 8), rng.choice([-1, 1], 8)
    swap = jxr.Swap.regular(
        start=start, end=end, frequency=frequency, fixed_rate=strike, payer=sign
    )
    times = np.arange(start * frequency, end * frequency + 1) / frequency
    found = tuned(jxr.valuation)(
        jxr.G2(curve=CURVE, **terms), jxr.Swaption(swap, jxr.Bermudan(times[:-1]))
    )
    expected = [
        two_factors.swaption(two_factors.G2(discount_function, *own), times, k, times[:-1], s)
        for *own, k, s in zip(*terms.values(), strike, sign, strict=True)
    ]
    assert_close(found.price, expected, atol=1e-5)
    assert_close(found.price, expected, atol=found.error + 5e-7)  # the reference's own error
    assert found.error.max() < 1e-4


@pytest.mark.slow
def test_a_bermudans_greeks_agree_with_bumps_of_a_fine_grid():
    found, fine = tuned(jxr.greeks)(G2, BERMUDAN), jxr.Quadrature(160)

    def shifted(h):
        terms = PAIR | {"sigma1": 0.01 + h, "sigma2": 0.008 + h}
        return jxr.price(jxr.G2(curve=CURVE, **terms), BERMUDAN, fine)

    assert_close(found.vega, difference(shifted, 2e-4), rtol=1e-4)

    # Moving a factor moves today's curve by its loading, and leaves the dynamics as they are.
    years = np.arange(1.0, 7)
    loadings = -np.expm1(-np.outer([0.5, 0.05], years)) / [[0.5], [0.05]]

    def moved(bump):
        curve = jxr.Curve.from_discounts(years, discount_function(years) * np.exp(-bump @ loadings))
        return jxr.price(jxr.G2(curve=curve, **PAIR), BERMUDAN, fine)

    def slopes(at):
        return np.array([difference(lambda h, e=e: moved(at + h * e), 4e-4) for e in np.eye(2)])

    assert_close(found.delta, slopes(np.zeros(2)), rtol=1e-4)
    gamma = [difference(lambda h, e=e: slopes(h * e), 4e-4) for e in np.eye(2)]
    assert_close(found.gamma, gamma, rtol=2e-3)


def test_the_yields_covariance_is_the_textbooks():
    terms = np.array([0.25, 2, 10, 30])
    loadings = -np.expm1(-np.outer(terms, [0.5, 0.05])) / np.outer(terms, [0.5, 0.05])
    noise = np.outer([0.01, 0.008], [0.01, 0.008]) * [[1, -0.7], [-0.7, 1]]
    expected = loadings @ noise @ loadings.T
    deviations = np.sqrt(np.diag(expected))
    assert_close(jxr.yield_covariance(G2, 3 + terms, t=3, state=[0.01, 0]), expected, rtol=1e-12)
    assert_close(jxr.yield_volatility(G2, terms), deviations, rtol=1e-12)
    correlation = expected / np.outer(deviations, deviations)
    assert_close(jxr.yield_correlation(G2, terms), correlation, rtol=1e-12)


def test_a_later_bond_is_the_textbooks():
    own = two_factors.G2(discount_function, *PAIR.values())
    states = np.array([[0.01, -0.02], [0, 0], [-0.03, 0.04]])
    expected = own.bond(2.5, *states.T, 11)
    assert_close(jxr.discount(G2, 11, t=2.5, state=states), expected, rtol=1e-13)
