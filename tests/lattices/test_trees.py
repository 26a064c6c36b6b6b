"""The trees of the textbooks, and what every tree must satisfy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import jaxrates as jxr
from tests.references import grid
from tests.support import assert_close, quick, run_once

LYUU = jxr.CIR(r0=0.04, speed=0.2, level=0.04, sigma=0.1)
HUMPED = jxr.CIR(r0=0.02, speed=0.06, level=0.09, sigma=0.5)
HULLS_CURVE = jxr.Curve.from_zero_rates(
    [0.5, 1, 1.5, 2, 2.5, 3], [0.03430, 0.03824, 0.04183, 0.04512, 0.04812, 0.05086]
)

# Its forward rates are 1, 5, 2 and 4 %, and its pillars lie between the slices of the trees below.
PILLARS, RATES = np.array([1, 2, 5, 10]), np.array([0.01, 0.03, 0.024, 0.032])
KINKED, LOG_DISCOUNT = jxr.Curve.from_zero_rates(PILLARS, RATES), grid.curve(PILLARS, RATES)
HORIZON, STEPS = 7.3, 24
ENGINES = {"binomial": jxr.BinomialTree(steps=STEPS), "trinomial": jxr.TrinomialTree(steps=STEPS)}


def stepped(*values):
    return jxr.Piecewise([1.5, 4.0], values)


FITTED = {
    "HullWhite": jxr.HullWhite(curve=KINKED, speed=[0.1, -0.05, 2, 0.1], sigma=[0.02] * 3 + [0]),
    "stepped HullWhite": jxr.HullWhite(
        curve=KINKED, speed=stepped(0.3, 0.0, 0.1), sigma=stepped(0.008, 0.015, 0.006)
    ),
    "HoLee": jxr.HoLee(curve=KINKED, sigma=0.015),
    "BlackKarasinski": jxr.BlackKarasinski(
        curve=KINKED, speed=[0.1, 0, 2, 0.1], sigma=[0.2, 0.6, 0.5, 0], shift=[[0], [0.02]]
    ),
    "stepped BlackKarasinski": jxr.BlackKarasinski(
        curve=KINKED, speed=stepped(0.3, 0.0, 0.1), sigma=stepped(0.2, 0.4, 0.15), shift=[0, 0.02]
    ),
    "BlackDermanToy": jxr.BlackDermanToy(
        curve=KINKED, sigma=stepped(0.3, 0.2, 0.15), compounding="periodic"
    ),
    "DiscreteHoLee": jxr.DiscreteHoLee(curve=KINKED, sigma=stepped(0.008, 0.015, 0.006)),
    "ShiftedCIR": jxr.ShiftedCIR(curve=KINKED, r0=0.02, speed=0.2, level=0.04, sigma=[0.08, 0.4]),
}


def lattice(model, horizon, engine):
    return run_once(lambda model: jxr.lattice(model, horizon, engine), model)


def percentages(tree):
    """The short rates, row after row."""
    rates = np.asarray(tree.short_rate)
    return 100 * rates[~np.isnan(rates)]


def assert_branches_are_probabilities(tree):
    chances = np.asarray(tree.probabilities)[~np.isnan(tree.short_rate)]
    assert chances.min() >= -1e-15
    assert chances.max() <= 1 + 1e-15
    assert_close(chances.sum(axis=-1), 1, atol=1e-14)
    assert np.min(tree.state_prices) >= -1e-15


# Lyuu's twelfth digits are off by a unit or two, so his figures are held to 1e-11.
def test_lyuus_cir_tree():
    tree = lattice(LYUU, 1.0, jxr.BinomialTree(steps=5))
    assert_close(np.diag(tree.short_rate)[1:3], [0.0494442719102, 0.05988854382], atol=1e-11)
    assert_close(tree.probabilities[0, 0, 1], 0.472049150276, atol=1e-11)
    bonds = np.asarray(tree.bond_prices())
    assert_close(bonds[0, 0], 0.960831229521, atol=1e-11)
    assert_close(bonds[1, :2], [0.974702907786, 0.961665706744], atol=1e-11)
    rates = [0.04, 0.039996, 0.0399871, 0.0399738, 0.0399565]
    assert_close(tree.zero_rates(0)[0], rates, atol=5e-8)


def test_the_binomial_engine_rolls_a_bond_back_as_lyuu_does():
    def bonds(model):
        now = jxr.price(model, jxr.ZeroBond(1.0), jxr.BinomialTree(steps=5))
        rates = (0.2 + 0.05 * np.sqrt(0.2) * np.array([1, -1])) ** 2
        later = jxr.discount(model, 1.0, t=0.2, state=rates, engine=jxr.BinomialTree(steps=4))
        return jnp.append(now, later)

    expected = [0.960831229521, 0.961665706744, 0.974702907786]
    assert_close(run_once(bonds, LYUU), expected, atol=1e-11)


@pytest.mark.parametrize("steps", [100, 400, 1600, 6400])
def test_the_binomial_tree_converges_where_cir_reaches_zero(steps):
    """Nelson and Ramaswamy's full rule, computed independently. The exact price is 0.910246."""
    expected = {100: 0.909773, 400: 0.910164, 1600: 0.910223, 6400: 0.910240}[steps]
    engine = jxr.BinomialTree(steps=steps)
    price = run_once(lambda model: jxr.price(model, jxr.ZeroBond(5.0), engine), HUMPED)
    assert_close(price, expected, atol=5e-7)


