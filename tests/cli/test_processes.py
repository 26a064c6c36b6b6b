"""The command as a process: signals, full disks, and its cache."""

import os
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import jaxrates as jxr
from jaxrates.core.cache import trim

COMMAND = [sys.executable, "-m", "jaxrates"]
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's devices")


# A shell's background job ignores Ctrl-C, and so would its children.
WITH_DEFAULT_SIGNALS = (
    "import os, signal, sys; signal.signal(signal.SIGINT, signal.SIG_DFL); "
    "os.execv(sys.argv[1], sys.argv[1:])"
)


def started(*command):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return subprocess.Popen(
        [sys.executable, "-c", WITH_DEFAULT_SIGNALS, *command], env=environment, **pipes
    )


def script(code):
    return sys.executable, "-c", textwrap.dedent(code)


def test_ctrl_c_during_the_imports_exits_quietly():
    with started(sys.executable, "-X", "importtime", "-m", "jaxrates", "demo") as process:
        next(line for line in process.stderr if line.endswith(" numpy\n"))
        process.send_signal(signal.SIGINT)
        rest = process.stderr.read()
    assert process.returncode == 130
    assert "Traceback" not in rest


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_a_call_that_never_returns_and_removes_its_draft(number):
    """The write hangs outside the interpreter, as a compilation does."""
    code = """
        import ctypes, os, runpy
        def hang(_):
            print("writing", flush=True)
            lock = ctypes.create_string_buffer(64)
            for _ in range(2):
                ctypes.CDLL(None).pthread_mutex_lock(lock)
        os.fsync = hang
        runpy.run_module("jaxrates", run_name="__main__")
    """
    with started(*script(code), "sample") as process:
        assert process.stdout.readline() == "writing\n"
        assert len(os.listdir()) == 1
        process.send_signal(number)
        assert (process.wait(60), process.stderr.read()) == (128 + number, "")
    assert os.listdir() == []


def test_a_program_that_imports_the_library_or_calls_the_command_keeps_its_signals(run):
    run("--version")
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_a_full_standard_output_is_one_line():
    with open("/dev/full", "w") as full:
        result = subprocess.run([*COMMAND, "--version"], stdout=full, stderr=subprocess.PIPE)
    assert result.returncode == 1
    assert result.stderr == b"error: Cannot write the output: No space left on device.\n"


@pytest.mark.slow
def test_a_workbook_that_cannot_be_written_is_one_line_and_leaves_nothing(write):
    write([[0.04] * 6])
    rows = "".join(f"{number},bond,1,1Y,0\n" for number in range(300))
    Path("trades.csv").write_text(f"id,type,notional,end,rate\n{rows}")
    Path("drafts").mkdir()
    code = """
        import resource, runpy
        resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))
        runpy.run_module("jaxrates", run_name="__main__")
    """
    options = "--market rates.csv --quotes zero --set speed=0 --set sigma=0 --output risk.xlsx"
    environment = os.environ | {"TMPDIR": "drafts", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [*script(code), "risk", "trades.csv", *options.split()]
    result = subprocess.run(command, capture_output=True, text=True, env=environment)
    note, *bars, last = result.stderr.splitlines()
    assert (result.returncode, len(bars)) == (1, 2), result.stderr
    assert note.startswith("note: Compiling")
    assert last.endswith("temporary folder: File too large.")
    assert (sorted(os.listdir()), os.listdir("drafts")) == (
        ["drafts", "rates.csv", "trades.csv"],
        [],
    )


def test_a_model_is_not_saved_over_a_pipe():
    os.mkfifo("model.json")
    with pytest.raises(OSError, match=r"not a regular file: 'model\.json'"):
        jxr.save_model(jxr.Curve.flat(0.03), "model.json")
    assert Path("model.json").is_fifo()


def compile_something(folder):
    """In a process of its own, as a command would. It gives what was printed as a warning."""
    code = """
        import jax, numpy
        from jaxrates.cli import terminal
        from jaxrates.core import cache
        with terminal.plain_messages(cache.repaired):
            cache.enable_cache()
            jax.jit(jax.numpy.sin)(numpy.ones(3))
    """
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": folder}
    return subprocess.run(script(code), env=environment, capture_output=True, text=True).stderr


@pytest.mark.slow
def test_a_named_folder_is_made_and_a_truncated_entry_is_repaired():
    assert compile_something("new/cache") == ""
    (entry,) = Path("new/cache").iterdir()
    entry.write_bytes(entry.read_bytes()[:100])
    assert compile_something("new/cache") == ""
    assert entry.stat().st_size > 100


def test_a_folder_that_others_can_write_to_is_not_used():
    Path("open").mkdir()
    Path("open").chmod(0o777)
    assert compile_something("open").startswith("warning: Other users can write to open")
    assert os.listdir("open") == []


def test_the_entries_that_were_used_longest_ago_make_room():
    for day, name in enumerate(["notes.txt", "a-cache", "b.traced", "c-cache", "d.traced"]):
        Path(name).write_bytes(bytes(100))
        os.utime(name, (day * 86400,) * 2)
    trim(Path(), ("-cache", ".traced"), 250)
    assert sorted(os.listdir()) == ["c-cache", "d.traced", "notes.txt"]
