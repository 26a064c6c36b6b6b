"""The size of a tree's program, and its memory."""

import jax
import numpy as np
import pytest

import jaxrates as jxr

CURVE = jxr.Curve.from_zero_rates([1, 3, 10], [0.042, 0.0405, 0.043])
HULL_WHITE = jxr.HullWhite(curve=CURVE, speed=0.05, sigma=0.01)
SWAP = jxr.Swap.regular(start=1, end=10, fixed_rate=0.043)
BERMUDAN = jxr.Swaption(SWAP, jxr.Bermudan(np.arange(1, 10)))


def gradient_program(steps):
    engine = jxr.TrinomialTree(steps=steps)
    return jax.jit(jax.grad(lambda model: jxr.price(model, BERMUDAN, engine))).lower(HULL_WHITE)


@pytest.mark.slow
def test_the_program_of_a_gradient_does_not_grow_with_the_steps():
    lines = [gradient_program(steps).as_text().count("\n") for steps in (100, 400, 1600)]
    assert max(lines) < 1.15 * min(lines)


@pytest.mark.slow
def test_a_price_keeps_one_slice_of_the_tree_and_a_gradient_keeps_few():
    """Slices have over 9·√steps nodes. Keeping one value for each node would fill `whole_tree`."""
    steps = 40_000
    engine, whole_tree = jxr.TrinomialTree(steps=steps), 8 * steps * 9 * np.sqrt(steps)

    def memory(function):
        compiled = jax.jit(function).lower(HULL_WHITE).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    def value(model):
        return jxr.price(model, BERMUDAN, engine)

    assert memory(value) < whole_tree / 20
    assert memory(jax.grad(value)) < whole_tree / 4
