"""A book's value on every device of a machine, or of a cluster.

python cluster.py                             # one machine
python cluster.py HOST:PORT PROCESSES NUMBER  # in each process; HOST is that of number 0
"""

import sys

import jax
import numpy as np

import jaxrates as jxr

jax.config.update("jax_enable_x64", True)
if sys.argv[1:]:
    address, processes, number = sys.argv[1:]
    jax.distributed.initialize(
        address,
        int(processes),
        int(number),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        heartbeat_timeout_seconds=30,
    )

# Every process builds the same book, and makes the same calls.
rng = np.random.default_rng(0)
book = jxr.Book(jxr.ZeroBond(rng.uniform(0, 30, 100_000)), rng.normal(0, 1e6, 100_000))
mesh = jax.make_mesh((jax.device_count(),), ("trades",))
risk = jxr.book_risk(jxr.Curve.flat(0.04), book, order=0, mesh=mesh)

if jax.process_index() == 0:
    print(f"{book} on a mesh of {mesh.size}: {risk.total.value:,.2f}")
