"""Curves from deposits and swaps."""

import jax
import numpy as np
import pytest
import QuantLib as ql

import jaxrates as jxr
from tests.references import quantlib
from tests.support import assert_close

TERMS, SIMPLE = [0.25, 0.5], np.array([-0.0023, -0.0026])
YEARS = [1, 2, 3, 5, 10, 30]
OVERNIGHT = np.array([-0.0031, -0.0035, -0.0031, -0.0017, 0.0039, 0.0097])
TERM = np.array([0.0001, -0.0005, -0.0002, 0.0015, 0.0069, 0.0115])
DISCOUNT = jxr.Curve.from_swap_rates(YEARS, OVERNIGHT, deposits=(TERMS, SIMPLE))


def quantlibs(rates, floating_frequency, discount):
    empty = ql.YieldTermStructureHandle()
    helpers = [
        ql.DepositRateHelper(rate, quantlib.index(empty, 1 / term))
        for term, rate in zip(TERMS, SIMPLE, strict=True)
    ]
    terms = (quantlib.CALENDAR, ql.Annual, ql.Unadjusted, quantlib.DAYS)
    floating = (quantlib.index(empty, floating_frequency), ql.QuoteHandle(), ql.Period(0, ql.Days))
    for years, rate in zip(YEARS, rates, strict=True):
        helpers.append(ql.SwapRateHelper(rate, quantlib.months(years), *terms, *floating, discount))
    ql.Settings.instance().evaluationDate = quantlib.TODAY
    return ql.PiecewiseLogLinearDiscount(quantlib.TODAY, helpers, quantlib.DAYS)


def test_both_curves_are_quantlibs():
    discount = quantlibs(OVERNIGHT, 1, ql.YieldTermStructureHandle())
    projection = quantlibs(TERM, 2, ql.YieldTermStructureHandle(discount))
    ours = jxr.Curve.from_swap_rates(
        YEARS, TERM, deposits=(TERMS, SIMPLE), discount=DISCOUNT, floating_frequency=2
    )
    times = np.arange(1, 121) / 4
    for curve, theirs in (DISCOUNT, discount), (ours, projection):
        assert_close(jxr.discount(curve, times), [theirs.discount(t) for t in times], atol=1e-10)


@pytest.mark.parametrize("interpolation", ["log_linear", "cubic"])
def test_each_day_of_a_batch_reprices_the_quotes_that_it_has(interpolation):
    rates = np.stack([TERM, np.where(np.arange(6) == 3, np.nan, TERM + 0.04)])
    curve = jxr.Curve.from_swap_rates(
        YEARS, rates, 2, deposits=(TERMS, SIMPLE), discount=DISCOUNT, interpolation=interpolation
    )
    swaps = jxr.Swap.regular(end=YEARS, fixed_rate=0, frequency=2, projection=curve[:, None])
    quoted = np.isfinite(rates)
    assert_close(jxr.swap_rate(DISCOUNT, swaps)[quoted], rates[quoted], atol=1e-12)
    assert_close(jxr.zero_rate(curve[:, None], TERMS, compounding="simple"), SIMPLE, atol=1e-12)


def test_a_quoted_swap_has_risk_to_its_own_rate_alone():
    def value(overnight, term):
        discount = jxr.Curve.from_swap_rates(YEARS, overnight)
        projection = jxr.Curve.from_swap_rates(YEARS, term, discount=discount)
        swap = jxr.Swap.regular(end=5, fixed_rate=TERM[3], projection=projection)
        return jxr.price(discount, swap)

    to_overnight, to_term = jax.jit(jax.grad(value, (0, 1)))(OVERNIGHT, TERM)
    annuity = jxr.discount(jxr.Curve.from_swap_rates(YEARS, OVERNIGHT), np.arange(1, 6)).sum()
    assert_close(to_overnight, 0, atol=1e-12)
    assert_close(to_term, annuity * (np.arange(6) == 3), atol=1e-12)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"deposits": ([2], [0.01])}, ValueError, "deposits first, must be strictly increasing"),
        ({"deposits": [0.01]}, TypeError, r"a pair \(maturities, rates\)"),
        ({"deposits": (TERMS, [0.01])}, ValueError, "as many deposit rates as maturities"),
        ({"deposits": ([0], [0.01])}, ValueError, "maturity of Curve must be positive"),
        ({"discount": 0.03}, TypeError, "discount must be a curve"),
        ({"floating_frequency": 0}, ValueError, "floating_frequency must be positive"),
    ],
)
def test_bad_terms_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        jxr.Curve.from_swap_rates(YEARS, TERM, **options)


def test_a_rate_that_no_curve_gives_is_named():
    rates = np.where(np.arange(6) == 4, 0.69, OVERNIGHT)
    with pytest.raises(ValueError, match=r"rate 0\.69 of maturity 10"):
        jxr.Curve.from_swap_rates(YEARS, rates, deposits=(TERMS, SIMPLE))
