"""Estimate Vasicek and CIR from history, and find the market price of risk in today's curve.

This follows section 31.4 of Hull's "Options, Futures, and Other Derivatives". Pass the path of
FRED's series DGS3MO to get his figures. With no file, a history is simulated from them.
The curve is the US Treasury's of 2016-08-23, whose par yields he takes for zero rates.
"""

import sys

import jax
import numpy as np

import jaxrates as jxr

jax.config.update("jax_enable_x64", True)

maturities = [0.5, 1, 2, 3, 5, 7, 10, 20, 30]
curve = np.array([0.45, 0.58, 0.74, 0.86, 1.15, 1.40, 1.55, 1.88, 2.24]) / 100

if len(sys.argv) > 1:
    table = jxr.read_yields(sys.argv[1])
    first, last = np.datetime64("1982-01-04"), np.datetime64("2016-08-23")
    rates = table.yields[(table.dates >= first) & (table.dates <= last), 0]
    rates = rates[np.isfinite(rates)]  # Hull counts trading days, so holidays take no time
else:
    print("No file was given, so this history is simulated, and rounded as FRED's is.")
    true = jxr.RealWorld(jxr.CIR(r0=0.119, speed=0.136, level=0.0168, sigma=0.06))
    paths = jxr.simulate(true, np.arange(8664) / 250, key=jax.random.key(0), paths=64)
    rates = paths.short_rate[np.argmin(abs(paths.short_rate[:, -1] - 0.003))].round(4)

print(f"{len(rates):,} daily rates, of which {np.sum(rates == 0)} are zero")
columns = {"Market": curve}
for kind in jxr.Vasicek, jxr.CIR:
    method = "ols" if kind is jxr.Vasicek else "mle"
    history = jxr.estimate(kind, rates, dt=1 / 250, method=method)
    today = jxr.fit_market_price_of_risk(history.model, jxr.ZeroRateQuotes(maturities, curve))
    columns[kind.__name__] = np.asarray(jxr.zero_rate(today.model, maturities))

    print(f"\n{kind.__name__}, by {method}")
    for name in "speed", "level", "sigma":
        value, error = history.parameters[name], history.standard_errors[name]
        print(f"  {name} {value:.4f} ± {error:.4f}, risk-neutral {getattr(today.model, name):.4f}")
    print(f"  market price of risk {today.market_price_of_risk:.3f}{' √r' * (kind is jxr.CIR)}")

print("\nYears" + "".join(f"{name:>9}" for name in columns))
for years, *row in zip(maturities, *columns.values(), strict=True):
    print(f"{years:5}" + "".join(f"{rate:9.2%}" for rate in row))
