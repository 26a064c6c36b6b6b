"""Every verb under every JAX transformation, over the matrix in `tests.cases`.

The quick tests take each verb, model and instrument through each check. The slow ones pair each
verb with each model and each model with each instrument, and deal the checks round those pairs.
JAXRATES_FULL_MATRIX=1 makes them take the whole product through every check, which needs hours.
"""

import functools
import inspect
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxrates as jxr
from tests.cases import EVERY_CASE, INSTRUMENTS, PAIRED_CASES, QUICK_CASES, SOURCES, VERBS
from tests.support import assert_close

STEP = 1e-3
STEPS = STEP * np.arange(-2, 3)
CHECKS = ("vmap", "derivatives", "float32", "export")
# Dates sit on one another by design, and flags are ±1, so neither can be moved a little.
HELD = {"times", "time", "maturities", "accrual_starts", "payer", "call"}
NOT_IN_THE_MATRIX = {"calibrate", "read_yields"}


def cases_for(check):
    if os.environ.get("JAXRATES_FULL_MATRIX"):
        more = [case for case in EVERY_CASE if case not in QUICK_CASES]
    else:
        more = PAIRED_CASES[CHECKS.index(check) :: len(CHECKS)]
    marked = [(case, ()) for case in QUICK_CASES] + [(case, pytest.mark.slow) for case in more]
    return [
        pytest.param(case, id=str(case), marks=marks)
        for case, marks in marked
        if check != "derivatives" or VERBS[case.verb].smooth
    ]


@pytest.fixture(autouse=True)
def _free_compiled_programs(request):
    yield
    if request.node.get_closest_marker("slow"):
        jax.clear_caches()


def direction(arguments):
    """A seeded move of every input, in proportion to its size."""
    rng = np.random.default_rng(0)

    def move(path, leaf):
        held = getattr(path[-1], "name", None) in HELD
        return np.asarray(leaf) * rng.uniform(0.2, 1, leaf.shape) * (not held)

    return jax.tree.map_with_path(move, arguments)


def along_a_line(arguments):
    """A batch of five, evenly spaced, with the case itself in the middle."""
    return jax.tree.map(
        lambda leaf, move: jnp.asarray(np.asarray(leaf) + np.multiply.outer(STEPS, move)),
        arguments,
        direction(arguments),
    )


def flat(result, rows=()):
    leaves = [np.asarray(leaf, float).reshape(*rows, -1) for leaf in jax.tree.leaves(result)]
    return np.concatenate(leaves, axis=-1)


@functools.cache
def batch_results(case):
    return flat(case.call(*along_a_line(case.arguments)), STEPS.shape)


def weighted_total(case):
    def total(arguments):
        results = ravel_pytree(case.call(*arguments))[0].astype(float)
        return results @ weights(results.size)

    return total


def weights(size):
    return np.linspace(1, 2, size)


def test_every_public_verb_is_in_the_matrix():
    public = {name for name in jxr.__all__ if not inspect.isclass(getattr(jxr, name))}
    assert public - NOT_IN_THE_MATRIX <= {name.split()[0] for name in VERBS}


def test_every_public_model_curve_and_instrument_is_in_the_matrix():
    listed = {type(entry.value) for entry in (*SOURCES.values(), *INSTRUMENTS.values())}
    classes = [getattr(jxr, name) for name in jxr.__all__ if inspect.isclass(getattr(jxr, name))]
    abilities = ("state_drift", "log_discount", "schedule")
    assert {cls for cls in classes if any(hasattr(cls, name) for name in abilities)} == listed


def test_the_quick_cases_reach_every_verb_source_and_instrument():
    assert set(QUICK_CASES) <= set(EVERY_CASE)
    assert {name for case in QUICK_CASES for name in case} == {*VERBS, *SOURCES, *INSTRUMENTS, "-"}


@pytest.mark.parametrize("case", cases_for("vmap"))
def test_a_batch_is_the_same_as_jit_and_vmap_over_its_members(case):
    mapped = jax.jit(jax.vmap(case.call))(*along_a_line(case.arguments))
    assert_close(flat(mapped, STEPS.shape), batch_results(case), rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize("case", cases_for("derivatives"))
def test_forward_reverse_and_second_derivatives_agree_with_differences(case):
    move = direction(case.arguments)
    both = jax.jit(lambda *line: jax.jvp(jax.value_and_grad(weighted_total(case)), *line))
    (value, gradient), (forward, curvature) = both((case.arguments,), (move,))
    reverse, second = flat(gradient) @ flat(move), flat(curvature) @ flat(move)

    results = batch_results(case)
    totals, size = results @ weights(results.shape[1]), 1 + abs(results[2]).sum()
    assert_close(value, totals[2], atol=1e-12 * size)
    assert_close(forward, reverse, rtol=1e-10, atol=1e-13 * size)
    assert_close(reverse, totals @ [1, -8, 0, 8, -1] / (12 * STEP), rtol=1e-6, atol=1e-10 * size)
    expected = totals @ [-1, 16, -30, 16, -1] / (12 * STEP**2)
    assert_close(second, expected, rtol=1e-4, atol=1e-7 * size)


@pytest.mark.filterwarnings("ignore:jaxrates is running in float32")
@pytest.mark.parametrize("case", cases_for("float32"))
def test_float32_stays_float32_and_keeps_four_digits(case):
    expected = batch_results(case)[2]
    single = jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf, np.float32)), case.arguments)
    for x64 in (True, False):
        with jax.enable_x64(x64):
            result = case.call(*single)
        assert {leaf.dtype.name for leaf in jax.tree.leaves(result)} <= {"float32", "bool"}
        assert_close(flat(result), expected, rtol=1e-4, atol=2e-6 * max(1, abs(expected).max()))


@pytest.mark.parametrize("case", cases_for("export"))
def test_the_verb_and_its_gradient_export_for_cuda(case):
    leaves, structure = jax.tree.flatten(case.arguments)

    def total(leaves):
        return weighted_total(case)(structure.unflatten(leaves))

    program = jax.jit(jax.value_and_grad(total) if VERBS[case.verb].smooth else total)
    exported = jax.export.export(program, platforms=["cuda"])(leaves)
    assert exported.platforms == ("cuda",)
    assert "callback" not in "".join(
        line for line in exported.mlir_module().splitlines() if "custom_call" in line
    )
