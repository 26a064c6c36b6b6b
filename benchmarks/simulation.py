"""Monthly Vasicek paths over ten years, and an average-rate cap on them."""

import json
import math
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxrates as jxr
from benchmarks.limits import Work
from benchmarks.outside import financepy
from benchmarks.timing import Row, medians, seconds

VASICEK = R0, SPEED, LEVEL, SIGMA = 0.03, 0.1, 0.05, 0.01
MODEL = jxr.Vasicek(r0=R0, speed=SPEED, level=LEVEL, sigma=SIGMA)
YEARS, STRIKE, KEY = 10, 0.04, jax.random.key(0)
MONTHS = np.arange(1, 12 * YEARS + 1) / 12
_PEER_BLOCK = 4096


def path_steps(scale):
    paths = max(int(50_000 * scale), 4096)
    mean_rate, law = lambda rates: np.asarray(rates)[:, -1].mean(), jxr.short_rate_law(MODEL, YEARS)

    def simulated(model, key, paths):
        return jxr.simulate(model, MONTHS, key=key, paths=paths).short_rate

    only_rates = jax.jit(simulated, static_argnums=2)  # which is all that FinancePy keeps

    def rates_kept(paths):
        return mean_rate(only_rates(MODEL, KEY, paths))

    def kept(paths):
        return mean_rate(simulated(MODEL, KEY, paths))

    def not_kept(paths):
        engine = jxr.MonteCarlo(KEY, paths, sampling="plain", steps=len(MONTHS))
        return jxr.price(MODEL, jxr.ZeroBond(YEARS), engine)

    # Each has a job, an exact answer, a bound on one path's standard deviation, and a step's work.
    cases = (
        ("rates kept", rates_kept, "last_rate", law.mean, law.std, Work(normals=1, writes=1)),
        (
            "rates and discounts kept",
            kept,
            "last_rate",
            law.mean,
            law.std,
            Work(exponentials=1, normals=1, writes=2),
        ),
        ("none kept", not_kept, "zero_bond", jxr.discount(MODEL, YEARS), 0.1, Work(normals=1)),
    )
    for name, ours, job, exact, deviation, work in cases:
        with financepy(job, vasicek=VASICEK, years=YEARS, paths=paths) as peer:
            if peer is None:
                return
            first = seconds(lambda ours=ours: ours(paths))
            times = medians(lambda ours=ours: ours(paths), peer, rounds=6, burst=3)
            errors = [
                float(abs(each - exact) / deviation) * paths**0.5 for each in (ours(paths), peer())
            ]
        assert max(errors) < 4, errors
        each, theirs = (time / paths / len(MONTHS) for time in times)
        (single,) = medians(lambda ours=ours: ours(4), rounds=10)
        agreement = f"{errors[0]:.1f} standard errors out; FinancePy {errors[1]:.1f}"
        yield Row(
            f"a path-step, {name}",
            each,
            "FinancePy",
            theirs,
            3,
            first,
            single,
            agreement,
            work=work,
        )


def _cap(path, strike):
    averages = path.short_rate.reshape(-1, 3).mean(axis=1)
    return jnp.zeros_like(path.times).at[2::3].set(jnp.maximum(averages - strike, 0) / 4)


def _numpy_cap(blocks):
    """Plain sampling at NumPy's best: exact steps, in place, on blocks that stay in cache."""
    random, total, decay = np.random.Generator(np.random.SFC64(0)), 0.0, math.exp(-SPEED / 12)
    deviation = SIGMA * math.sqrt((1 - decay**2) / (2 * SPEED))
    rows = np.empty((3, _PEER_BLOCK))
    for _ in range(blocks):
        gap, area = np.full(_PEER_BLOCK, R0 - LEVEL), np.full(_PEER_BLOCK, (R0 - LEVEL) / 24)
        for _ in range(4 * YEARS):
            previous = decay * gap
            random.standard_normal(out=rows)
            rows *= deviation
            for row in rows:
                row += previous
                previous = decay * row
            gap, average = rows[2], rows.sum(axis=0) / 3 + LEVEL
            area += average / 4
            total += np.maximum(average - STRIKE, 0) @ np.exp(gap / 24 - area) / 4
    return total / blocks / _PEER_BLOCK


