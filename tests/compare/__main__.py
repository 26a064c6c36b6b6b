"""Compare the working tree's figures with an earlier commit's: `make compare COMMIT=...`.

Both run the working tree's probes, each in a process of its own. This shows whether a change has
moved anything. It cannot show which side is right, so no test takes an expected value from it.
"""

import argparse
import hashlib
import importlib.metadata
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from tests.compare.differences import differences

ROOT, PROBES = Path(__file__).parents[2], Path(__file__).with_name("probes.py")


def git(*arguments):
    result = subprocess.run(["git", "-C", ROOT, *arguments], stdout=subprocess.PIPE)
    if result.returncode:
        sys.exit(2)
    return result.stdout


def started(package_folder, output, options):
    command = [
        sys.executable,
        "-P",
        PROBES,
        package_folder,
        output,
        options.only,
        str(options.seed),
    ]
    return subprocess.Popen(command, env=os.environ | {"PYTHONPATH": str(package_folder)})


def kept_for(commit, options):
    """Where that commit's figures are kept, under a name made of all else that they depend on."""
    versions = [importlib.metadata.version(name) for name in ("jax", "jaxlib", "optax", "numpy")]
    settings = f"{versions} {options.only} {options.seed} {os.environ.get('XLA_FLAGS')}"
    digest = hashlib.sha256(PROBES.read_bytes() + settings.encode()).hexdigest()
    return ROOT / "build" / "compare" / f"{commit[:12]}-{digest[:12]}.npz"


def figures(commit, options):
    """Those of the commit, and those of the working tree."""
    kept = kept_for(commit, options)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        runs = [started(ROOT, folder / "now.npz", options)]
        if not kept.exists():
            with tarfile.open(fileobj=io.BytesIO(git("archive", commit, "jaxrates"))) as archive:
                archive.extractall(folder, filter="data")
            runs.append(started(folder, folder / "then.npz", options))
        if sum(run.wait() != 0 for run in runs):
            sys.exit(2)
        if runs[1:]:
            kept.parent.mkdir(parents=True, exist_ok=True)
            kept.write_bytes((folder / "then.npz").read_bytes())
        with np.load(kept) as then, np.load(folder / "now.npz") as now:
            return dict(then), dict(now)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.compare", description=__doc__)
    parser.add_argument("commit", nargs="?", default="HEAD")
    parser.add_argument("--only", default="", help="a pattern for the probes' names, such as CIR")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--top", type=int, default=20, help="how many differences to show")
    parser.add_argument("--tolerance", type=float, default=1e-9, help="relative; exit 1 above it")
    options = parser.parse_args()
    commit = git("rev-parse", "--verify", f"{options.commit}^{{commit}}").decode().strip()

    found, only_now = differences(*figures(commit, options))
    print(f"\n{'Relative':>9} {'Absolute':>9}  Figure")
    for each in found[: options.top]:
        print(f"{each.relative:9.1e} {each.absolute:9.1e}  {each.name}  {each.remark}")
    for name in only_now:
        print(f"{commit[:7]} cannot give {name}")
    moved = sum(each.relative > options.tolerance for each in found)
    print(
        f"\n{moved} of {len(found)} figures differ from {commit[:7]} by over {options.tolerance:g}"
    )
    sys.exit(bool(moved) or not found)


if __name__ == "__main__":
    main()
