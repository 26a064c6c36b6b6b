"""Bermudans, Americans and callable bonds, and every European contract on every grid."""

from functools import cache

import jax
import numpy as np
import pytest

import jaxrates as jxr
from tests.references import grid, quantlib
from tests.support import assert_close, quick, run_once

PILLARS = [1, 2, 3, 5, 7, 10, 20, 30, 40]
RATES = np.array([4.2, 4.1, 4.05, 4.1, 4.2, 4.3, 4.6, 4.5, 4.4]) / 100
CURVE, LOG_DISCOUNT = jxr.Curve.from_zero_rates(PILLARS, RATES), grid.curve(PILLARS, RATES)
HULL_WHITE = jxr.HullWhite(curve=CURVE, speed=0.05, sigma=0.01)
LOGNORMAL = jxr.BlackKarasinski(curve=CURVE, speed=0.1, sigma=0.2)
CIR = jxr.CIR(r0=0.04, speed=0.2, level=0.045, sigma=0.08)

# Each model, the same for the reference grid, and the accuracy that its default engine promises.
MODELS = {
    "HullWhite": (HULL_WHITE, grid.HullWhite(LOG_DISCOUNT, 0.05, 0.01), 1e-5),
    "BlackKarasinski": (LOGNORMAL, grid.BlackKarasinski(LOG_DISCOUNT, 0.1, 0.2), 1e-5),
    "CIR": (CIR, grid.CIR(0.04, 0.2, 0.045, 0.08), 1e-5),
}
# The binomial tree is of first order, and is held to a basis point.
ENGINES = {
    "quadrature": (jxr.Quadrature(), 1e-5),
    "trinomial": (jxr.TrinomialTree(), 1e-5),
    "binomial": (jxr.BinomialTree(), 1e-4),
}

SWAP = jxr.Swap.regular(start=1, end=10, fixed_rate=0.043)
BERMUDAN = jxr.Swaption(SWAP, jxr.Bermudan(np.arange(1, 10)))
BOND, GRID_BOND = jxr.Bond.fixed_rate(maturity=5, coupon=0.05), grid.Bond(5, 0.05, 2)


def price(model, instrument, engine=None):
    return np.asarray(run_once(lambda *case: jxr.price(*case, engine), model, instrument))


def exercise(dates):
    """The reference grid's exercise, as the library's."""
    return jxr.American(*dates) if isinstance(dates, grid.American) else jxr.Bermudan(dates)


# Published values


@pytest.mark.parametrize(
    ("model", "expected", "tolerance"),
    [(HULL_WHITE, 0.0479662, 1e-6), (LOGNORMAL, 0.0361163, 1e-5)],
    ids=["HullWhite", "BlackKarasinski"],
)
def test_the_benchmark_bermudan_matches_dense_quadrature(model, expected, tolerance):
    assert_close(price(model, BERMUDAN), expected, atol=tolerance)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_call_at_any_time_costs_the_holder_more_than_quarterly_calls(engine):
    engine, tolerance = ENGINES[engine]
    model = jxr.HullWhite(curve=jxr.Curve.flat(0.04), speed=0.03, sigma=0.01)
    bond = jxr.Bond.fixed_rate(maturity=5, coupon=0.05, frequency=4)
    exercises = jxr.Bermudan(np.arange(1, 5, 0.25)), jxr.American(1, 5)
    prices = [price(model, jxr.CallableBond(bond, calls), engine) for calls in exercises]
    assert_close(prices, [1.00395, 1.00368], atol=tolerance)


# Dates

DAYS = 2 + np.arange(-10, 11) / 365
TWINS = 1 + np.array([0, 1e-9, -1e-9, 1e-4])


@cache
def swept(engine, clean):
    """Two calls: one swept round a coupon and one at 3.25; then one at 1 and its twin."""
    dates = np.r_[np.c_[DAYS, np.full(len(DAYS), 3.25)], np.sort(np.c_[TWINS, np.ones(len(TWINS))])]
    bonds = jxr.CallableBond(BOND, jxr.Bermudan(dates), clean=clean)
    return np.split(price(HULL_WHITE, bonds, ENGINES[engine][0]), [len(DAYS)])


