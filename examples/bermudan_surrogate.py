"""Train a network on prices and autodiff Greeks, as a fast stand-in for the Bermudan pricer.

    python examples/bermudan_surrogate.py [daily-treasury-rates.csv]

The curve is the file's last, or else the US Treasury's of 2016-08-23.
"""

import sys
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxrates as jxr

jax.config.update("jax_enable_x64", True)

maturities = np.array([0.5, 1, 2, 3, 5, 7, 10, 20, 30])
yields = np.array([0.45, 0.58, 0.74, 0.86, 1.15, 1.40, 1.55, 1.88, 2.24]) / 100
if sys.argv[1:]:
    table = jxr.read_yields(sys.argv[1])
    maturities, yields = table.maturities, table.yields[np.isfinite(table.yields).any(axis=1)][-1]
today = jxr.Curve.from_par_yields(maturities, yields)
years = np.arange(1.0, 11)
zero_rates = jxr.zero_rate(today, years)
at_the_money = jxr.swap_rate(today, jxr.Swap.regular(start=1, end=10, fixed_rate=0, frequency=1))


def pricer(x):
    """A 1 into 9 Bermudan payer, in bp of notional. Each input runs from −1 to 1."""
    shift, twist, strike, speed, sigma = x
    rates = zero_rates + 0.01 * shift + 0.005 * twist * (years - 5.5) / 4.5
    curve = jxr.Curve.from_zero_rates(years, rates)
    model = jxr.HullWhite(curve=curve, speed=0.06 + 0.05 * speed, sigma=0.01 + 0.005 * sigma)
    swap = jxr.Swap.regular(start=1, end=10, fixed_rate=at_the_money + 0.01 * strike, frequency=1)
    return 1e4 * jxr.price(model, jxr.Swaption(swap, jxr.Bermudan(years[:-1])))


@eqx.filter_jit
def with_greeks(function, points):
    return jax.vmap(jax.value_and_grad(function))(points)


def timed(function, points):
    """Prices, Greeks, and the microseconds that each point takes once compiled."""
    jax.block_until_ready(with_greeks(function, points))
    start = time.perf_counter()
    prices, greeks = jax.block_until_ready(with_greeks(function, points))
    return prices, greeks, 1e6 * (time.perf_counter() - start) / len(points)


training, unseen = jax.random.uniform(jax.random.key(0), (2, 256, 5), minval=-1, maxval=1)
prices, greeks = with_greeks(pricer, training)
STEPS = 8000
optimizer = optax.adam(optax.cosine_decay_schedule(0.02, STEPS), b2=0.99)


class Surrogate(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, x):
        return prices.mean() + prices.std() * self.network(x)


@eqx.filter_jit
def step(surrogate, state, weight):
    def loss(surrogate):
        values, slopes = with_greeks(surrogate, training)
        return jnp.mean((values - prices) ** 2) + weight * jnp.mean((slopes - greeks) ** 2)

    updates, state = optimizer.update(eqx.filter_grad(loss)(surrogate), state)
    return eqx.apply_updates(surrogate, updates), state


def train(weight_of_greeks):
    surrogate = Surrogate(eqx.nn.MLP(5, "scalar", 32, 2, jax.nn.silu, key=jax.random.key(1)))
    state = optimizer.init(eqx.filter(surrogate, eqx.is_array))
    for _ in range(STEPS):
        surrogate, state = step(surrogate, state, weight_of_greeks)
    return surrogate


true_prices, true_greeks, cost = timed(pricer, unseen)
print(
    f"{len(unseen)} unseen Bermudans, worth {true_prices.min():.0f} to {true_prices.max():.0f} bp"
)
print(f"{'RMSE in bp':20}{'price':>8}{'per 1% shift':>14}{'per 0.5% vol':>14}{'µs each':>10}")
print(f"{'The pricer':56}{cost:10.1f}")
for name, weight in ("Prices alone", 0.0), ("Prices and Greeks", 1.0):
    values, slopes, cost = timed(train(jnp.asarray(weight)), unseen)
    error = jnp.sqrt(jnp.mean((values - true_prices) ** 2))
    delta, *_, vega = jnp.sqrt(jnp.mean((slopes - true_greeks) ** 2, axis=0))
    print(f"{name:20}{error:8.2f}{delta:14.2f}{vega:14.2f}{cost:10.1f}")
