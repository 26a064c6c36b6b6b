"""How much better do two and three factors fit a history of curves than one?

Give it the US Treasury's par yields. With no file, it makes up ten years of monthly curves.
"""

import sys

import jax
import numpy as np

import jaxrates as jxr

jax.config.update("jax_enable_x64", True)

three = jxr.Langetieg(x0=0, speed=[1.2, 0.3, 0.03], sigma=0.01, level=0.05, rho=0)
two = jxr.Langetieg(x0=0, speed=[0.8, 0.03], sigma=0.01, level=0.05, rho=0)

if sys.argv[1:]:
    table = jxr.read_yields(sys.argv[1])
    quoted = np.isfinite(table.yields).any(axis=1)
    dates, yields, maturities = table.dates[quoted], table.yields[quoted], table.maturities
    ends = np.append(np.diff(dates.astype("datetime64[M]")).astype(int) > 0, True)
    rates = jxr.Curve.from_par_yields(maturities, yields[ends]).rates
    times = dates[ends].astype("datetime64[M]").astype(int) / 12
else:
    print("No file was given, so these curves are simulated.")
    maturities, times = np.array([0.25, 0.5, 1, 2, 3, 5, 7, 10, 20, 30]), np.arange(120) / 12
    paths = jxr.simulate(three, times, key=jax.random.key(0), paths=1)
    noise = np.random.default_rng(0).normal(0, 3e-4, (len(times), len(maturities)))
    rates = jxr.yield_curves(three, paths, maturities)[0] + noise

print(f"{len(times)} month ends, {len(maturities)} maturities, by Kalman filter")
print("Factors  RMSE bp  Log-likelihood  Correlation of 2 and 10 years")
for count, guess in enumerate((jxr.Vasicek, two, three), 1):
    fit = jxr.estimate_panel(guess, maturities, rates, times=times)
    correlation = jxr.yield_correlation(fit.risk_neutral, [2, 10])[0, 1]
    print(f"{count:7}{1e4 * fit.rmse:9.1f}{fit.log_likelihood:16,.0f}{correlation:31.2f}")

changes = np.diff(rates[:, np.searchsorted(maturities, [2, 10])], axis=0)
print(f"{'Observed':32}{np.corrcoef(changes[np.isfinite(changes).all(axis=1)].T)[0, 1]:31.2f}")
