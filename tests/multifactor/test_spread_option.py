"""Options on the slope of the curve."""

import numpy as np
import pytest
from scipy import integrate, stats

import jaxrates as jxr
from tests.catalogue import SOURCES, tagged
from tests.multifactor.models import KEY, MODELS
from tests.support import assert_close

EXPIRY, LONG, SHORT = 2.0, 10.0, 1.0
TERMS = {"expiry": EXPIRY, "long_tenor": LONG, "short_tenor": SHORT}
VASICEK = jxr.Vasicek(r0=0.03, speed=0.2, level=0.045, sigma=0.012)
CIR = jxr.CIR(r0=0.03, speed=0.2, level=0.045, sigma=0.12)


def forward_law(model):
    """That of the short rate at expiry, with that date's zero bond as numeraire."""
    r0, a, b, sigma = (float(getattr(model, n)) for n in ("r0", "speed", "level", "sigma"))
    if model is VASICEK:
        spent = -np.expm1(-a * EXPIRY)
        mean = r0 + (b - r0) * spent - (sigma * spent / a) ** 2 / 2
        return stats.norm(mean, sigma * np.sqrt(-np.expm1(-2 * a * EXPIRY) / (2 * a)))
    g = (a * a + 2 * sigma**2) ** 0.5
    phi, psi = 2 * g / (sigma**2 * np.expm1(g * EXPIRY)), (a + g) / sigma**2
    centre = 2 * phi**2 * r0 * np.exp(g * EXPIRY) / (phi + psi)
    return stats.ncx2(4 * a * b / sigma**2, centre, scale=0.5 / (phi + psi))


@pytest.mark.parametrize("model", [VASICEK, CIR], ids=["Vasicek", "CIR"])
def test_with_one_factor_it_is_a_portfolio_of_options_on_one_yield(model):
    """Lyuu (2002), exercise 25.2.6. Both yields are straight lines in r, and so in each other."""
    tenors = np.array([LONG, SHORT])
    constants, loadings = jxr.affine_coefficients(model, EXPIRY + tenors, t=EXPIRY)
    (a_long, a_short), (b_long, b_short) = -constants / tenors, loadings / tenors
    # short − long = count × (long − level)
    count = b_short / b_long - 1
    level = (a_long * b_short / b_long - a_short) / count
    law, critical = forward_law(model), (level - a_long) / b_long

    def on_the_long_yield(sign, *ends):
        def paid(r):
            return float(sign * (a_long + b_long * r - level)) * law.pdf(r)

        return jxr.discount(model, EXPIRY) * integrate.quad(paid, *ends, epsabs=1e-14)[0]

    caplet, floorlet = (
        on_the_long_yield(1, critical, 1),
        on_the_long_yield(-1, law.ppf(1e-16), critical),
    )
    options = jxr.YieldSpreadOption(**TERMS, call=[False, True])
    assert_close(jxr.price(model, options), count * np.array([caplet, floorlet]), atol=1e-12)


def test_at_expiry_and_with_no_volatility_it_is_worth_its_payoff():
    model = jxr.CIR(r0=0.03, speed=0.2, level=0.045, sigma=[0.1, 0])
    expiry = np.array([0, EXPIRY])
    rates = [jxr.forward_rate(model, expiry, tenor=tenor) for tenor in (LONG, SHORT)]
    expected = jxr.discount(model, expiry) * (rates[0] - rates[1] - 0.001)
    option = jxr.YieldSpreadOption(**TERMS | {"expiry": expiry}, strike=0.001)
    assert_close(jxr.price(model, option), expected, atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*tagged(SOURCES, "model"), "Langetieg", "BDFS"])
def test_the_default_price_is_the_mean_over_paths_under_every_model(name):
    model = SOURCES[name].value if name in tagged(SOURCES, "model") else MODELS[name]
    option = jxr.YieldSpreadOption(**TERMS, strike=[-0.02, 0.004])
    sampled = jxr.valuation(model, option, jxr.MonteCarlo(KEY, 2**12))
    assert sampled.price[0] > 20 * sampled.error.max() + 1e-4
    assert_close(jxr.price(model, option), sampled.price, atol=4 * sampled.error + 2e-6)
