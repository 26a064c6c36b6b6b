"""What the tests share."""

import contextlib

import jax
import numpy as np
import pytest


def assert_close(actual, expected, *, atol=0.0, rtol=0.0, cases=None):
    """Like NumPy's, but no tolerance is implied, NaN never passes, and the worst case is named."""
    actual, expected = np.asarray(actual, float), np.asarray(expected, float)
    assert actual.size, "nothing was compared"
    assert np.broadcast_shapes(actual.shape, expected.shape) == actual.shape
    expected = np.broadcast_to(expected, actual.shape)
    excess = np.nan_to_num(abs(actual - expected) - atol - rtol * abs(expected), nan=np.inf)
    worst = tuple(map(int, np.unravel_index(np.argmax(excess), excess.shape)))
    assert excess[worst] <= 0, (
        f"{np.sum(excess > 0)} of {excess.size} differ; at {worst}, {actual[worst]:.17g} "
        f"should be {expected[worst]:.17g}" + ("" if cases is None else f" in {cases[worst[0]]}")
    )


@contextlib.contextmanager
def known_to_miss(reason):
    """A strict expected failure of just the assertion inside it, which must be the test's last.

    With no reason, the assertion must hold as usual.
    """
    try:
        yield
    except AssertionError:
        if reason is None:
            raise
        pytest.xfail(reason)
    if reason is not None:
        pytest.fail(f"This now holds, so it is no longer true that {reason}.")


@contextlib.contextmanager
def compilations():
    """The names of the programs that XLA is asked for inside it, as a list that grows."""
    names = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def difference(function, step):
    """The derivative at zero by central differences, with an error of order step⁴."""
    near, far = (np.asarray(function(h)) - np.asarray(function(-h)) for h in (step, 2 * step))
    return (8 * near - far) / (12 * step)


def run_once(function, *arguments):
    """Call it as one compiled program, and not one for each operation."""
    return jax.jit(function)(*arguments)


def tuned(function):
    """Compiled as users get it, for a test that runs for longer than it compiles."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 3})


def quick(names, *chosen):
    """All the names as parameters, with all but the chosen ones marked slow."""
    return [pytest.param(name, marks=() if name in chosen else pytest.mark.slow) for name in names]


def assert_within_errors(samples, expected, errors=3.5, *, bias=1e-13):
    """The mean over the first axis, of independent entries, is at most so many errors out."""
    samples = np.asarray(samples, float)
    error = samples.std(axis=0, ddof=1) / len(samples) ** 0.5
    assert_close(samples.mean(axis=0), expected, atol=errors * error + bias)


def hermite(points, steps):
    """Normals on a product grid, and their weights: a mean over them has no sampling error."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    index = np.indices([points] * steps).reshape(steps, -1).T
    return nodes[index], (weights / weights.sum())[index].prod(axis=1)
