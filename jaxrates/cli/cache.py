"""Keeping compiled programs from one run to the next."""

import contextlib
import os
import re
import stat
import zlib
from pathlib import Path

import jax

from jaxrates.core.inputs import warn
from jaxrates.core.kept import TRACED, keep_in

MAX_BYTES = 2**30
_COMPILED = "-cache"  # the end of the name of each of JAX's entries


def keep_compiled_programs() -> None:
    """In the user's own cache folder, unless JAX has been told of another, or to keep none."""
    settings = jax.config.values
    named = settings["jax_compilation_cache_dir"]
    if not settings["jax_enable_compilation_cache"]:
        return
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if "://" in str(named):  # remote storage, which is JAX's affair
        return
    with contextlib.suppress(OSError, RuntimeError):  # with no such folder, runs are only slower
        home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        folder = Path(named) if named else Path(home or Path.home() / ".cache", "jaxrates")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(folder):
            jax.config.update("jax_enable_compilation_cache", False)
            warn(
                f"Other users can write to {folder}, and a cache is run as code, so none is kept. "
                "Delete it, or set JAX_COMPILATION_CACHE_DIR to a folder that is yours alone."
            )
        elif named or os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            keep_in(folder)
            # A folder that the user named may hold the programs of other libraries.
            trim(folder, (TRACED,) if named else (TRACED, _COMPILED), MAX_BYTES)


def _is_private(folder: Path) -> bool:
    """Whether only this user, or the administrator, can put files there. Windows does not say."""
    if not hasattr(os, "getuid"):
        return True
    status = folder.stat()
    return status.st_uid in (os.getuid(), 0) and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def trim(folder: Path, endings: tuple[str, ...], most: int) -> None:
    """Delete the entries that were used longest ago, until the rest take at most so many bytes."""
    entries = []
    for path in folder.iterdir():
        with contextlib.suppress(OSError):  # another run may have got there first
            if path.name.endswith(endings):
                status = path.stat()
                entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        if (total := total + size) > most:
            path.unlink(missing_ok=True)


def repaired(warning: str) -> bool:
    """Whether this is JAX's warning of a damaged entry, and that has now been deleted.

    JAX goes on to compile the program, and stores it only if no entry is in the way.
    """
    match = re.match(r"Error reading persistent compilation cache entry for '([\w.-]+)'", warning)
    if match is None or not (folder := jax.config.values["jax_compilation_cache_dir"]):
        return False
    damaged = [path for path in Path(folder).glob(f"{match[1]}-*{_COMPILED}") if _is_damaged(path)]
    try:
        for path in damaged:
            path.unlink(missing_ok=True)
    except OSError:
        return False
    return bool(damaged)


def _is_damaged(path: Path) -> bool:
    """Several entries may share a name. One that zlib cannot vouch for is only compiled again."""
    try:
        zlib.decompress(path.read_bytes())
    except (OSError, zlib.error):
        return True
    return False
