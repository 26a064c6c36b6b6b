"""FinancePy is under the GPL, so it runs in a process and an environment of its own."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path


@contextlib.contextmanager
def financepy(job, **arguments):
    """A function that does this job of financepy_peer.py afresh, or None if it cannot run."""
    python = shutil.which(os.environ.get("JAXRATES_FINANCEPY_PYTHON", ""))
    if python is None:
        reason = "set JAXRATES_FINANCEPY_PYTHON to a Python that has it"
        print(f"Leaving out FinancePy: {reason}", file=sys.stderr)
        yield None
        return
    command = [python, "-I", Path(__file__).with_name("financepy_peer.py")]
    with subprocess.Popen(command, 0, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as peer:

        def run(request=""):
            peer.stdin.write(f"{request}\n".encode())
            return json.loads(peer.stdout.readline())

        try:
            run(json.dumps([job, arguments]))  # numba compiles here
            works = True
        except (BrokenPipeError, json.JSONDecodeError):
            print(f"Leaving out FinancePy: it did not run in {python}", file=sys.stderr)
            works = False
        yield run if works else None