def test_the_tree_of_black_derman_and_toy():
    years, yields = np.arange(1, 6), np.array([0.10, 0.11, 0.12, 0.125, 0.13])
    curve = jxr.Curve.from_zero_rates(years, yields, compounding="annual")
    vols = np.array([0.20, 0.19, 0.18, 0.17, 0.16])
    model = run_once(lambda vols: jxr.bootstrap_bdt(curve, years, vols, dt=1), vols)
    tree = lattice(model, 5.0, jxr.BinomialTree(steps=5))
    printed = [10, 9.7916, 14.3180, 9.7600, 13.7669, 19.4187, 8.7172, 11.8303, 16.0552, 21.7888]
    printed += [8.6534, 11.3405, 14.8619, 19.4767, 25.5246]
    assert_close(percentages(tree)[:15], printed, atol=5e-5)
    assert_close(np.sum(tree.state_prices, axis=-1)[1:], (1 + yields) ** -years, atol=1e-12)
    assert_close(tree.yield_volatilities(), vols[1:], atol=1e-12)


def test_hulls_tree_for_hull_white():
    model = jxr.HullWhite(curve=HULLS_CURVE, speed=0.1, sigma=0.01)
    tree = lattice(model, 2.0, jxr.TrinomialTree(steps=2, moments="first_order"))
    printed = [3.824, 3.473, 5.205, 6.937, 2.788, 4.520, 6.252, 7.984, 9.716]
    assert_close(percentages(tree), printed, atol=5e-4)

    # The outermost nodes turn inward. Hull and White's formulas, with m = speed·j·dt:
    m = 0.2
    turning = [1 / 6 + (m * m - m) / 2, -1 / 3 - m * m + 2 * m, 7 / 6 + (m * m - 3 * m) / 2]
    assert_close(tree.probabilities[2, 4], turning, atol=1e-14)
    assert_close(tree.probabilities[2, 0], turning[::-1], atol=1e-14)


def test_hulls_tree_for_black_karasinski():
    model = jxr.BlackKarasinski(curve=HULLS_CURVE, speed=0.22, sigma=0.25)
    tree = lattice(model, 1.0, jxr.TrinomialTree(steps=2, moments="first_order"))
    printed = [3.430, 3.058, 4.154, 5.642, 2.587, 3.513, 4.772, 6.481, 8.803]
    assert_close(percentages(tree), printed, atol=5e-4)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", quick(FITTED, "BlackKarasinski"))