@cache
def swept_on_the_grid(clean):
    model = MODELS["HullWhite"][1]
    return np.array([grid.callable_bond(model, GRID_BOND, [t, 3.25], clean=clean) for t in DAYS])


@pytest.mark.parametrize(
    "clean", [True, pytest.param(False, marks=pytest.mark.slow)], ids=["clean", "dirty"]
)
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.slow
def test_a_call_date_is_honoured_to_the_day_round_a_coupon(engine, clean):
    """A clean price is continuous. A dirty one jumps, since the day before saves the coupon."""
    prices, expected = swept(engine, clean)[0], swept_on_the_grid(clean)
    assert_close(prices, expected, atol=ENGINES[engine][1], cases=DAYS)
    # A day is worth about 1e-5, so a date that was moved to a node would show here.
    assert_close(np.diff(prices), np.diff(expected), atol=2e-6, rtol=5e-3, cases=DAYS)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_second_call_a_moment_after_the_first_changes_nothing(engine):
    once, *twice = swept(engine, True)[1]
    assert_close(twice[:2], once, atol=1e-8)
    assert_close(twice[2], once, atol=2e-6)  # an hour's more choice is worth a little
    expected = grid.callable_bond(MODELS["HullWhite"][1], GRID_BOND, [1])
    assert_close(once, expected, atol=ENGINES[engine][1])


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["trinomial", "binomial"])
def test_close_events_do_not_disturb_a_bond_that_is_rolled_back(engine):
    dates = np.sort(np.c_[TWINS, np.ones(len(TWINS))])
    prices = price(LOGNORMAL, jxr.CallableBond(BOND, jxr.Bermudan(dates)), ENGINES[engine][0])
    assert_close(prices[1:3], prices[0], atol=1e-8)
    assert_close(prices[3], prices[0], atol=2e-6)
    expected = grid.callable_bond(MODELS["BlackKarasinski"][1], GRID_BOND, [1])
    assert_close(prices[0], expected, atol=ENGINES[engine][1])


# European contracts

PROJECTION = jxr.Curve.from_zero_rates([1, 10], [0.045, 0.05])
EXPIRIES, SIDES = np.array([0, 1 / 52, 1, 2.25]), np.array([[True], [False]])
FORWARD_SWAP = jxr.Swap.regular(
    start=1, end=6, fixed_rate=0.048, payer=SIDES, projection=PROJECTION
)
EUROPEANS = {
    "zero": jxr.ZeroBond(EXPIRIES * 4),
    "bond": jxr.Bond.fixed_rate(maturity=[0.1, 1, 4.3, 5], coupon=0.05),
    "swap": FORWARD_SWAP,
    "floater": jxr.Floater.regular(end=[1, 2.1, 3, 5], spread=0.002, projection=PROJECTION),
    "bond option": jxr.BondOption(BOND, jxr.European(EXPIRIES), strike=1.03, call=SIDES),
    "swaption": jxr.Swaption(FORWARD_SWAP, jxr.European(EXPIRIES)),
    "cap": jxr.Cap.regular(start=EXPIRIES, end=4, strike=0.045, projection=PROJECTION),
    "floor": jxr.Floor.regular(start=EXPIRIES, end=4, strike=0.042, frequency=2),
    "callable": jxr.CallableBond(BOND, jxr.European(EXPIRIES), 1.03),
}
SIGMAS = np.array([0, 1])[:, None, None]
CALM_AND_LIVELY = {
    "HullWhite": jxr.HullWhite(curve=CURVE, speed=0.05, sigma=0.01 * SIGMAS),
    "CIR": jxr.CIR(r0=0.04, speed=0.2, level=0.045, sigma=0.08 * SIGMAS),
}


