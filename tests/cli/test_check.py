"""`jaxrates check`. The quick tests give it a stand-in for an engine, which compiles at once."""

import inspect
import os
import re
import subprocess
import sys
import textwrap
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrates as jxr
from jaxrates.cli.check import cases, command, targets, throughput
from jaxrates.cli.check.agreement import difference
from jaxrates.core.devices import Hardware, by_platform
from jaxrates.engines.engine import AbstractEngine
from jaxrates.numerics.linalg import tridiagonal


class StandIn(NamedTuple):
    """A case whose price is that of a zero bond, as `distort` leaves it."""

    distort: object = lambda price: price
    engine, name, tolerance = jxr.ClosedForm, "ClosedForm, zero", cases.ROUNDING

    def pricer(self, inputs):
        return lambda: self.distort(jnp.exp(-jnp.sum(inputs, axis=0)))


@pytest.fixture
def check(run, monkeypatch):
    monkeypatch.setattr(throughput, "_SECONDS_OF_CALLS", 1e-9)
    monkeypatch.setattr(throughput, "SIZES", (1, 32))
    monkeypatch.setattr(throughput, "_LONGEST_CALL", np.inf)

    def check(*distort, further=()):
        monkeypatch.setattr(cases, "MAIN", [StandIn(*distort)])
        monkeypatch.setattr(cases, "FURTHER", further)
        result = run("check")
        result.text = " ".join(result.out.split())
        return result

    return check


def on_an_accelerator(distort):
    return lambda price: by_platform(price, cpu=lambda price: price, accelerator=distort)


def in_a_large_batch(distort):
    return lambda price: distort(price) if len(price) == 32 else price


def raising(error):
    def distort(price):
        raise error

    return distort


def test_every_public_engine_is_checked():
    exported = (getattr(jxr, name) for name in jxr.__all__)
    engines = {x for x in exported if inspect.isclass(x) and issubclass(x, AbstractEngine)}
    assert {case.engine for case in cases.MAIN} == {x for x in engines if not inspect.isabstract(x)}


def test_it_names_the_device_and_says_that_a_cpu_is_no_gpu(check):
    result = check()
    assert (result.code, result.err) == (0, "")
    assert f"Default device: {jax.devices()[0]}" in result.text
    assert "says nothing of any GPU" in result.text
    assert re.search(r"float64 float32 .* zero( \S+){4} ok", result.text)
    assert re.search(
        r"by the size of the batch 1 32 ClosedForm [\d,.]+ [\d,.]+ Passed", result.text
    )


@pytest.mark.parametrize(
    ("distort", "fault"),
    [
        (on_an_accelerator(lambda p: p + 1e-8), "in float64: a price differs by 1.1e-08"),
        (
            on_an_accelerator(lambda p: p + 1e-6 * (p - jax.lax.stop_gradient(p))),
            "in float64: a gradient differs by 1.0e-06",
        ),
        (
            lambda p: p * 1.0005 if p.dtype == np.float32 else p,
            "float32: a price differs by 5.0e-04",
        ),
        (in_a_large_batch(lambda p: p.at[-1].set(np.nan)), "a batch of 32: a price differs by nan"),
        (in_a_large_batch(lambda p: p.astype(np.float32)), "should be in float64"),
        (in_a_large_batch(raising(RuntimeError("no\nkernel"))), "RuntimeError: no kernel"),
    ],
    ids=["price", "gradient", "float32", "one member", "precision", "failure"],
)
def test_a_wrong_answer_is_caught(check, distort, fault):
    result = check(distort)
    assert (result.code, result.err) == (1, "error: The check found 1 fault.\n")
    assert fault in result.text
    assert "Passed" not in result.text


def test_a_case_that_fails_does_not_stop_the_next(check):
    result = check(raising(ValueError("broken")), further=[StandIn()])
    assert result.code == 1
    assert re.search(r"zero( error){4} FAILED .* zero( \S+){4} ok", result.text)


def test_running_out_of_memory_on_a_large_batch_is_no_fault(check):
    error = jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 9 bytes.")
    result = check(in_a_large_batch(raising(error)))
    assert result.code == 0
    assert re.search(r"ClosedForm [\d,.]+ no memory", result.text)


@pytest.mark.parametrize("has_float64", [True, False])
def test_an_accelerator_is_checked_and_timed_in_each_precision_that_it_has(
    check, monkeypatch, has_float64
):
    monkeypatch.setattr(command, "hardware_of", lambda _: Hardware("gpu", True, 6 * 10**9))
    monkeypatch.setattr(command, "has_float64", lambda _: has_float64)
    result = check()
    assert result.code == 0
    assert "6.0 GB" in result.text
    assert "CPU itself" not in result.text
    assert ("has no float64" in result.text) != has_float64
    assert re.findall("a second in float(..)", result.text) == ["64"] * has_float64 + ["32"]


