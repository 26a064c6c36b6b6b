"""Keeping compiled programs from one run to the next."""

import contextlib
import os
from pathlib import Path

import jax

from jaxrates.market.kept import keep_in


def keep_compiled_programs() -> None:
    """In the user's own cache folder, unless JAX has been told of another, or to keep none."""
    settings = jax.config.values
    if not settings["jax_enable_compilation_cache"]:
        return
    with contextlib.suppress(OSError, RuntimeError):  # with no such folder, runs are only slower
        if not settings["jax_compilation_cache_dir"]:
            home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
            folder = Path(home or Path.home() / ".cache", "jaxrates")
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # what it holds is run as code
            if not os.access(folder, os.W_OK):
                return
            jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        if (folder := Path(jax.config.values["jax_compilation_cache_dir"])).is_dir():
            keep_in(folder)
