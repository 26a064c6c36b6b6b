"""Figures from the literature and from independent calculations, to the digits printed."""

import jax
import numpy as np
import pytest

import jaxrates as jxr
from tests.support import assert_close


def model(kind, rows, order=("r0", "speed", "level", "sigma")):
    return kind(**dict(zip(order, np.array(rows).T, strict=False)))


def zero_option(expiry, maturity, strike, call=True):
    return jxr.BondOption(jxr.ZeroBond(maturity), jxr.European(expiry), strike=strike, call=call)


LYUU_ORDER = ("speed", "level", "sigma", "r0")
LYUU_CIR = [(0.02, 0.7, 0.02, 0.1), (0.7, 0.1, 0.3, 0.2), (0.06, 0.09, 0.5, 0.02)]
LYUU_VASICEK = [(5.9, 0.2, 0.3, 0.1), (3.9, 0.1, 0.3, 0.2), (0.1, 0.4, 0.11, 0.1)]


@pytest.mark.parametrize(("kind", "rows"), [(jxr.Vasicek, LYUU_VASICEK), (jxr.CIR, LYUU_CIR)])
def test_lyuus_three_curves_are_normal_inverted_and_humped(kind, rows):
    """Lyuu, Financial Engineering and Computation, chapter 25."""
    shape = jxr.curve_shape(model(kind, rows, LYUU_ORDER))
    assert_close([shape.normal, shape.inverted, shape.humped, shape.flat], np.eye(4, 3))


def test_lyuus_curves_have_their_long_rates():
    rates = jxr.long_rate(model(jxr.CIR, LYUU_CIR, LYUU_ORDER))
    assert_close(rates, [0.512436, 0.0921941, 0.0140324], atol=[5e-7, 5e-8, 5e-8])
    assert_close(jxr.long_rate(model(jxr.Vasicek, LYUU_VASICEK, LYUU_ORDER))[2], -0.205, atol=1e-14)


def test_lyuus_cir_discounts_now_and_after_an_up_move():
    cir, maturities = jxr.CIR(r0=0.04, speed=0.2, level=0.04, sigma=0.1), 0.2 * np.arange(1, 6)
    now = [0.992032, 0.984131, 0.976299, 0.968536, 0.960845]
    assert_close(jxr.discount(cir, maturities), now, atol=5e-7)
    later = jxr.discount(cir, maturities, t=0.2, state=0.0494442719102)
    assert_close(later, [1, 0.990197, 0.980566, 0.971102, 0.961804], atol=5e-7)


def test_hulls_four_year_zero_has_a_duration_of_3_30():
    """Hull, Options, Futures, and Other Derivatives, chapter 31."""
    vasicek = jxr.Vasicek(r0=0.03, speed=0.1, level=0.05, sigma=0.01)
    assert_close(jxr.greeks(vasicek, jxr.ZeroBond(4)).duration, 3.30, atol=5e-3)


def test_hulls_table_31_1_follows_from_the_price_of_risk_that_fits_best():
    maturities = [0.5, 1, 2, 3, 5, 7, 10, 20, 30]
    market = np.array([0.45, 0.58, 0.74, 0.86, 1.15, 1.40, 1.55, 1.88, 2.24])
    history = jxr.RealWorld(jxr.Vasicek(r0=0.003, speed=0.136, level=0.0168, sigma=0.0119))
    candidates = jxr.to_risk_neutral(history, [[-0.176], [-0.175], [-0.174]])
    percent = 100 * np.asarray(jxr.zero_rate(candidates, maturities))
    assert_close(percent[1], [0.40, 0.49, 0.65, 0.80, 1.06, 1.27, 1.52, 2.02, 2.26], atol=5e-3)
    assert np.argmin(np.sum((percent - market) ** 2, axis=1)) == 1


def test_hulls_put_on_a_nine_year_zero():
    days = [3, 31, 62, 94, 185, 367, 731, 1096, 1461, 1826, 2194, 2558, 2922, 3287, 3653]
    percent = [5.01772, 4.98284, 4.97234, 4.96157, 4.99058, 5.09389, 5.79733, 6.30595]
    percent += [6.73464, 6.94816, 7.08807, 7.27527, 7.30852, 7.39790, 7.49015]
    curve = jxr.Curve.from_zero_rates(
        np.divide(days, 365), np.divide(percent, 100), interpolation="linear_zero"
    )
    hull_white = jxr.HullWhite(curve=curve, speed=0.1, sigma=0.01)
    assert_close(jxr.price(hull_white, zero_option(3, 9, 0.63, False)), 0.01809294168, atol=5e-12)


def test_the_put_on_a_coupon_bond_in_hulls_technical_note_15():
    vasicek = jxr.Vasicek(r0=0.1, speed=0.1, level=0.1, sigma=0.02)
    bond = jxr.Bond([3.5, 4, 4.5, 5], [0.05, 0.05, 0.05, 1.05])
    put = jxr.BondOption(bond, jxr.European(3), strike=0.98, call=False)
    assert_close(jxr.price(vasicek, put), 0.00875125636, atol=5e-12)


