"""Real-world scenarios for the whole yield curve, and what they do to a bond fund.

The par yields are the US Treasury's of 2023-12-29. The price of risk is Hull's estimate, in
Options, Futures, and Other Derivatives, section 31.4. It writes scenarios.png if it can.
"""

import importlib.util

import jax
import numpy as np

import jaxrates as jxr

jax.config.update("jax_enable_x64", True)

maturities = [0.25, 0.5, 1, 2, 3, 5, 7, 10, 20, 30]
yields = np.array([5.40, 5.26, 4.79, 4.23, 4.01, 3.84, 3.88, 3.88, 4.20, 4.03]) / 100
curve = jxr.Curve.from_par_yields(maturities, yields, interpolation="monotone_convex")
model = jxr.HullWhite(curve=curve, speed=0.136, sigma=0.0119)

# Rates move as the real world has them, but on each date it is the model that prices bonds.
months, tenors = np.arange(121) / 12, np.array([2, 10 - 1 / 12, 10])
paths = jxr.simulate(jxr.to_real_world(model, -0.175), months, key=jax.random.key(0), paths=10_000)
curves = np.asarray(jxr.yield_curves(model, paths, tenors))

print("Year   2-year rate, % (5th, 50th, 95th centile)   chance that it is above the 10-year")
for year in (1, 5, 10):
    short, _, long = curves[:, 12 * year].T
    centiles = "".join(f"{each:7.2f}" for each in 100 * np.percentile(short, [5, 50, 95]))
    print(f"{year:4}   {centiles:41}{np.mean(short > long):6.0%}")

# The fund buys a ten-year zero each month, and sells it a month later.
logs = -curves * tenors
fund = np.sum(logs[:, 1:, 1] - logs[:, :-1, 2], axis=1) / 10
cash = -np.log(np.asarray(paths.discount)[:, -1]) / 10
print(f"Over ten years the fund returns {fund.mean():.2%} a year, and cash {cash.mean():.2%}.")
print(f"The fund falls short of cash in {np.mean(fund < cash):.0%} of scenarios.")

if importlib.util.find_spec("matplotlib"):
    jxr.plot_paths(paths, title="Hull-White in the real world").savefig("scenarios.png")
