"""A large bare batch is shared among the cores, and gives what it would in one piece."""

import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrates as jxr
from jaxrates.core import cores, programs
from jaxrates.core.batching import batched
from tests.support import assert_close, compilations


@pytest.fixture
def threads(monkeypatch):
    """Three cores, whatever the machine has. Gives the thread of each run of a program."""
    seen, run = [], programs.Variant.run

    def recorded(variant, leaves):
        seen.append(threading.get_ident())
        return run(variant, leaves)

    monkeypatch.setattr(cores, "core_count", lambda: 3)
    monkeypatch.setattr(programs.Variant, "run", recorded)
    return seen


def kernel(model, bond):
    value = model.r0 * bond.maturity
    return {"pair": jnp.stack([value, model.sigma]), "is_long": bond.maturity > 3}


def case(model_shape, bond_shape, dtype=float):
    rng = np.random.default_rng(0)
    r0, maturity = rng.uniform(0, 0.1, model_shape), rng.uniform(1, 5, bond_shape)
    model = jxr.Merton(r0=dtype(1) * r0.astype(dtype), drift=dtype(0), sigma=dtype(0.01))
    return model, jxr.ZeroBond(maturity.astype(dtype)), (r0 * maturity).astype(dtype)


@pytest.mark.parametrize(
    ("model_shape", "bond_shape", "parts"),
    [((10,), (), 3), ((4,), (4,), 2), ((2, 1), (7,), 3), ((8, 1), (1, 2), 3), ((3,), (), 1)],
)
def test_the_parts_join_into_the_whole_from_one_program(model_shape, bond_shape, parts, threads):
    model, bond, expected = case(model_shape, bond_shape)
    with compilations() as names:
        found = batched(kernel, lambda *_: 8)(model, bond)
    assert (len(names), len(threads)) == (1, parts)
    assert (len(set(threads)) > 1) == (parts > 1)
    assert isinstance(found["pair"], jax.Array)
    assert_close(found["pair"][..., 0], expected, rtol=1e-15)
    assert np.array_equal(found["is_long"], np.broadcast_to(bond.maturity > 3, expected.shape))


@pytest.mark.filterwarnings("ignore:.*float32")
def test_the_other_threads_have_the_callers_precision(threads):
    with jax.enable_x64(False):
        model, bond, expected = case((9,), (), np.float32)
        with compilations() as names:
            found = batched(kernel, lambda *_: 4)(model, bond)["pair"]
    assert (found.dtype, len(names), len(set(threads)) > 1) == (np.float32, 1, True)
    assert_close(found[:, 0], expected, rtol=1e-6)


@pytest.mark.parametrize(
    "setting",
    [
        lambda: jax.default_matmul_precision("highest"),
        lambda: jax.debug_nans(True),
        lambda: jax.threefry_partitionable(False),
        lambda: jax.default_prng_impl("rbg"),
    ],
)
def test_under_a_setting_that_other_threads_lack_the_caller_does_it_all(setting, threads):
    model, bond, expected = case((9,), ())
    with setting():
        found = batched(kernel, lambda *_: 4)(model, bond)
    assert set(threads) == {threading.get_ident()}
    assert_close(found["pair"][:, 0], expected, rtol=1e-15)


def test_the_caller_does_it_all_once_no_thread_takes_work(threads, monkeypatch):
    closed = ThreadPoolExecutor(1)
    closed.shutdown()
    monkeypatch.setattr(cores, "_threads", lambda _: closed)
    model, bond, expected = case((9,), ())
    assert_close(batched(kernel, lambda *_: 4)(model, bond)["pair"][:, 0], expected, rtol=1e-15)


def test_many_threads_may_call_at_once(threads):
    function, (model, bond, expected) = batched(kernel, lambda *_: 4), case((9,), ())
    with ThreadPoolExecutor(20) as callers:
        for found in callers.map(lambda _: function(model, bond), range(60)):
            assert_close(found["pair"][:, 0], expected, rtol=1e-15)


@pytest.mark.slow
def test_bermudans_on_three_cores_are_those_under_jit(threads):
    sigma = np.linspace(0.002, 0.02, 200)
    model = jxr.HullWhite(curve=jxr.Curve.flat(0.04), speed=0.05, sigma=sigma)
    swap = jxr.Swap.regular(start=1, end=6, fixed_rate=0.04)
    bermudan = jxr.Swaption(swap, jxr.Bermudan([1, 2, 3, 4, 5]))
    threads.clear()
    shared = jxr.greeks(model, bermudan)
    assert len(threads) == 3
    whole = jax.jit(jxr.greeks)(model, bermudan)
    for ours, expected in zip(*map(jax.tree.leaves, (shared, whole)), strict=True):
        assert_close(ours, expected, atol=1e-12, rtol=1e-10)


def test_tiles_keep_their_order_and_ask_for_no_further_cores(monkeypatch):
    monkeypatch.setattr(cores, "core_count", lambda: 3)

    def of_tile(number):
        inner = cores.on_cores(lambda _: threading.get_ident(), range(2))
        return number, threading.get_ident(), set(map(int, inner)) == {threading.get_ident()}

    numbers, owners, kept_to_its_thread = zip(*cores.on_cores(of_tile, range(7)), strict=True)
    assert list(numbers) == list(range(7))
    assert len(set(map(int, owners))) > 1
    assert list(kept_to_its_thread) == [True] * 6 + [False]  # the last has the cores to itself