@cache
def closed_form(model, contract):
    return price(CALM_AND_LIVELY[model], EUROPEANS[contract], jxr.ClosedForm())


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("contract", quick(EUROPEANS, "swaption"))
def test_every_european_contract_has_its_closed_form_on_every_engine(contract, engine):
    """Quadrature hands a contract with no option to the closed form, which this also checks."""
    engine, tolerance = ENGINES[engine]
    prices = price(CALM_AND_LIVELY["HullWhite"], EUROPEANS[contract], engine)
    assert_close(prices, closed_form("HullWhite", contract), atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["trinomial", "binomial"])
@pytest.mark.parametrize("contract", ["bond", "bond option"])
def test_the_trees_have_cirs_closed_forms(contract, engine):
    engine, tolerance = ENGINES[engine]
    prices = price(CALM_AND_LIVELY["CIR"], EUROPEANS[contract], engine)
    assert_close(prices, closed_form("CIR", contract), atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "sigma", "engine"),
    [
        (jxr.HullWhite, 0.01, jxr.Quadrature()),
        (jxr.HullWhite, 0.01, jxr.BinomialTree(steps=20)),
        (jxr.BlackKarasinski, 0.2, jxr.TrinomialTree(steps=20)),
    ],
    ids=["quadrature", "binomial", "trinomial"],
)
def test_with_no_time_or_no_volatility_an_option_is_worth_its_intrinsic_value(kind, sigma, engine):
    model = kind(curve=jxr.Curve.flat(0.04), speed=0.1, sigma=[sigma, 0, 0])
    call = jxr.BondOption(jxr.ZeroBond(5.0), jxr.European([0, 0, 1]), strike=0.8)

    def total(model, call):
        prices = jxr.price(model, call, engine)
        return prices.sum(), prices

    slopes, prices = run_once(jax.grad(total, (0, 1), has_aux=True), model, call)
    discounts = np.exp(-0.04 * np.array([0, 0, 1]))
    assert_close(prices, np.exp(-0.2) - 0.8 * discounts, atol=1e-9)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))
    assert_close(slopes[1].strike, -discounts.sum(), atol=1e-9)


# Orderings


