"""From market quotes to a Bermudan swaption's hedge, with one reverse pass.

Two curves are bootstrapped, Hull-White's volatility is matched to the co-terminal swaptions, and
the price is differentiated through all of it. The quotes are illustrative: they are rounded from
the euro market of 2016-02-05 in Open Source Risk Engine's examples.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxrates as jxr

jax.config.update("jax_enable_x64", True)

NOTIONAL, YEARS, DATES = 10_000_000, [1, 2, 3, 5, 7, 10], np.arange(1, 10)
market = {
    "overnight": jnp.array([-31, -35, -31, -17, 5, 39]) / 1e4,
    "swaps": jnp.array([3, -5, -2, 15, 37, 69]) / 1e4,
    "vols": jnp.array([67, 68, 71, 73, 74, 75, 76, 76, 76]) / 1e4,
}


def build(market):
    """The calibrated model, the trade, and the swaptions that it was matched to."""
    discount = jxr.Curve.from_swap_rates(YEARS, market["overnight"])
    projection = jxr.Curve.from_swap_rates(YEARS, market["swaps"], discount=discount)
    swap = jxr.Swap.regular(start=1, end=10, fixed_rate=0.008, projection=projection)
    bermudan = jxr.Swaption(swap, jxr.Bermudan(DATES))
    basket = jxr.coterminal_swaptions(discount, bermudan)
    quotes = jxr.NormalVolQuotes(basket, market["vols"])
    return jxr.bootstrap_hull_white(discount, quotes, speed=0.03), bermudan, basket


def value(market):
    model, bermudan, _ = build(market)
    return NOTIONAL * jxr.price(model, bermudan)


price, risk = jax.jit(jax.value_and_grad(value))(market)
model, _, basket = jax.jit(build)(market)

# At the money, a swap moves by its annuity for a move in its own rate, and a swaption's price is
# in proportion to its volatility. A swaption is taken with the forward swap that offsets its delta.
annuities = jxr.discount(model, np.arange(1, 11)).cumsum()[np.array(YEARS) - 1]
vegas = jxr.price(model, basket) / market["vols"]

print(f"A payer from 1 to 10 years at 0.8%, on {NOTIONAL:,}, is worth {price:,.0f}")
for name, title in ("overnight", "Overnight swaps"), ("swaps", "Term swaps"):
    print(f"\n{title:16} Per bp   Receive fixed on")
    for years, slope, annuity in zip(YEARS, risk[name], annuities, strict=True):
        print(f"{years:9}-year {slope / 1e4:+8,.0f} {slope / annuity:18,.0f}")

print("\nSwaptions        Per bp   Sell, delta-hedged   Model's sigma")
for row in zip(DATES, risk["vols"], vegas, model.sigma.values, strict=True):
    date, slope, vega, sigma = row
    print(f"{date:7} into {10 - date} {slope / 1e4:+8,.0f} {slope / vega:20,.0f} {sigma:15.3%}")
