"""Several virtual devices, and two real processes on loopback, give one device's answers."""

import contextlib
import ipaddress
import json
import signal
import socket
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import jaxrates as jxr

PROGRAM = Path(__file__).with_name("on_devices.py")


@contextlib.contextmanager
def started(*arguments, program=PROGRAM):
    command = [sys.executable, program, *map(str, arguments)]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as run:
        try:
            yield run
        finally:
            run.kill()


def assert_agrees(run):
    out, err = run.communicate(timeout=900)
    assert run.returncode == 0, err[-3000:]
    gaps = json.loads(out.splitlines()[-1])
    assert all(gap < (1e-8 if name == "fits" else 1e-12) for name, gap in gaps.items()), gaps


@pytest.fixture
def port():
    # JAX's collectives on a CPU listen on the address of the host's own name.
    if not ipaddress.ip_address(socket.gethostbyname(socket.gethostname())).is_loopback:
        pytest.skip("this host's name is not on loopback, so the collectives would not stay there")
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


@pytest.mark.slow
def test_four_devices():
    with started("all", 4) as run:
        assert_agrees(run)


@pytest.mark.slow
def test_two_processes(port):
    with started("all", 2, port, 0) as first, started("all", 2, port, 1) as second:
        assert_agrees(first)
        assert_agrees(second)


@pytest.mark.slow
def test_the_example_gives_one_figure_alone_and_in_two_processes(port):
    example = {"program": Path(__file__).parents[2] / "examples" / "cluster.py"}
    with (
        started(**example) as alone,
        started(f"127.0.0.1:{port}", 2, 0, **example) as first,
        started(f"127.0.0.1:{port}", 2, 1, **example) as second,
    ):
        expected, found, _ = (run.communicate(timeout=300)[0] for run in (alone, first, second))
    assert "mesh of 1" in expected
    assert expected.replace("mesh of 1", "mesh of 2") in found
    assert "mesh of 2" in found


@pytest.mark.slow
def test_a_lost_process_is_an_error_and_gives_no_result(port):
    with started("lose", 1, port, 0) as survivor, started("lose", 1, port, 1) as lost:
        out, err = survivor.communicate(timeout=180)
        assert lost.wait(timeout=60) == -signal.SIGKILL  # and so it got as far as the work
    assert survivor.returncode != 0
    assert not [line for line in out.splitlines() if "Gloo" not in line and line.strip()]
    assert "Error" in err or "unhealthy" in err


def test_a_mesh_inside_a_mesh_is_refused():
    mesh = jax.make_mesh((1,), ("batch",))
    model, book = jxr.Merton(r0=0.03, drift=0, sigma=0.01), jxr.Book(jxr.ZeroBond(1))
    engine = jxr.MonteCarlo(jax.random.key(0), 64, mesh=mesh)
    with pytest.raises(ValueError, match="one mesh at a time"):
        jxr.book_risk(model, book, engine, order=0, mesh=mesh)
    with pytest.raises(TypeError, match="mesh must be a jax"):
        jxr.book_risk(model, book, mesh=2)
