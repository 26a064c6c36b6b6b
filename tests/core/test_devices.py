"""Each branch that only an accelerator takes, run on the CPU against the CPU's own.

`pytest --accelerator` runs any other test on those branches too.
"""

import ast
import subprocess
import sys
import textwrap
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrates as jxr
from jaxrates.cli.check import cases
from jaxrates.core import cores, devices, memory, programs, traces
from jaxrates.core.batching import batched, map_batch
from jaxrates.core.devices import by_platform, hardware, posing_as_accelerator
from jaxrates.core.programs import Program, Work
from jaxrates.core.value import concrete_on_host
from jaxrates.engines.ahead.results import row_by_row
from jaxrates.instruments.lowering import lowered
from jaxrates.numerics.linalg.tridiagonal import solve_tridiagonal
from tests.support import assert_close

GIB = 2**30
PACKAGE = Path(jxr.__file__).parent
CURVE = jxr.Curve([1, 3, 10], [0.03, 0.035, 0.04])
SWAP = jxr.Swap.regular(start=1, end=5, fixed_rate=0.035)
BERMUDAN = jxr.Swaption(SWAP, jxr.Bermudan([1, 2, 3]))

ASKS_JAX = {"default_backend", "platform_dependent", "platform", "memory_stats", "get_backend"}
ASKS_JAX |= {"backends", "default_export_platform", "jax_platforms"}
BRANCHES = {"by_platform", "is_accelerator", "is_on_host", "device_widening", "blocks_for_device"}
TESTED_BY = {
    "calibration/calibrate.py": "test_a_batch_of_fits_is_the_same_in_wider_chunks",
    "cli/check/command.py": "test_an_accelerator_is_checked_and_timed_in_each_precision",
    "core/cores.py": "test_an_accelerator_keeps_a_batch_whole",
    "core/inputs.py": "test_a_bare_call_and_its_gradient_need_no_short_cut",
    "core/jacobians.py": "test_a_bare_call_and_its_gradient_need_no_short_cut",
    "core/memory.py": "test_work_widens_with_an_accelerators_memory",
    "core/programs.py": "test_an_accelerator_gets_none_of_a_cpus_compiler_options",
    "engines/ahead/results.py": "test_rows_side_by_side_are_rows_in_turn",
    "engines/calls.py": "test_a_bare_call_and_its_gradient_need_no_short_cut",
    "numerics/linalg/tridiagonal.py": "test_cyclic_reduction_is_elimination",
    "simulation/draws.py": "test_a_mean_and_its_error_are_the_same_on_an_accelerator",
}


def names_in(source):
    """Every attribute, imported name and string that some code uses."""
    fields = {ast.Attribute: "attr", ast.alias: "name", ast.Constant: "value"}
    nodes = ast.walk(ast.parse(source))
    return {getattr(node, fields[type(node)]) for node in nodes if type(node) in fields}


@pytest.fixture(scope="module")
def names_by_file():
    files = (path for path in PACKAGE.rglob("*.py") if path != Path(devices.__file__))
    sources = {path.relative_to(PACKAGE).as_posix(): path.read_text("utf-8") for path in files}
    return {
        name: names_in(source.replace("sys.platform", "system"))
        for name, source in sources.items()
        if any(word in source for word in ASKS_JAX | BRANCHES)
    }


def test_only_one_module_asks_jax_for_the_platform(names_by_file):
    assert [name for name, used in names_by_file.items() if used & ASKS_JAX] == []
    for slip in ("jax.devices()[0].platform", "from jax import default_backend as kind"):
        assert names_in(slip) & ASKS_JAX


def test_every_module_that_branches_on_the_device_has_a_test(names_by_file):
    """A new branch needs a test under `posing_as_accelerator`, and a line in `TESTED_BY`."""
    assert {name for name, used in names_by_file.items() if used & BRANCHES} == set(TESTED_BY)
    tests = "".join(path.read_text("utf-8") for path in Path(__file__).parents[1].rglob("*.py"))
    assert [name for name in TESTED_BY.values() if f"def {name}" not in tests] == []


def assert_same_on_an_accelerator(function, *arguments, gib=8, rtol=1e-11):
    """Each array must agree to `rtol` of its largest figure."""
    expected = function(*arguments)
    with posing_as_accelerator(gib * GIB):
        found = function(*arguments)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_close(a, b, atol=rtol * np.max(np.abs(b)))


def with_gradients(function):
    def both(*arguments):
        value, back = jax.vjp(function, *arguments)
        return value, back(jnp.cos(value))

    return jax.jit(both)


def test_a_pose_turns_the_branch_and_no_trace_outlives_it():
    def which():
        return by_platform(cpu=lambda: 0, accelerator=lambda: 1), memory.device_widening()

    for program in (jax.jit(which), Program(which)):
        seen = [program()]
        for gib in (2, 4):
            with posing_as_accelerator(gib * GIB):
                seen.append(program())
        assert np.array([*seen, program()]).tolist() == [[0, 1], [1, 4], [1, 8], [0, 1]]


