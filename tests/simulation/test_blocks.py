"""A key gives the same paths and prices, however many paths a device takes at a time."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrates as jxr
from jaxrates.core.devices import posing_as_accelerator
from jaxrates.simulation import draws
from jaxrates.simulation.averaging import average, collect
from jaxrates.simulation.draws import Sampler, stream
from tests.support import assert_close, quick

KEY = jax.random.key(0)
SAMPLINGS = ["sobol", "antithetic", "plain"]
PATHS = 4 * 4096 + 102  # five blocks, which an accelerator of 2 GiB takes in two turns of three


def sampler(sampling):
    return Sampler(stream(KEY), sampling, PATHS, jnp.ones(2))


def on_each(function, monkeypatch):
    """Its result on a CPU, on an accelerator, and on a CPU whose blocks are smaller."""
    results = []
    for number, memory in enumerate((None, 2**31, None)):
        if number == 2:
            monkeypatch.setattr(draws, "_LARGEST_BLOCK", 1024)
            jax.clear_caches()
        with posing_as_accelerator(memory) if memory else contextlib.nullcontext():
            results.append(jax.jit(function)())
    return results


@pytest.mark.parametrize("sampling", quick(SAMPLINGS, "antithetic"))
def test_a_mean_and_its_error_are_the_same_on_an_accelerator(sampling):
    @jax.jit
    def figures():
        def mean(scale):
            return average(lambda d: jnp.exp(scale * d.normals[1]), sampler(sampling), 0 * scale)

        return *jax.value_and_grad(mean, has_aux=True)(np.float64(0.3)), sampler(sampling).at_once

    (mean, error), slope, at_once = figures()
    with posing_as_accelerator(2**31):
        (wide_mean, wide_error), wide_slope, wide_at_once = figures()
    assert (at_once, wide_at_once) == (1, 3)
    assert_close([wide_mean, wide_slope], [mean, slope], rtol=1e-13)
    assert_close(wide_error, error, rtol=1e-9)


@pytest.mark.parametrize("sampling", quick(SAMPLINGS))
def test_each_path_has_the_same_normals(sampling, monkeypatch):
    usual, *others = on_each(lambda: collect(lambda d: d.normals, sampler(sampling)), monkeypatch)
    assert usual.shape == (2, PATHS)
    for each in others:
        assert_close(each, usual)


@pytest.mark.slow
def test_simulated_paths_are_the_same(monkeypatch):
    """An exact step of CIR takes a key for each path, and loops until it accepts a draw."""
    model = jxr.CIR(r0=0.03, speed=0.2, level=0.04, sigma=0.1)

    def paths():
        found = jxr.simulate(model, [1, 2], key=KEY, paths=PATHS, scheme="exact", steps=2)
        return jnp.stack([found.short_rate, found.discount])

    usual, *others = on_each(paths, monkeypatch)
    for each in others:
        assert_close(each, usual, rtol=1e-12)


@pytest.mark.slow
def test_a_bermudans_price_is_the_same(monkeypatch):
    model = jxr.HullWhite(curve=jxr.Curve.flat(0.03), speed=0.05, sigma=0.01)
    option = jxr.Swaption(jxr.Swap.regular(start=1, end=4, fixed_rate=0.03), jxr.Bermudan([1, 2]))
    engine = jxr.MonteCarlo(KEY, PATHS)
    usual, *others = on_each(lambda: jxr.price(model, option, engine), monkeypatch)
    assert_close(others, usual, rtol=1e-12)
