"""Engines, and contracts with early exercise, that are refused."""

import numpy as np
import pytest

import jaxrates as jxr

CURVE = jxr.Curve.from_zero_rates([1, 3, 10], [0.042, 0.0405, 0.043])
HULL_WHITE = jxr.HullWhite(curve=CURVE, speed=0.05, sigma=0.01)
SWAP = jxr.Swap.regular(start=1, end=10, fixed_rate=0.043)
BERMUDAN = jxr.Swaption(SWAP, jxr.Bermudan(np.arange(1, 10)))
LOGNORMAL = jxr.BlackKarasinski(curve=CURVE, speed=0.1, sigma=0.2)
CIR = jxr.CIR(r0=0.04, speed=0.2, level=0.045, sigma=0.08)
BOND = jxr.Bond.fixed_rate(maturity=5, coupon=0.05)


@pytest.mark.parametrize(
    ("model", "instrument", "engine", "message"),
    [
        (HULL_WHITE, BERMUDAN, jxr.ClosedForm(), r"can: Quadrature\(\), FiniteDiff.*, Trin"),
        (CIR, BERMUDAN, jxr.Quadrature(), r"Quadrature cannot .* CIR.*can: FiniteDiff.*, Trin"),
        (
            LOGNORMAL,
            jxr.Swaption(SWAP, jxr.European(1)),
            jxr.ClosedForm(),
            r"BlackKarasinski.*TrinomialTree",
        ),
        (CIR, jxr.Consol(0.05), jxr.TrinomialTree(), r"Consol.*can: ClosedForm\(\)"),
        (CURVE, BERMUDAN, None, "A curve has no volatility"),
        (CURVE, BERMUDAN, jxr.TrinomialTree(), "A curve has no volatility"),
        (HULL_WHITE, BERMUDAN, jxr.TrinomialTree, "engine"),
    ],
)
def test_an_engine_that_cannot_do_the_job_names_those_that_can(model, instrument, engine, message):
    with pytest.raises(TypeError, match=message):
        jxr.price(model, instrument, engine)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jxr.Bermudan([2, 1]), "times"),
        (lambda: jxr.Bermudan([]), "times"),
        (lambda: jxr.Bermudan([-1, 1]), "times"),
        (lambda: jxr.American(3, 1), "end must not come before its start"),
        (lambda: jxr.Swaption(SWAP, jxr.American(1, 11)), "by its swap's end"),
        (lambda: jxr.CallableBond(BOND, puts=jxr.Bermudan([1, 6])), "by its bond's maturity"),
        (lambda: jxr.CallableBond(BOND, jxr.European(1), -1), "call_price"),
        (lambda: jxr.CallableBond(BOND, jxr.European(1), notice=30), "30 days is 30/365"),
        (lambda: jxr.CallableBond(jxr.Floater.regular(end=2), clean=False), "needs clean prices"),
        (lambda: jxr.TrinomialTree(steps=0), "steps must be a whole number"),
        (lambda: jxr.BinomialTree(steps=2.5), "steps must be a whole number"),
        (lambda: jxr.BinomialTree(up_probability=1), "between 0 and 1"),
        (lambda: jxr.TrinomialTree(moments="second"), "'exact'"),
        (lambda: jxr.TrinomialTree(compounding="periodic"), "needs moments='first_order'"),
        (lambda: jxr.Quadrature(points=3), "points must be a whole number"),
    ],
)
def test_impossible_terms_and_settings_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_call_dates_must_be_an_exercise():
    with pytest.raises(TypeError, match=r"calls.*Bermudan\(\[1, 2\]\)"):
        jxr.CallableBond(BOND, calls=[1, 2])


@pytest.mark.parametrize("call_price", [101, jxr.Piecewise([2], [102, 101])], ids=["one", "steps"])
def test_a_call_price_in_percent_draws_a_warning(call_price):
    with pytest.warns(UserWarning, match="per unit notional"):
        jxr.CallableBond(BOND, jxr.European(1), call_price)
