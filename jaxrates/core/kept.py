"""Traced programs that outlast the process.

JAX's compilation cache finds a program only once it has been traced, which is most of the wait
that is left. So the command line also keeps what `jax.export` makes of the slow ones.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import re
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import jax

from jaxrates.core.atomic import write_whole
from jaxrates.core.inputs import is_traced

TRACED = ".traced"
_folders: list[Path] = []


def keep_in(folder: Path | None) -> None:
    _folders[:] = [] if folder is None else [folder]


class Kept:
    """`jax.jit` of `function(settings, *arguments)`, which gives arrays in plain containers.

    The settings are static, and are told apart on disk by how they print.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._jitted = function, jax.jit(function, static_argnums=0)

    def prepared(
        self, settings: Hashable, *arguments: Any, keep: bool = True
    ) -> Callable[..., Any]:
        """For any arguments like these. It is traced now, so any fault in that is raised here."""
        if not (_folders and keep) or is_traced(arguments):
            self._jitted.eval_shape(settings, *arguments)
            return functools.partial(self._jitted, settings)
        leaves, structure = jax.tree.flatten(arguments)
        shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        program = _program(_folders[0], self._function, settings, structure, shapes)
        return lambda *arguments: program(*jax.tree.leaves(arguments))


@functools.cache
def _program(folder: Path, function: Any, settings: Any, structure: Any, shapes: Any) -> Any:
    described = f"{function} {settings} {structure} {shapes} {jax.config.values['jax_enable_x64']}"
    key = _fingerprint() + re.sub(r" at 0x\w+", "", described).encode()
    path = folder / f"{hashlib.sha256(key).hexdigest()}{TRACED}"
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored[:32] == hashlib.sha256(stored[32:]).digest():  # or else it is made again
            return jax.jit(jax.export.deserialize(bytearray(stored[32:])).call)

    flat = jax.jit(lambda *leaves: function(settings, *structure.unflatten(leaves)))
    content = jax.export.export(flat)(*shapes).serialize()
    with contextlib.suppress(OSError):
        write_whole(path, hashlib.sha256(content).digest() + content)
    return jax.jit(jax.export.deserialize(content).call)


@functools.cache
def _fingerprint() -> bytes:
    """Of everything else on which a trace depends."""
    versions = map(importlib.metadata.version, ("jax", "jaxlib", "equinox", "optax", "scipy"))
    digest = hashlib.sha256(f"{[*versions]} {jax.default_backend()}".encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()