def test_the_state_prices_of_a_fitted_tree_add_up_to_the_curve(name, engine):
    tree = lattice(FITTED[name], HORIZON, ENGINES[engine])
    expected = np.exp(LOG_DISCOUNT(np.linspace(0, HORIZON, STEPS + 1)))
    assert_close(np.sum(tree.state_prices, axis=-1), expected, atol=1e-12)
    assert_branches_are_probabilities(tree)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    "name",
    ["stepped HullWhite", "BlackKarasinski", "BlackDermanToy", "DiscreteHoLee", "ShiftedCIR"],
)
def test_a_fitted_tree_reprices_payments_between_its_slices(name, engine):
    times = np.array([0, 0.01, 1, 1 + 1e-9, 1.0001, 2.71, 5, HORIZON])
    zeros = jxr.Bond(times, np.eye(len(times))[:, None, None])
    prices = run_once(lambda model: jxr.price(model, zeros, ENGINES[engine]), FITTED[name])
    assert_close(prices, np.exp(LOG_DISCOUNT(times))[:, None, None], atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
def test_branches_are_probabilities_where_cir_reaches_zero(engine):
    model = jxr.CIR(r0=[[0], [0.02], [0.3]], speed=[0.06, 3, 0.2], level=0.09, sigma=[0.5, 0.3, 0])
    tree = lattice(model, HORIZON, ENGINES[engine])
    assert not np.isnan(tree.short_rate[..., 0]).any()
    assert np.nanmin(tree.short_rate) >= 0
    assert_branches_are_probabilities(tree)


@pytest.mark.parametrize("up", quick([0.05, 0.3, 0.9], 0.3))
def test_ho_and_lees_tree_takes_any_up_probability(up):
    """After j rises in n steps, a step's discount is its forward value × δʲ/(1 − p + p·δⁿ)."""
    steps, dt, sigma = 12, 0.6, 0.012
    model = jxr.DiscreteHoLee(curve=KINKED, sigma=sigma)
    tree = lattice(model, steps * dt, jxr.BinomialTree(steps=steps, up_probability=up))

    row, rises = np.tril_indices(steps + 1)
    delta = np.exp(-sigma * dt**1.5 / np.sqrt(up * (1 - up)))
    forward = np.exp(LOG_DISCOUNT((row + 1) * dt) - LOG_DISCOUNT(row * dt))
    expected = forward * delta**rises / (1 - up + up * delta**row)
    assert_close(np.asarray(tree.discounts)[row, rises], expected, atol=1e-13)
    assert_close(np.asarray(tree.probabilities)[row, rises], [1 - up, up], atol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bootstrap", "terms", "scale", "up"),
    [
        (jxr.bootstrap_bdt, {"compounding": "periodic"}, 1, 0.5),
        (jxr.bootstrap_bdt, {"compounding": "continuous"}, 1, 0.5),
        (jxr.bootstrap_ho_lee, {}, 0.05, 0.35),
    ],
)
def test_a_bootstrapped_tree_has_the_quoted_yield_volatilities(bootstrap, terms, scale, up):
    maturities, vols = [1, 3, 6], scale * np.array([0.24, 0.21, 0.18])
    curve = jxr.Curve.from_zero_rates([1, 2, 5, 10], [0.03, 0.036, 0.034, 0.04])
    model = run_once(lambda vols: bootstrap(curve, maturities, vols, dt=0.25, **terms), vols)
    tree = lattice(model, 6.0, jxr.BinomialTree(steps=24, up_probability=up))
    assert_close(tree.yield_volatilities(), np.interp(tree.times[2:], maturities, vols), atol=1e-12)


def test_a_lognormal_model_names_the_dates_of_a_negative_forward_rate():
    curve = jxr.Curve.from_zero_rates([0.5, 1, 2, 3], [0.01, 0.00345, 0.01, 0.01])
    with pytest.raises(ValueError, match=r"-0\.31% between 0\.5 and 1 years.*shift=0\.01"):
        jxr.BlackKarasinski(curve=curve, speed=0.1, sigma=0.2)
    with pytest.raises(ValueError, match=r"-0\.31% between 0\.5 and 1 years.*shift=0\.01"):
        jxr.BlackDermanToy(curve=curve, sigma=0.2)
    with pytest.raises(ValueError, match=r"-0\.5% between 0 and .*shift="):
        jxr.BlackKarasinski(curve=jxr.Curve.flat(-0.005), speed=0.1, sigma=0.2)


def test_a_shift_lets_black_karasinski_fit_negative_rates():
    def tree(shift):
        model = jxr.BlackKarasinski(curve=jxr.Curve.flat(-0.005), speed=0.1, sigma=0.2, shift=shift)
        return jxr.lattice(model, HORIZON, ENGINES["trinomial"])

    trees = run_once(tree, np.array([0.02, 0.004]))
    enough, too_little = np.sum(trees.state_prices, axis=-1)
    assert_close(enough, np.exp(0.005 * trees.times[0]), atol=1e-12)
    assert np.nanmin(trees.short_rate[0]) > -0.02
    assert np.isnan(too_little).all()


def later_log_bond(model, t, maturity):
    """ln P(t, maturity) as a spline in the short rate, from the nodes of the reference grid."""
    mesh = grid._Grid(model, [t + 1e-3, maturity], [t], density=4, resolution=1)
    values = np.ones((len(mesh.x), 1))
    for time in (each for each in mesh.times[::-1] if each > t):
        values = mesh.step_back(time, values)
        dt, half_step_discount = mesh.steps[time]
    inner = slice(50, -50)
    return CubicSpline(-2 * np.log(half_step_discount[inner, 0]) / dt, np.log(values[inner, 0]))


@pytest.mark.slow
def test_black_karasinskis_later_bonds_and_their_volatilities_match_a_fine_grid():
    speed, sigma, shift, t, maturity = 0.1, 0.25, 0.01, 2.0, 7.0
    model = jxr.BlackKarasinski(curve=jxr.Curve.flat(0.04), speed=speed, sigma=sigma, shift=shift)
    rates = np.array([0.005, 0.02, 0.04, 0.08])
    reference = grid.BlackKarasinski(grid.curve([1], [0.04]), speed, sigma, shift)
    log_bond = later_log_bond(reference, t, maturity)

    def later(model):
        functions = jxr.discount, jxr.bond_volatility
        return [function(model, maturity, t=t, state=rates) for function in functions]

    bonds, volatilities = run_once(later, model)
    assert_close(bonds, np.exp(log_bond(rates)), atol=1e-5)
    assert_close(volatilities, -log_bond(rates, 1) * sigma * (rates + shift), rtol=1e-3)


@pytest.mark.slow
def test_black_karasinskis_later_curve_starts_at_its_state():
    model = jxr.BlackKarasinski(curve=KINKED, speed=0.1, sigma=0.25, shift=0.01)
    t, rates = np.array([[0], [0.5], [2], [3]]), np.array([0.005, 0.04, 0.08])
    terms = np.array([0, 1e-4])[:, None, None]
    later = {"t": t, "state": rates, "engine": jxr.TrinomialTree(steps=50)}
    yields = run_once(lambda model: jxr.zero_rate(model, t + terms, **later), model)
    assert_close(yields, rates, atol=1e-5)


@pytest.mark.slow
def test_with_no_volatility_a_lognormal_rate_decays_to_the_forward_rate():
    speed, t, rates = 0.3, 2.0, np.array([0.02, 0.04, 0.08])
    model = jxr.BlackKarasinski(curve=jxr.Curve.flat(0.04), speed=speed, sigma=0)
    maturities = np.array([[2.5], [7.0]])
    expected = 0.04 * (rates / 0.04) ** np.exp(-speed * (maturities - t))
    forwards = run_once(lambda model: jxr.forward_rate(model, maturities, t=t, state=rates), model)
    assert_close(forwards, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((KINKED, 1, jxr.BinomialTree(steps=2)), TypeError, "a model"),
        ((LYUU, 1, jxr.Quadrature()), TypeError, "a BinomialTree or a TrinomialTree"),
        ((LYUU, 1, jxr.BinomialTree()), ValueError, "steps="),
        ((LYUU, 1, jxr.TrinomialTree(steps=5000)), ValueError, "from 1 to 2000"),
        ((LYUU, 0, jxr.BinomialTree(steps=2)), ValueError, "horizon"),
    ],
)
def test_a_lattice_needs_a_model_a_horizon_and_a_small_tree(arguments, error, message):
    with pytest.raises(error, match=message):
        jxr.lattice(*arguments)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jxr.BinomialTree, jxr.TrinomialTree])
