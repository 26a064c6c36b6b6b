"""An average-rate cap and a range accrual, each written as a function of the path."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxrates as jxr

jax.config.update("jax_enable_x64", True)


def quarterly(amounts):
    """Lay out each quarter's amount on its last month."""
    return jnp.zeros(3 * len(amounts)).at[2::3].set(amounts)


def average_rate_cap(path, strike):
    """Each quarter pays the excess of its mean short rate over the strike."""
    averages = path.short_rate.reshape(-1, 3).mean(axis=1)
    return quarterly(jnp.maximum(averages - strike, 0) / 4)


def range_accrual(path, coupon, low, high):
    """A note whose coupon accrues only in the months when the two-year rate is in a range."""
    rate = path.zero_rates[:, 0]
    share = ((rate > low) & (rate < high)).reshape(-1, 3).mean(axis=1, dtype=float)
    return quarterly(coupon * share / 4).at[-1].add(1)


model = jxr.HullWhite(curve=jxr.Curve.flat(0.04), speed=0.05, sigma=0.01)
months, engine = np.arange(1, 121) / 12, jxr.MonteCarlo(key=jax.random.key(0), paths=2**13)

strikes = [0.03, 0.04, 0.05]
caps = jxr.valuation(
    model, jxr.PathPayoff(average_rate_cap, months, terms={"strike": strikes}), engine
)
for strike, price, error in zip(strikes, caps.price, caps.error, strict=True):
    print(f"Average-rate cap at {strike:.0%}: {1e4 * price:6.1f} ± {1e4 * error:.1f} bp")

# The note's payoff jumps, but its Greeks need no special care.
terms = {"coupon": 0.06, "low": 0.02, "high": 0.06}
note = jxr.PathPayoff(range_accrual, months, terms=terms, tenors=[2])
price, (to_model, to_note) = jax.value_and_grad(jxr.price, (0, 1))(model, note, engine)
print(f"Range accrual: {100 * price:.2f}")
print(f"  for 10 bp more volatility     {0.1 * to_model.sigma:+.2f}")
print(f"  for a ceiling 10 bp higher    {0.1 * to_note.terms['high']:+.2f}")