def average_rate_cap(scale):
    cap = jxr.PathPayoff(_cap, MONTHS, terms={"strike": STRIKE})
    engine = jxr.MonteCarlo(KEY, 4096 if scale >= 1 else 1024)
    first = seconds(lambda: jxr.price(MODEL, cap, engine))

    # Our error is measured, over many keys. The peers then take the paths that give them as much.
    exact = jxr.price(MODEL, cap, jxr.MonteCarlo(KEY, 2**20))
    repeats = jxr.MonteCarlo(jax.random.split(jax.random.key(1), 200), engine.paths)
    error = float(np.sqrt(np.mean((jxr.price(MODEL, cap, repeats) - exact) ** 2)))
    plain = jxr.MonteCarlo(KEY, sampling="plain")
    needed = plain.paths * (jxr.valuation(MODEL, cap, plain).error / error) ** 2
    blocks = max(int(needed / _PEER_BLOCK), 1)

    job = {"vasicek": VASICEK, "years": YEARS, "strike": STRIKE, "blocks": blocks}
    with financepy("average_rate_cap", **job, size=_PEER_BLOCK) as peer:
        peers = {"NumPy": lambda: _numpy_cap(blocks)} | ({"FinancePy": peer} if peer else {})
        assert all(
            abs(each() - exact) < 4 * error + 2e-4 for each in peers.values()
        )  # Euler's bias
        times = dict(zip(peers, medians(*peers.values(), rounds=1, burst=2), strict=True))
    (ours,) = medians(lambda: jxr.price(MODEL, cap, engine), rounds=10)
    fastest = min(times, key=times.get)
    agreement = f"{engine.paths:,} paths; {fastest} {blocks * _PEER_BLOCK:,}"
    case = f"an average-rate cap to {1e4 * error:.2f} bp"
    work = Work(exponentials=engine.paths * len(MONTHS), normals=engine.paths * len(MONTHS))
    yield Row(case, ours, fastest, times[fastest], 50, first, ours, agreement, work=work)


_MEASURE = """
import json, resource, sys
import jax
jax.config.update("jax_enable_x64", True)
import jaxrates as jxr
from benchmarks import market
from benchmarks.timing import medians, seconds

model = jxr.HullWhite(curve=market.our_curve(), speed=0.05, sigma=0.01)
cap, paths = jxr.Cap.regular(start=1, end=10, strike=0.043, frequency=1), int(sys.argv[1])
both, key = jax.jit(jax.value_and_grad(jxr.price)), jax.random.key(0)
few, many = jxr.MonteCarlo(key, 1024), jxr.MonteCarlo(key, paths)
first = seconds(lambda: both(model, cap, few))
(single,) = medians(lambda: both(model, cap, few), rounds=5)
times, results = [], []
for function in (both, jax.jit(jxr.price)):
    program = function.lower(model, cap, many).compile()
    times.append(seconds(lambda: results.append(program(model, cap, many)) or results) / paths)
error = abs(float(results[0][1].sigma / jxr.greeks(model, cap).vega) - 1)
if sys.platform == "linux":  # where getrusage starts from the parent's peak
    peak = 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
else:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(json.dumps([*times, first, single, error, peak]))
"""


def many_paths(scale):
    """In a process of its own, so that the peak of memory is this job's alone."""
    paths = int(10**8 * scale**2)
    command = [sys.executable, "-c", _MEASURE, str(paths)]
    both, price, first, single, error, peak = json.loads(subprocess.check_output(command))
    assert error < 1e-3, error
    assert peak < 2e9, peak
    case = f"a cap's price and gradient on {paths:,} paths"
    agreement = f"vega within {error:.0e} relative; **{peak / 1e9:.2f} GB** at most"
    yield Row(case, both, "one price", price, 5, first, single, agreement, True)
