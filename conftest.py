"""Settings and fixtures for the tests and the docstring examples."""

import contextlib
import gc
import os
from pathlib import Path

import jax
import pytest

import jaxrates
from jaxrates.core.devices import posing_as_accelerator
from tests.shards import SHARDS, in_the_gate, shard_of

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)  # which the command line would keep

# Nearly all of a test's time is compilation, so machine code is not tuned. To test it as users get
# it, set XLA_FLAGS to anything, even to nothing.
_UNTUNED = "--xla_backend_optimization_level=0"
_OLD_EMITTERS = " --xla_cpu_use_fusion_emitters=false"  # later versions refuse this flag
os.environ.setdefault("XLA_FLAGS", _UNTUNED + _OLD_EMITTERS * jax.__version__.startswith("0.10."))
# The rest is tracing, which source locations and a busy garbage collector both slow.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000, 20, 100)


def pytest_addoption(parser):
    parser.addoption("--shard", choices=SHARDS, help="run only this shard's tests")
    parser.addoption(
        "--accelerator", action="store_true", help="take an accelerator's branches, on the CPU"
    )
    parser.addoption("--gate", action="store_true", help="run only those in tests/gate.txt")


def pytest_collection_modifyitems(config, items):
    if shard := config.getoption("shard"):
        items[:] = [item for item in items if shard_of(item.nodeid) == shard]
    if config.getoption("gate"):
        chosen = in_the_gate(item.nodeid for item in items)
        items[:] = [item for item in items if item.nodeid in chosen]


@pytest.fixture(scope="session")
def market_data():
    """The folder of publishers' market files, which are not part of the project."""
    default = Path(__file__).parent.parent / "shared" / "data"
    folder = Path(os.environ.get("JAXRATES_MARKET_DATA", default))
    if not folder.is_dir():
        pytest.skip("no real market files: set JAXRATES_MARKET_DATA to their folder")
    return folder


@pytest.fixture(autouse=True)
def _room_for_compiled_programs():
    """Each keeps up to some thousands of memory maps, and Linux allows a process 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True, scope="session")
def _as_an_accelerator(request):
    wanted = request.config.getoption("accelerator")
    with posing_as_accelerator(2**33) if wanted else contextlib.nullcontext():
        yield


@pytest.fixture(autouse=True)
def _docstring_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jax.numpy, jxr=jaxrates)