def test_cyclic_reduction_is_elimination():
    before, after, right = np.random.default_rng(0).uniform(-1, 1, (3, 37, 2))
    before[0] = after[-1] = 0
    assert_same_on_an_accelerator(
        with_gradients(solve_tridiagonal), before, right + 4, after, right
    )


def test_rows_side_by_side_are_rows_in_turn():
    def read(tables, x):
        return row_by_row(jnp.polyval, tables, x)

    assert_same_on_an_accelerator(with_gradients(read), *np.random.default_rng(0).random((2, 3, 4)))


def test_an_accelerator_gets_none_of_a_cpus_compiler_options():
    assert programs._compiler_options(Work.LITTLE)
    with posing_as_accelerator(GIB):
        assert not any(map(programs._compiler_options, Work))


@pytest.mark.parametrize(
    ("stats", "widening"),
    [
        ({"bytes_limit": 10**8}, 1),
        ({"bytes_limit": 6 * 10**9}, 8),
        ({"bytes_limit": 18 * 10**9}, 32),
        ({"bytes_limit": 10**12}, 64),
        ({"bytes_limit": 0}, 8),
        (None, 8),
    ],
)
def test_work_widens_with_an_accelerators_memory(stats, widening, monkeypatch):
    assert (memory.chunk_for_device(100), memory.blocks_for_device(1000, 0.1)) == (100, 1)
    device = SimpleNamespace(platform="gpu", memory_stats=lambda: stats)
    monkeypatch.setattr(memory, "hardware", lambda: devices.hardware_of.__wrapped__(device))
    assert memory.chunk_for_device(100) == 100 * widening
    assert memory.chunk_for_device(100, with_derivatives=True) == 100 * max(widening // 8, 1)
    assert memory.chunk_for_device(4) == 4 * max(widening // 8, 1)
    assert memory.blocks_for_device(1024, 0.1) == widening
    assert memory.blocks_for_device(1024, 8) == max(widening // 8, 1)  # of paths with many steps
    assert memory.blocks_for_device(widening + 1, 1) == widening // 2 + 1  # two even turns


def test_a_batch_is_the_same_in_wider_chunks():
    def prices(rates):
        bonds = jxr.ZeroBond(rates)
        return map_batch(lambda b: jnp.exp(-b.maturity), bonds, chunk=memory.chunk_for_device(32))

    assert_same_on_an_accelerator(with_gradients(prices), np.linspace(1, 2, 301), gib=2)


def test_an_accelerator_keeps_a_batch_whole(monkeypatch):
    shared, on_threads = [], cores._on_threads
    monkeypatch.setattr(cores, "core_count", lambda: 2)
    monkeypatch.setattr(
        cores, "_on_threads", lambda *a: shared.append(hardware()) or on_threads(*a)
    )
    prices = batched(lambda bond: jnp.exp(-bond.maturity), lambda _: 8)
    assert_same_on_an_accelerator(prices, jxr.ZeroBond(np.linspace(1, 2, 21)))
    assert shared == [hardware()]


def test_what_decides_a_shape_is_read_on_every_device():
    with posing_as_accelerator(GIB):
        swaps = jxr.Swap.regular(end=3, fixed_rate=[0.03, 0.04])

        @jax.jit
        def is_concrete():
            contract = lowered(swaps[1], pad=False, exact_bonds=True)
            leaves = jax.tree.leaves((concrete_on_host(swaps), contract))
            return all(isinstance(leaf, np.ndarray | np.generic) for leaf in leaves)

        assert is_concrete()


def test_a_stored_trace_is_for_one_kind_of_device(tmp_path, monkeypatch):
    monkeypatch.setattr(traces, "_stores", [traces.Store(tmp_path, lambda: None, lambda _: None)])
    paths = [traces._path("a program", [])]
    with posing_as_accelerator(GIB):
        paths.append(traces._path("a program", []))
    with jax.enable_x64(False):
        paths.append(traces._path("a program", []))
    assert len(set(paths) - {None}) == 3

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax.export, "default_export_platform", lambda: "cuda")
    with jax.default_device("cpu"):
        assert (devices.export_platform(), hardware().is_accelerator) == ("cpu", False)


@pytest.mark.filterwarnings("ignore:Explicitly requested dtype float64")
def test_a_contract_that_was_lowered_in_float32_is_not_used_in_float64():
    swap = jxr.Swap.regular(end=3, fixed_rate=0.03)
    with jax.enable_x64(False):
        assert lowered(swap, pad=False, exact_bonds=True).blank.dtype == np.float32
    assert lowered(swap, pad=False, exact_bonds=True).blank.dtype == np.float64


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:jaxrates is running in float32")
def test_a_markets_curve_in_float32_is_not_used_in_float64():
    quotes = [jxr.Quote("swap", "SOFR", tenor, 0.04) for tenor in ("1Y", "5Y")]
    market = jxr.Market("2025-03-12", quotes)
    with jax.enable_x64(False):
        assert market.curve().rates.dtype == np.float32
    assert_close(market.curve().rates, jxr.Market("2025-03-12", quotes).curve().rates)


@pytest.mark.slow
def test_a_call_is_sized_for_the_device_that_it_runs_on():
    """Of two devices, the default is said to be a GPU. Importing the library places nothing."""
    script = """
        import types, jax, numpy as np, jaxrates.cli
        jax.config.update("jax_num_cpu_devices", 2)
        from jaxrates.core import devices, memory
        from jaxrates.core.programs import Program

        first, cpu = jax.devices()
        gpu = types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 2**31})
        devices._resolved = lambda device: cpu if device is cpu else gpu
        devices._has_one_platform = lambda: False

        program, x = Program(lambda x: x * memory.device_widening()), np.ones(())
        results = [program(x), program(jax.device_put(x, cpu))]
        with jax.default_device(cpu):
            results += [program(x), program(jax.device_put(x, first))]
        print(*(f"{each:g}@{each.device.id}" for each in [*results, program(x)]))
    """
    found = subprocess.check_output([sys.executable, "-c", textwrap.dedent(script)], text=True)
    assert found.split() == ["4@0", "1@1", "1@1", "4@0", "4@0"]


@pytest.mark.slow
def test_a_bare_call_and_its_gradient_need_no_short_cut():
    """The second trade's dates are so close that it needs quadrature's finer grid."""
    model = jxr.HullWhite(curve=CURVE, speed=0.05, sigma=0.01)
    both = jxr.Swaption(SWAP, jxr.Bermudan([[1, 2, 3], [1, 2.99, 3]]))
    assert_same_on_an_accelerator(jxr.price, model, both)
    assert_same_on_an_accelerator(lambda: jax.grad(jxr.price)(model, BERMUDAN).curve.rates)


@pytest.mark.slow
def test_a_books_risk_is_the_same_in_an_accelerators_tiles():
    book = jxr.Book(
        jxr.Bond.fixed_rate(maturity=np.linspace(1, 30, 5001), coupon=0.04), notionals=3
    )
    assert_same_on_an_accelerator(lambda: jxr.book_risk(CURVE, book, order=1), gib=1)


@pytest.mark.slow
def test_a_batch_of_fits_is_the_same_in_wider_chunks():
    """A CPU queues these for a few lanes, and an accelerator steps a whole chunk at once."""
    true = jxr.Vasicek(r0=np.linspace(0.01, 0.04, 150), speed=0.3, level=0.05, sigma=0.02)
    maturities = [0.5, 1, 2, 5, 10, 30]
    quotes = jxr.ZeroRateQuotes(maturities, jxr.zero_rate(true[:, None], maturities))
    start = jxr.Vasicek(r0=0, speed=1, level=0, sigma=0.01)
    assert_same_on_an_accelerator(lambda: jxr.calibrate(start, quotes).model, gib=1, rtol=1e-8)


@pytest.mark.slow
def test_a_bermudans_exposure_and_its_vega_are_the_same():
    """Its tables are read row by row, and its sections' blocks are simulated side by side."""

    def figures(sigma):
        model = jxr.HullWhite(curve=CURVE, speed=0.05, sigma=sigma)
        engine = jxr.MonteCarlo(jax.random.key(0), 9000)
        found = jxr.exposure(model, [BERMUDAN], [0.5, 2.5], engine)
        return jnp.stack([found.expected, found.potential, found.error])

    assert_same_on_an_accelerator(jax.jit(lambda: jax.jvp(figures, (0.01,), (1.0,))), gib=1)


def working_memory(function):
    """The share of an accelerator's memory that the compiler asks for. Nothing is run."""
    with posing_as_accelerator(8 * GIB):
        program = jax.jit(function).lower(jax.ShapeDtypeStruct((3, 2**16), float)).compile()
    return program.memory_analysis().temp_size_in_bytes / (8 * GIB)


@pytest.mark.slow
@pytest.mark.parametrize("case", cases.MAIN, ids=lambda case: case.engine.__name__)
def test_a_widened_chunk_leaves_most_of_the_memory_free(case):
    assert working_memory(lambda inputs: case.pricer(inputs)()) < 0.5


@pytest.mark.slow
def test_so_does_a_chunk_of_greeks_by_finite_differences():
    (case,) = (each for each in cases.MAIN if each.engine is jxr.FiniteDifference)
    terms = case.trade(), case.engine()
    assert working_memory(lambda inputs: jxr.greeks(case.model(*inputs), *terms, order=1)) < 0.5
