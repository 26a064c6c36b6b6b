"""What each engine loses in float32. Run as a program, it prints the table in docs/engines.md."""

import warnings

import jax
import numpy as np

import jaxrates as jxr
from benchmarks import market

ENGINES = {
    "`ClosedForm`, Europeans": jxr.ClosedForm,
    "`Quadrature`": jxr.Quadrature,
    "`FiniteDifference`": jxr.FiniteDifference,
    "`TrinomialTree`": jxr.TrinomialTree,
    "`BinomialTree`": jxr.BinomialTree,
    "`MonteCarlo`, Europeans": lambda: jxr.MonteCarlo(jax.random.key(0), 2**14),
}


def figures(engine):
    """Prices, and their derivatives in the zero rates and the volatility."""
    rng = np.random.default_rng(0)
    speed, sigma, strike = rng.uniform([0, 0.005, 0.03], [0.2, 0.015, 0.055], (8, 3)).T
    curve = jxr.Curve(market.PILLARS, np.tile(market.ZERO_RATES, (8, 1)))
    model = jxr.HullWhite(curve=curve, speed=speed, sigma=sigma)
    swap = jxr.Swap.regular(start=1, end=10, fixed_rate=strike)
    is_european = isinstance(engine, jxr.ClosedForm | jxr.MonteCarlo)
    option = jxr.Swaption(swap, jxr.European(1) if is_european else jxr.Bermudan(range(1, 10)))

    @jax.jit
    def both(model):
        prices, back = jax.vjp(lambda model: jxr.price(model, option, engine), model)
        (gradient,) = back(prices * 0 + 1)
        return prices, gradient.curve.rates, gradient.sigma

    return [np.asarray(each, float) for each in both(model)]


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "jaxrates is running in float32")
    print("| Engine | Price, bp of notional | Key rates | Vega |\n|---|---|---|---|")
    for name, engine in ENGINES.items():
        single = figures(engine())
        with jax.enable_x64(True):
            double = figures(engine())
        price, *gaps = (abs(a - b).max() for a, b in zip(single, double, strict=True))
        shares = (f"{gap / abs(b).max():.0e}" for gap, b in zip(gaps, double[1:], strict=True))
        print(f"| {name} | {1e4 * price:.1g} | {' | '.join(shares)} |", flush=True)
