"""What must hold of a batch of prices. Each check yields a label, an excess and its allowance."""

import contextlib

import jax
import numpy as np

import jaxrates as jxr
from jaxrates.models.dynamics import Dynamics

PROMISE = 1e-5
_FIXED = "times", "maturities", "rho", "gamma", "delta"  # these cannot rise from their edges
_TIMES, _PATHS = np.array([0, 0.05, 0.8, 3.1]), 512
_ALONG_PATHS = 10 * PROMISE


def _second_opinions(model, early):
    """Engines that share least with the default, each with the bias that it is allowed."""
    if model.factors == 1:
        yield jxr.FiniteDifference(points=448, steps=96), 2 * PROMISE
        second_order = bool(Dynamics(model).transition or Dynamics(model).transformed_gaussian)
        yield jxr.TrinomialTree(), (5 if second_order else 300) * PROMISE
    elif model.factors == 2 and early:
        yield jxr.FiniteDifference(points=160, steps=64), 2 * PROMISE
    if not early:
        yield jxr.MonteCarlo(jax.random.key(0), 2**13), 10 * PROMISE


def bounds(model, case, price):
    yield "not finite", 0 * price, 1
    if not case.is_signed:
        yield "below zero", -price, PROMISE
    if case.lesser is not None:
        yield "below a lesser contract", jxr.price(model, case.lesser) - price, 2 * PROMISE


def parity(model, case, price):
    total, allowed = 0, 2 * PROMISE
    for weight, part in case.parts:
        if isinstance(part, jxr.PathPayoff):
            found = jxr.valuation(model, part, jxr.MonteCarlo(jax.random.key(0), 2**13))
            total, allowed = total + weight * found.price, 10 * PROMISE + 5 * found.error
        else:
            total = total + weight * np.asarray(jxr.price(model, part))
    if case.parts:
        yield "not the sum of its parts", abs(total - price), allowed


def engines(model, case, price):
    for engine, bias in _second_opinions(model, case.is_early):
        with contextlib.suppress(TypeError):  # by which an engine refuses a kind of contract
            if isinstance(engine, jxr.MonteCarlo):
                other = jxr.valuation(model, case.contract, engine)
                yield "MonteCarlo", abs(other.price - price), bias + 5 * other.error
            else:
                other = jxr.price(model, case.contract, engine)
                yield type(engine).__name__, abs(other - price), bias


def later(model, case, price):
    """Values along paths: today's is the price, and until something is paid they are a martingale.

    Where the state alone gives the value, it must be that on the path.
    """
    paths = jxr.simulate(model, _TIMES, key=jax.random.key(0), paths=_PATHS, sampling="antithetic")
    values = np.asarray(jxr.path_values(model, case.contract, paths))
    is_quiet = np.reshape(case.quiet, (-1, 1)) > _TIMES
    yield "path values not finite", 0 * values.sum(axis=(1, 2)), 1
    yield "today's path value", abs(values[:, 0, 0] - price) * is_quiet[:, 0], _ALONG_PATHS

    deflated = np.asarray(paths.discount) * values
    error = deflated.std(axis=1) * np.sqrt(2 / _PATHS)
    excess = abs(deflated.mean(axis=1) - price[:, None]) - 5 * error
    yield "martingale", np.max(excess * is_quiet, axis=1), _ALONG_PATHS

    states = np.moveaxis(np.asarray(paths.state)[:, 0, 1:], 1, 0)
    times = _TIMES[1:, None]
    # With a traced time, a value that needs a path's own fixings is NaN, and not an error.
    there = jax.jit(lambda t, *rest: jxr.price(*rest, t=t, state=states))(
        times, model, case.contract
    )
    is_known = is_quiet[:, 1:] | (np.isfinite(there.T) & (not case.is_early))
    gaps = np.where(is_known, abs(there.T - values[:, 0, 1:]), 0)
    yield "later price", gaps.max(axis=1), _ALONG_PATHS


def books(model, case, price):
    """Under one model, a book's values are the prices, and its exposure is that of their sum."""
    model, book = model[0], jxr.Book(case.contract)
    prices = np.asarray(jxr.price(model, case.contract))
    yield "book's value", abs(jxr.book_risk(model, book, order=1).value - prices), PROMISE

    engine = jxr.MonteCarlo(jax.random.key(0), _PATHS)
    is_quiet = np.broadcast_to(case.quiet, prices.shape) > _TIMES[1]
    if is_quiet.any():
        found = jxr.exposure(model, jxr.Book(case.contract, 1.0 * is_quiet), _TIMES, engine)
        gaps = abs(found.discounted - found.discounted_negative - prices @ is_quiet)
        gaps = gaps - 5 * (found.error + found.error_of("discounted_negative"))
        yield "exposure", np.max(gaps[:2], keepdims=True), _ALONG_PATHS * is_quiet.sum()


def gradients(model, case, price):
    """Reverse mode against differences, as the parameters fall in proportion."""
    contract = case.contract
    risk = jxr.greeks(model, contract, order=1)
    rng = np.random.default_rng(0)

    def fall(path, leaf):
        return -leaf * rng.uniform(0.5, 1) * (getattr(path[-1], "name", None) not in _FIXED)

    def by_member(leaf):
        return np.reshape(leaf, (len(price), -1)).sum(axis=1)

    def moved(step):
        return jxr.price(jax.tree.map(lambda a, b: a + step * b, model, move), contract)

    move = jax.tree.map_with_path(fall, model)
    slope = sum(map(by_member, jax.tree.leaves(jax.tree.map(np.multiply, risk.model, move))))
    differences = [(moved(step) - moved(-step)) / (2 * step) for step in (1e-3, 1e-5)]
    gap = np.fmin(*(abs(each - slope) for each in differences))
    yield "gradient", gap, PROMISE + 2e-3 * abs(slope)
    yield "Greeks' price", abs(risk.price - price), PROMISE
    yield "Greeks not finite", 0 * (by_member(risk.delta) + risk.theta), 1


CHECKS = {each.__name__: each for each in (bounds, parity, engines, gradients, later, books)}