def test_a_tree_that_outgrows_its_rows_asks_for_more_nodes(kind):
    model = jxr.HullWhite(curve=jxr.Curve.flat(0.04), speed=-0.3, sigma=0.01)
    with pytest.raises(ValueError, match="Pass a larger nodes="):
        jxr.lattice(model, 5, kind(steps=5))
    tree = jxr.lattice(model, 5, kind(steps=5), nodes=60)
    assert_close(tree.state_prices.sum(axis=-1), np.exp(-0.04 * np.arange(6)), atol=1e-12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:jaxrates is running in float32")
def test_a_volatility_at_the_edge_of_float32_leaves_a_bermudan_its_intrinsic_value():
    dates = np.arange(1.0, 11)
    bonds = np.exp(-0.05 * dates)
    intrinsic = bonds[0] - bonds[-1] - 0.04 * bonds[1:].sum()
    with jax.enable_x64(False):
        sigma = np.geomspace(1e-8, 1e-6, 21)
        model = jxr.HullWhite(curve=jxr.Curve.flat(0.05), speed=0.05, sigma=sigma)
        bermudan = jxr.Swaption(jxr.Swap(dates, 0.04), jxr.Bermudan(dates[:-1]))
        prices = jxr.price(model, bermudan, jxr.TrinomialTree(steps=360))
    assert_close(prices, intrinsic, atol=1e-6)
