"""How long a new process waits for its first answer, beside the first release in the same run."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.timing import duration, table

RELEASE = "0ce02fc"
ROOT, JOBS_FILE = Path(__file__).parents[1], Path(__file__).with_name("first_jobs.py")
AGAIN, MOST_COMPILATIONS, BUILDING = 5, 5, 5
HEADER = ["Job", "CPU time", RELEASE, "Ratio", "Target", "Programs", "Again, from the cache"]


class Job(NamedTuple):
    """`name` is that of a function in first_jobs.py, and `target` the ratio to the release."""

    name: str
    title: str
    target: int | None


JOBS = [
    Job("price", "a Bermudan's price", 3),
    Job("greeks", "its Greeks", 4),
    Job("lengths", "29 Bermudans of different lengths, one at a time", None),
    Job("cir_fit", "a CIR fit to par yields", 2),
    Job("daily_fits", "a CIR fit to each of 520 days in a file, and a swaption's vega", 3),
    Job("demo", "`jaxrates demo`", 3),
    Job("quotes_to_risk", "from quotes to a Bermudan's deltas and vegas, by `jax.grad`", 4),
    Job("quotes_to_risk_under_jit", "the same, inside one `jax.jit`", 4),
    Job("risk", "`jaxrates risk` on the sample book", 4),
]


def run(name, package, cache=None):
    """One job in a new process and an empty folder, with the package in the folder `package`."""
    settings = {"PYTHONPATH": str(package), "JAX_ENABLE_COMPILATION_CACHE": str(bool(cache))}
    settings |= {"FIRST_JOBS_CACHE": cache or ""}
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-P", JOBS_FILE, name]
        done = subprocess.run(command, cwd=folder, env=os.environ | settings, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return json.loads(done.stdout.splitlines()[-1])


def check_agreement(ours, theirs):
    """A gamma is the least accurate figure, and the release has it to about 1e-4 of itself."""
    for now, then in zip(ours["figures"], theirs["figures"], strict=True):
        assert np.abs(np.subtract(now, then)).max() <= 1e-3 * np.abs(then).max(), (now, then)


def verdict(ratio, target):
    return f"≥ {target}× (missed)" if ratio < target else f"≥ {target}×"


def row_of(job, release):
    print(f"{job.name} ...", file=sys.stderr, flush=True)
    ours, theirs = run(job.name, ROOT), run(job.name, release)
    check_agreement(ours, theirs)
    with tempfile.TemporaryDirectory() as cache:
        first, again = (run(job.name, ROOT, cache)["seconds"] for _ in range(2))
    ratio, count = theirs["seconds"] / ours["seconds"], ours["compilations"]
    target = f"≤ {MOST_COMPILATIONS} programs" + " (missed)" * (count > MOST_COMPILATIONS)
    return [
        job.title,
        *(duration(each["seconds"]) for each in (ours, theirs)),
        f"**{ratio:.1f}×**",
        target if job.target is None else verdict(ratio, job.target),
        str(count),
        f"{duration(again)}, **{first / again:.1f}×**" + " (missed)" * (first / again < AGAIN),
    ]


def rows_of_building(release):
    ours, theirs = (np.ravel(run("building", each)["figures"]) for each in (ROOT, release))
    titles = "building a Hull-White model", "building a Bermudan"
    for title, now, then in zip(titles, ours, theirs, strict=True):
        cells = duration(now), duration(then), f"**{then / now:.1f}×**"
        yield [title, *cells, verdict(then / now, BUILDING), "0", "–"]


def report(scale):
    """The table. Below full scale it has only the first job. It needs the repository's history."""
    archive = subprocess.run(["git", "-C", ROOT, "archive", RELEASE], capture_output=True)
    if archive.returncode:
        print(f"Left out: the first answers need commit {RELEASE} of a clone", file=sys.stderr)
        return ""
    with tempfile.TemporaryDirectory() as release:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(release, filter="data")
        rows = [row_of(job, release) for job in (JOBS if scale >= 1 else JOBS[:1])]
        return table(HEADER, [*rows, *rows_of_building(release)])
