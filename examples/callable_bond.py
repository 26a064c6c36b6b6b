"""Value a callable bond, and find its spread, its risk and when it is likely to be called.

The par yields are the US Treasury's of 2023-12-29. The bond and its quote are illustrative.
"""

import jax
import numpy as np

import jaxrates as jxr

jax.config.update("jax_enable_x64", True)

maturities = [0.25, 0.5, 1, 2, 3, 5, 7, 10, 20, 30]
yields = np.array([5.40, 5.26, 4.79, 4.23, 4.01, 3.84, 3.88, 3.88, 4.20, 4.03]) / 100
curve = jxr.Curve.from_par_yields(maturities, yields)
model = jxr.HullWhite(curve=curve, speed=0.05, sigma=0.011)

# A 5.25% bond with 9.8 years left. It may be called each year from 1.8, at 102, 101 and then par.
bond = jxr.Bond.fixed_rate(maturity=9.8, coupon=0.0525, frequency=2)
calls, prices = jxr.Bermudan(1.8 + np.arange(8)), jxr.Piecewise([2.8, 3.8], [1.02, 1.01, 1.0])
callable_bond = jxr.CallableBond(bond, calls, prices, notice=30 / 365)
quote = 0.995

accrued = jxr.accrued_interest(bond)
print(f"Clean value without the calls  {100 * (jxr.price(curve, bond) - accrued):8.3f}")
print(f"Clean value with them          {100 * (jxr.price(model, callable_bond) - accrued):8.3f}")

spread = jxr.option_adjusted_spread(model, callable_bond, quote, clean=True)
duration = jxr.effective_duration(model, callable_bond, spread=spread)
convexity = jxr.effective_convexity(model, callable_bond, spread=spread)
print(f"At a quote of {100 * quote}: spread {1e4 * spread:.1f} bp,", end=" ")
print(f"effective duration {duration:.2f}, convexity {convexity:.1f}")

chances = jxr.exercise_probabilities(model, callable_bond)
print("Risk-neutral probability of a call, if the issuer borrows at no spread:")
for time, chance in zip(chances.times, chances.issuer, strict=True):
    print(f"  year {time:.1f}  {chance:6.1%}")
print(f"  never     {1 - chances.issuer.sum():6.1%}")