def test_float64_is_told_from_a_refusal_and_from_early_rounding(monkeypatch):
    device = jax.devices()[0]
    assert targets.has_float64(device)
    monkeypatch.setattr(jax.lax, "add", lambda a, b: np.float32(a + b))
    assert not targets.has_float64(device)
    monkeypatch.setattr(jax.lax, "add", lambda *_: raising(jax.errors.JaxRuntimeError("f64"))(0))
    assert not targets.has_float64(device)


def test_a_gradient_is_judged_against_the_largest_in_its_own_input():
    reference = np.array([[100.0, 50], [0.001, 0.002]])
    assert difference(reference + 1e-6, reference) == pytest.approx(5e-4)


def test_larger_batches_are_tried_while_a_device_is_not_yet_full():
    assert not throughput.is_next_too_slow([0.2, 0.21])
    assert throughput.is_next_too_slow([0.007, 0.21])


def test_with_no_time_it_says_what_it_left_out_and_fails(run):
    result = run("check", "--minutes", 1e-12, "--engine", "monte-carlo", "--engine", "WuXia")
    assert result.code == 1
    assert "time ran out with 2 engines to go" in result.err
    left_out = "Not checked in time: MonteCarlo, European; WuXia, bond; MonteCarlo, Bermudan."
    assert left_out in " ".join(result.out.split())


@pytest.mark.parametrize(
    ("option", "value", "message"),
    [("--minutes", "0", "above 0"), ("--minutes", "nan", "not nan"), ("--engine", "x", "WuXia")],
)
def test_a_bad_option_is_refused(run, option, value, message):
    result = run("check", option, value)
    assert (result.code, result.out) == (2, "")
    assert message in result.err


def in_a_process(code, *arguments, **environment):
    script = textwrap.dedent(code) + "\nfrom jaxrates.cli import main; main()"
    folder = os.path.dirname(os.path.dirname(jxr.__file__))
    environment |= {"JAX_ENABLE_COMPILATION_CACHE": "false", "PYTHONPATH": folder}
    return subprocess.run(
        [sys.executable, "-c", script, "check", *arguments],
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )


@pytest.mark.slow
def test_it_ends_on_time_though_the_device_never_answers():
    hang = """
        import threading
        from jaxrates.cli.check import agreement
        agreement.figures = lambda *_: threading.Event().wait()
    """
    result = in_a_process(hang, "--minutes", "0.1")
    assert result.returncode == 1
    assert "time ran out with 7 engines to go" in result.stderr
    assert "Not checked in time: ClosedForm" in result.stdout


@pytest.mark.slow
def test_a_default_device_other_than_the_cpus_own_gets_the_work():
    """Each result is refused unless it comes from its target's device."""
    second = """
        import jax
        jax.config.update("jax_default_device", jax.devices()[1])
    """
    result = in_a_process(second, "--engine", "WuXia", JAX_NUM_CPU_DEVICES="2")
    assert result.returncode == 0, result.stdout + result.stderr
    assert "Default device: cpu:1" in result.stdout


@pytest.mark.slow
def test_a_platform_that_cannot_start_is_one_line_of_error():
    result = in_a_process("", JAX_PLATFORMS="abacus")
    assert result.returncode == 1
    assert re.fullmatch(r"error: JAX cannot start its default device.*abacus.*\n", result.stderr)


@pytest.mark.slow
def test_a_fault_in_the_solver_that_only_an_accelerator_uses_is_caught(run, monkeypatch):
    """Each time step's change in value is a millionth too large."""
    sound = tridiagonal.by_reduction
    monkeypatch.setattr(tridiagonal, "by_reduction", lambda *rows: sound(*rows) * (1 + 1e-6))
    monkeypatch.setattr(targets, "_POSED_MEMORY", 2**33 + 1)  # which no other test has traced for
    monkeypatch.setattr(throughput, "SIZES", ())
    monkeypatch.setattr(cases, "FURTHER", ())
    result = run("check", "--engine", "FiniteDifference")
    assert result.code == 1, result.out
    assert "FiniteDifference, Bermudan, in float64: a price differs" in result.out


@pytest.mark.slow
def test_every_case_passes(run, monkeypatch):
    monkeypatch.setattr(throughput, "SIZES", (1,))
    result = run("check", "--minutes", 25)
    assert (result.code, result.err) == (0, ""), result.out
    assert result.out.count(" ok\n") == len(cases.MAIN + cases.FURTHER)