def test_vasicek_is_smooth_through_zero_speed():
    """Vasicek's (1977) formula in 80 digits."""
    vasicek = jxr.Vasicek(r0=0.03, speed=[0, 1e-7, 1e-4, -0.02], level=0.05, sigma=0.01)
    expected = [0.637628151621773, 0.637626932160577, 0.636411326637582, 1.04707355137292]
    assert_close(jxr.price(vasicek, jxr.ZeroBond(30)), expected, rtol=1e-14)
    assert_close(
        jax.grad(jxr.price)(vasicek[0], jxr.ZeroBond(30)).speed, -12.1946383998, atol=5e-11
    )


def test_cir_bonds_in_the_corners():
    """The formula of Cox, Ingersoll and Ross (1985) in 80 digits."""
    rows = [
        (0.02, 0.15, 0.04, 1e-9),
        (0.03, 6, 0.04, 0.3),
        (0.02, 0.06, 0.09, 0.5),
        (0, 0.2, 0.04, 0.1),
    ]
    expected = [0.691628360845264, 0.00033938589036996, 0.910245970885175, 0.929956294207948]
    assert_close(jxr.discount(model(jxr.CIR, rows), [12, 200, 5, 5]), expected, rtol=2e-14)


def test_cir_calls_have_the_values_that_scipys_chi_square_gives():
    cir = model(jxr.CIR, [(0.04, 0.2, 0.04, 0.1), (0.02, 0.06, 0.09, 0.5), (0.04, 0.2, 0.04, 0.01)])
    calls = zero_option([1, 1, 1 / 365], 5, [0.85, 0.92, 0.8188])
    expected = [0.018818156769403, 0.038056575434856, 0.000137642412529]
    assert_close(jxr.price(cir, calls), expected, atol=1e-13)


def test_the_benchmark_swaption_has_the_value_of_jamshidians_formula():
    percent = np.array([4.2, 4.1, 4.05, 4.1, 4.2, 4.3, 4.6, 4.5, 4.4])
    curve = jxr.Curve.from_zero_rates([1, 2, 3, 5, 7, 10, 20, 30, 40], percent / 100)
    swaption = jxr.Swaption(jxr.Swap.regular(start=5, end=15, fixed_rate=0.045), jxr.European(5))
    price = jxr.price(jxr.HullWhite(curve=curve, speed=0.05, sigma=0.01), swaption)
    assert_close(price, 0.0518542311, atol=5e-11)


def test_with_no_time_or_no_volatility_a_call_is_worth_its_forward_payoff():
    hull_white = jxr.HullWhite(curve=jxr.Curve.flat(0.04), speed=0.1, sigma=[0.01, 0])
    result = jxr.greeks(hull_white, zero_option([0, 1], 5, 0.8))
    assert_close(result.price, [0.0187308, 0.0500992], atol=5e-8)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))


@pytest.mark.parametrize(("clean", "expected"), [(True, 0.02466060), (False, 0.03590515)])
def test_a_clean_strike_adds_the_accrued_interest(clean, expected):
    """Jamshidian's (1989) formula, with and without a quarter's interest on the strike."""
    bond = jxr.Bond.fixed_rate(maturity=5, coupon=0.06, frequency=2)
    call = jxr.BondOption(bond, jxr.European(2.25), strike=1, clean=clean)
    hull_white = jxr.HullWhite(curve=jxr.Curve.flat(0.05), speed=0.1, sigma=0.01)
    assert_close(jxr.price(hull_white, call), expected, atol=5e-9)


@pytest.mark.parametrize(
    ("rate", "sigma", "start", "end", "kind", "quotes"),
    [
        (0.022, 0.00689531, 1, 6, "black", 0.2913),
        (
            0.03,
            jxr.Piecewise([1, 5], [0.00894019, 0.01033775, 0.00893738]),
            [1, 5, 9],
            10,
            "normal",
            [0.008, 0.009, 0.0085],
        ),
    ],
)
def test_known_hull_white_fits_give_back_their_quotes(rate, sigma, start, end, kind, quotes):
    curve = jxr.Curve.flat(rate)
    swap = jxr.Swap.regular(start=start, end=end, fixed_rate=np.expm1(rate))
    swaption = jxr.Swaption(swap, jxr.European(start))
    price = jxr.price(jxr.HullWhite(curve=curve, speed=0.03, sigma=sigma), swaption)
    assert_close(jxr.implied_volatility(curve, swaption, price, kind=kind), quotes, rtol=2e-6)


def test_one_curve_can_discount_while_another_projects():
    swap = jxr.Swap.regular(start=1, end=6, fixed_rate=0.02, projection=jxr.Curve.flat(0.025))
    hull_white = jxr.HullWhite(curve=jxr.Curve.flat(0.02), speed=0.05, sigma=[0, 1e-8])
    assert_close(jxr.price(hull_white, jxr.Swaption(swap, jxr.European(1))), 0.0245422, atol=5e-8)
