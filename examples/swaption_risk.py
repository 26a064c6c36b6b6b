"""Fit Hull-White to swaption volatilities, and find how to hedge another swaption.

The par yields are the US Treasury's of 2023-12-29. The volatilities are illustrative.
"""

import jax
import jax.numpy as jnp

import jaxrates as jxr

jax.config.update("jax_enable_x64", True)

maturities = [1, 2, 3, 5, 7, 10, 20, 30]
yields = jnp.array([4.79, 4.23, 4.01, 3.84, 3.88, 3.88, 4.20, 4.03]) / 100
expiries, vols = [1, 2, 5, 10], jnp.array([112, 108, 98, 86]) / 1e4


def payer(expiry, end, strike):
    swap = jxr.Swap.regular(start=expiry, end=end, fixed_rate=strike)
    return jxr.Swaption(swap, jxr.European(expiry))


quoted = payer(expiries, [expiry + 5 for expiry in expiries], 0.04)
trade = payer(3, 13, 0.045)


def value(yields, vols):
    """From market quotes to a price, through the bootstrap and the fit."""
    curve = jxr.Curve.from_par_yields(maturities, yields)
    guess = jxr.HullWhite(curve=curve, speed=0.05, sigma=0.01)
    fit = jxr.calibrate(guess, jxr.NormalVolQuotes(quoted, vols))
    return jxr.price(fit.model, trade)


price, (to_yields, to_vols) = jax.jit(jax.value_and_grad(value, (0, 1)))(yields, vols)

print(f"A 3 into 10 payer at 4.5%, on 1,000,000: {1e6 * price:,.0f}")
for maturity, change in zip(maturities, to_yields, strict=True):
    print(f"  {maturity:2}-year par yield up 1 bp: {100 * change:+8.1f}")
for expiry, change in zip(expiries, to_vols, strict=True):
    print(f"  {expiry:2} into 5 volatility up 1 bp: {100 * change:+6.1f}")
