"""Train a neural drift through the pricer, and test it on maturities that it has not seen.

    python examples/neural_drift.py [daily-treasury-rates.csv]

Vasicek and the network see the same par yields. Each has one drift and one volatility for all days,
and a short rate for each day. With no file, there is one day: the US Treasury's 2016-08-23.
"""

import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import Partial

import jaxrates as jxr

jax.config.update("jax_enable_x64", True)

DAYS = 16  # spread over the file's last year
maturities = np.array([0.5, 1, 2, 3, 5, 7, 10, 20, 30])
seen = np.arange(len(maturities)) % 2 == 0  # 1, 3, 7 and 20 years are held out
yields = np.array([[0.45, 0.58, 0.74, 0.86, 1.15, 1.40, 1.55, 1.88, 2.24]]) / 100
if sys.argv[1:]:
    table = jxr.read_yields(sys.argv[1])
    yields = table.yields[:, np.isin(table.maturities, maturities)]
    yields = yields[np.isfinite(yields).sum(axis=1) == len(maturities)][-250:]
    if not len(yields):
        sys.exit(f"No day in the file has a yield at each of {maturities.tolist()} years.")
    yields = yields[np.linspace(0, len(yields) - 1, min(DAYS, len(yields))).astype(int)]


# Rates among the parameters are in percent, so that one learning rate suits them all.
def vasicek(p, r0):
    speed, sigma = jnp.exp(p["log_speed"]), jnp.exp(p["log_sigma"]) / 100
    return jxr.Vasicek(r0=r0 / 100, speed=speed, level=p["level"] / 100, sigma=sigma)


def neural(p, r0):
    """Vasicek's drift, plus a network of the time and the rate."""

    def drift(base, network, t, r):
        extra = network(jnp.array([jnp.log1p(t) - 1.5, (r - 0.03) / 0.03]))
        return base.speed * (base.level - r) + extra / 100

    base = vasicek(p, r0)
    diffusion = Partial(lambda sigma, t, r: sigma, base.sigma)
    return jxr.Diffusion(r0=base.r0, drift=Partial(drift, base, p["network"]), diffusion=diffusion)


def errors(model, p, chosen, engine=None):
    """Model less market in basis points, by day and maturity. One solve gives a day's curve."""
    quotes = jxr.ParYieldQuotes(maturities[chosen], yields[0, chosen])
    curves = jax.vmap(lambda r0: quotes.implied_by(model(p, r0), engine))(p["r0"])
    return 1e4 * (curves - yields[:, chosen])


def train(model, p, steps, rate, engine=None):
    optimizer = optax.adam(optax.cosine_decay_schedule(rate, steps), b2=0.99)

    @eqx.filter_jit
    def step(p, state):
        gradient = eqx.filter_grad(lambda p: jnp.mean(errors(model, p, seen, engine) ** 2))(p)
        updates, state = optimizer.update(gradient, state)
        return eqx.apply_updates(p, updates), state

    state = optimizer.init(eqx.filter(p, eqx.is_array))
    for _ in range(steps):
        p, state = step(p, state)
    return p


def report(name, model, p):
    squares = eqx.filter_jit(lambda p: errors(model, p, seen | ~seen))(p) ** 2
    trained, held_out = (float(squares[:, part].mean()) ** 0.5 for part in (seen, ~seen))
    print(f"{name:14}{trained:10.1f}{held_out:10.1f}")
    return held_out


print(f"RMSE in bp over {len(yields)} day(s)\n{'':14}{'trained':>10}{'held out':>10}")
p = {"r0": 100 * yields[:, 0], "log_speed": -2.0, "level": 100 * yields.max(), "log_sigma": 0.0}
p = train(vasicek, {name: jnp.asarray(value, float) for name, value in p.items()}, 10_000, 0.05)
to_beat = report("Vasicek", vasicek, p)

# The last layer starts at zero, so training starts from the best Vasicek.
network = eqx.nn.MLP(
    2, "scalar", 8, 1, jax.nn.soft_sign, use_final_bias=False, key=jax.random.key(0)
)
p["network"] = eqx.tree_at(lambda n: n.layers[-1].weight, network, replace_fn=jnp.zeros_like)
p = train(neural, p, 200, 0.05, jxr.FiniteDifference(points=24, steps=8))
score = report("Neural drift", neural, p)  # on the default grid, which is far finer
print(
    f"The network {'beats' if score < to_beat else 'does not beat'} Vasicek on unseen maturities."
)
