"""What a mesh of CPU devices, one for each core, gains over the default of no mesh.

The number of devices is fixed when JAX starts, so the jobs run in a process of their own. A row's
target is that the default loses little to the mesh, which is why the command line makes none.
"""

import json
import subprocess
import sys
from functools import partial

import jax
import numpy as np

import jaxrates as jxr
from benchmarks import dated_book, linear_book, netting_sets
from benchmarks.timing import Row, medians, seconds
from jaxrates.core.cores import core_count

_MOST_TIMES_AS_LONG = 1.25


def cpu_meshes(scale):
    if jax.devices()[0].platform != "cpu" or core_count() < 2:
        print("Leaving out the mesh: it needs a CPU with two cores or more", file=sys.stderr)
        return
    command = [sys.executable, "-m", "benchmarks.meshes", str(scale)]
    for case, firsts, (plain, on_a_mesh), gap in json.loads(subprocess.check_output(command)):
        assert gap < 1e-9, (case, gap)
        peer, agreement = f"a mesh of {core_count()}", f"within {gap:.0e}"
        agreement += f"; the mesh's first call {firsts[1]:.1f} s"
        figures = _MOST_TIMES_AS_LONG, firsts[0], plain, agreement
        yield Row(case, plain, peer, on_a_mesh, *figures, True, "times")


def _jobs(scale):
    """Each by name, as a function of the mesh. A quick check has only the cheapest to compile."""
    model, history = dated_book.our_model(), linear_book.history(500)
    few = netting_sets.netting_set(0, max(int(40 * scale), 2))

    def value_at_risk(mesh):
        return jxr.value_at_risk(model, few, history, quotes="zero", mesh=mesh).profit_and_loss

    yield f"value at risk of {len(few):,} Bermudans, with no mesh", value_at_risk
    if scale < 1:
        return
    mixed, netted = dated_book.our_book(20_000), netting_sets.netting_set(80, 20)

    def key_rates(mesh):
        return jxr.book_risk(model, mixed, order=1, mesh=mesh).key_rates

    def exposure(mesh):
        engine = jxr.MonteCarlo(jax.random.key(0), 8192, mesh=mesh)
        return jxr.exposure(model, netted, netting_sets.MONTHS, engine).expected

    yield f"key rates of {len(mixed):,} mixed trades, with no mesh", key_rates
    yield f"exposure of {len(netted)} swaps and Bermudans, with no mesh", exposure


def _measure(scale):
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("cores",))
    for case, job in _jobs(scale):
        runs = [partial(job, each) for each in (None, mesh)]
        firsts, times = list(map(seconds, runs)), medians(*runs, rounds=4, burst=2)
        plain, on_a_mesh = (np.asarray(run()) for run in runs)
        yield case, firsts, times, np.abs(plain - on_a_mesh).max() / np.abs(plain).max()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", core_count())
    print(json.dumps(list(_measure(float(sys.argv[1])))))