@pytest.mark.parametrize(
    ("model", "engine"),
    [
        pytest.param(HULL_WHITE, None, id="HullWhite"),
        pytest.param(LOGNORMAL, jxr.TrinomialTree(steps=90), id="tree", marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_a_bermudan_lies_between_its_best_european_and_their_sum(model, engine):
    dates = np.arange(1.0, 10)
    sparser = [dates, *(np.maximum(dates // n * n, 1) for n in (2, 4, 8))]
    schedules = np.r_[sparser, np.tile(dates[:, None], 9)]
    rates = np.array([0.02, 0.043, 0.07])[:, None, None]
    swaps = jxr.Swap.regular(start=1, end=10, fixed_rate=rates, payer=SIDES)
    prices = price(model, jxr.Swaption(swaps, jxr.Bermudan(schedules)), engine)
    bermudans, europeans = prices[..., :4], prices[..., 4:]

    slack = 1e-6
    assert (np.diff(bermudans) <= slack).all()  # fewer dates are worth less
    assert (bermudans[..., 0] >= europeans.max(axis=-1) - slack).all()
    assert (bermudans[..., 0] <= europeans.sum(axis=-1) + slack).all()
    assert (europeans >= -slack).all()
    assert (np.diff(bermudans, axis=0) * np.where(SIDES, 1, -1) < 0).all()


# Against the reference grid

STEPS = grid.Steps([2, 3.1], [1.02, 1.01, 1.0])
PAR = grid.Steps([2, 3.1], [1.0, 1.0, 1.0])
HALF_YEARS, WINDOW = np.arange(1, 5, 0.5), grid.American(1, 4.5)


def on_the_grid(bond=GRID_BOND, calls=HALF_YEARS, call_price=STEPS, **terms):
    return {"bond": bond, "calls": calls, "call_price": call_price} | terms


# The members of a family have one structure, and so are priced as one padded batch.
CALLABLES = {
    "dates": [
        on_the_grid(puts=[2.5], put_price=0.98, notice=0.0),
        on_the_grid(puts=[1.3, 3.5], put_price=0.99, notice=30 / 365),
        on_the_grid(calls=[0.1, 0.75, 2, 4.9], puts=[2], put_price=1.0, notice=0.6),
        on_the_grid(grid.Bond(7.3, 0.04, 1), [0, 1.7, 7.3], PAR, puts=[5], put_price=1.0, notice=0),
    ],
    "windows": [
        on_the_grid(calls=WINDOW, puts=grid.American(2, 3), put_price=0.98, notice=0.0),
        on_the_grid(calls=grid.American(0, 5), puts=WINDOW, put_price=0.97, notice=0.25),
    ],
    "dirty window": [on_the_grid(calls=WINDOW, call_price=grid.Steps([], [1.02]), clean=False)],
    "zero": [
        on_the_grid(grid.Bond(6), [2, 3, 4], grid.Steps([2.5, 3.5], [0.84, 0.88, 0.92])),
        on_the_grid(grid.Bond(20), [5, 10], grid.Steps([7], [0.5, 0.63])),
    ],
}


def callable_bond(bond, calls, call_price, puts=None, **terms):
    fixed = jxr.Bond.fixed_rate(**bond._asdict()) if bond.coupon else jxr.ZeroBond(bond.maturity)
    steps = jxr.Piecewise(*call_price) if call_price.knots else call_price.values[0]
    return jxr.CallableBond(fixed, exercise(calls), steps, puts and exercise(puts), **terms)


@pytest.mark.parametrize("name", quick(MODELS, "HullWhite", "CIR"))
@pytest.mark.parametrize("family", quick(CALLABLES, "dates"))
def test_callable_and_puttable_bonds_match_a_fine_grid(family, name):
    (model, reference, tolerance), cases = MODELS[name], CALLABLES[family]
    prices = price(model, jxr.stack(callable_bond(**case) for case in cases))
    expected = [grid.callable_bond(reference, **case) for case in cases]
    assert_close(prices, expected, atol=tolerance, cases=cases)


@pytest.mark.parametrize(
    "dates",
    [jxr.European(2.0), pytest.param(jxr.American(2, 2), marks=pytest.mark.slow)],
    ids=["date", "window"],
)
@pytest.mark.slow
def test_the_holders_put_prevails_over_a_call_on_the_same_date(dates):
    times = np.array([0.5, 1, 1.5, 2])
    expected = np.exp(LOG_DISCOUNT(times)) @ (0.025 + 1.01 * (times == 2))
    bond = jxr.CallableBond(BOND, dates, 1.0, dates, 1.01)
    assert_close(price(HULL_WHITE, bond), expected, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "dates"), [
    ("HullWhite", WINDOW), ("BlackKarasinski", [1, 1.6, 2.5, 4]), ("CIR", [1, 1.6, 2.5, 4])
])  # fmt: skip
def test_the_call_on_a_floater_is_a_call_on_its_margin(name, dates):
    """The rest of it is worth par. The margin is a bond so large that its principal is nothing."""
    (model, reference, _), margin, scale = MODELS[name], 0.02, 1e9
    floater, premium, notices = jxr.Floater.regular(end=5, spread=margin), 0.07, [0, 0.3]
    prices = price(model, jxr.CallableBond(floater, exercise(dates), 1 + premium, notice=notices))
    terms = grid.Bond(5, scale * margin, 4), dates, scale * premium
    expected = [1 + grid.callable_bond(reference, *terms, notice=n) / scale for n in notices]
    assert_close(prices, expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["HullWhite", "BlackKarasinski"])
def test_american_swaptions_match_a_fine_grid(name):
    (model, reference, tolerance), edges = MODELS[name], [1, 2, 3, 4, 5]
    cases = [(0.04, grid.American(1, 4.5), True), (0.045, grid.American(0, 2.3), False)]
    swaptions = jxr.stack(
        jxr.Swaption(jxr.Swap(edges, rate, payer=payer), exercise(window))
        for rate, window, payer in cases
    )
    expected = [grid.swaption(reference, edges, *case[:2], payer=case[2]) for case in cases]
    assert_close(price(model, swaptions), expected, atol=tolerance, cases=cases)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "clean"), [("HullWhite", False), ("CIR", True)])
def test_american_bond_options_match_a_fine_grid(name, clean):
    (model, reference, tolerance), window = MODELS[name], grid.American(0.2, 2.2)
    options = jxr.BondOption(BOND, exercise(window), strike=1.03, call=[True, False], clean=clean)
    expected = [
        grid.bond_option(reference, GRID_BOND, window, 1.03, call=call, clean=clean)
        for call in (True, False)
    ]
    assert_close(price(model, options), expected, atol=tolerance)


# Random contracts


@pytest.mark.slow
def test_random_bermudans_match_quantlib():
    random, handle, cases = np.random.default_rng(3), quantlib.curve(PILLARS, RATES), []
    for _ in range(6):
        start, tenor = random.integers(1, 6), random.integers(2, 9)
        speed, sigma, rate = random.uniform([0.01, 0.003, 0.03], [0.3, 0.015, 0.055])
        cases.append((speed, sigma, start, start + tenor, rate, random.choice([-1, 1])))
    speed, sigma, *_ = np.transpose(cases)
    ours, theirs = [], []
    for a, s, start, end, rate, sign in cases:
        swap = jxr.Swap.regular(start=start, end=end, fixed_rate=rate, payer=sign)
        ours.append(jxr.Swaption(swap, jxr.Bermudan(np.arange(start, end))))
        swaption = quantlib.bermudan(handle, start, end, rate, sign, range(start, end))
        theirs.append(quantlib.value(swaption, quantlib.gaussian_engine(handle, a, s)))
    prices = price(jxr.HullWhite(curve=CURVE, speed=speed, sigma=sigma), jxr.stack(ours))
    assert_close(prices, theirs, atol=5e-6, cases=cases)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "typical"), [("HullWhite", 0.01), ("BlackKarasinski", 0.2)])
def test_random_callable_bonds_keep_the_promise(name, typical):
    """QuantLib's tree needs minutes a bond for 0.1 bp, so it checks the reference grid alone."""
    random = np.random.default_rng(5)
    speeds, sigmas = random.uniform(0.02, 0.2, 4), typical * random.uniform(0.5, 1.3, 4)
    ours, theirs = [], []
    for speed, sigma in zip(speeds, sigmas, strict=True):
        maturity, coupon = random.integers(4, 9), random.uniform(0.035, 0.055)
        calls = np.sort(random.choice(np.arange(1, maturity, 0.25), 4, replace=False))
        call_price, put, put_price = random.uniform([1, 1, 0.95], [1.02, maturity, 0.99])
        puts = [np.floor(put) + 1 / 12]
        bond = jxr.Bond.fixed_rate(maturity=maturity, coupon=coupon)
        ours.append(
            jxr.CallableBond(bond, jxr.Bermudan(calls), call_price, jxr.Bermudan(puts), put_price)
        )
        reference, bond = getattr(grid, name)(LOG_DISCOUNT, speed, sigma), (maturity, coupon, 2)
        rights = calls, call_price, puts, put_price
        theirs.append(grid.callable_bond(reference, grid.Bond(*bond), *rights))
    model = getattr(jxr, name)(curve=CURVE, speed=speeds, sigma=sigmas)
    assert_close(price(model, jxr.stack(ours)), theirs, atol=1e-5)


# Batches and bad input


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "engine"),
    [
        (HULL_WHITE, jxr.Quadrature(points=64)),
        (LOGNORMAL, jxr.TrinomialTree(steps=30)),
        (CIR, jxr.BinomialTree(steps=30)),
    ],
    ids=["quadrature", "trinomial", "binomial"],
)
def test_padding_in_a_stack_changes_no_price(model, engine):
    swap = jxr.Swap.regular(start=1, end=4, fixed_rate=0.043)
    short = jxr.Swaption(swap, jxr.Bermudan([1, 2]))
    stacked = price(model, jxr.stack([short, BERMUDAN]), engine)
    assert_close(stacked[0], price(model, short, engine), atol=1e-12)
