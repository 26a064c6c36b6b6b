"""One factor and two fit the same caps, and then disagree about an option on the curve's slope."""

import jax
import numpy as np

import jaxrates as jxr

jax.config.update("jax_enable_x64", True)

curve = jxr.Curve.from_zero_rates([1, 2, 5, 10, 30], [0.042, 0.041, 0.041, 0.043, 0.045])
caps = jxr.Cap.regular(start=0.5, end=[2, 3, 5, 7, 10, 15, 20], strike=0.042, frequency=2)

# The market here has two factors. Its caps say little about their correlation, so that is given.
market = jxr.G2(curve=curve, speed1=0.5, sigma1=0.01, speed2=0.05, sigma2=0.01, rho=-0.6)
vols = jxr.implied_volatility(curve, caps, jxr.price(market, caps), kind="normal")
quotes = jxr.NormalVolQuotes(caps, vols)

one = jxr.HullWhite(curve=curve, speed=0.05, sigma=0.01)
two = jxr.G2(curve=curve, speed1=0.8, sigma1=0.007, speed2=0.02, sigma2=0.007, rho=-0.6)
fits = {"Hull-White": jxr.calibrate(one, quotes), "G2": jxr.calibrate(two, quotes, fixed="rho")}

expiries = np.array([1.0, 5.0])
long, short = (jxr.forward_rate(curve, expiries, tenor=tenor) for tenor in (10, 2))
options = jxr.YieldSpreadOption(expiry=expiries, long_tenor=10, short_tenor=2, strike=long - short)

print("At-the-money options on the ten-year rate less the two-year, in bp of notional")
print(f"{'':12}{'caps missed by':>16}{'correlation':>13}{'in 1 year':>11}{'in 5 years':>12}")
for name, fit in fits.items():
    correlation = jxr.yield_correlation(fit.model, [2, 10])[0, 1]
    soon, late = 1e4 * jxr.price(fit.model, options)
    print(f"{name:12}{1e4 * fit.rmse:13.2f} bp{correlation:13.2f}{soon:11.2f}{late:12.2f}")
