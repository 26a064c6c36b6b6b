"""Stored traces: the part of the program cache that spares the next process its tracing.

JAX's compilation cache finds a program only once it has been traced, so what `jax.export` makes of
each is stored beside it. A stored trace's name is a digest of all that it depends on, down to this
library's source. A program that holds a user's class or function is therefore never stored here:
its code could change unseen. JAX's cache, which goes by the trace itself, still serves it.

A file holds the SHA-256 digest of its content, and then the pickled export and result structure.
"""

import contextlib
import enum
import functools
import hashlib
import importlib.metadata
import pickle
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from jaxrates.core.arrays import AnyArray
from jaxrates.core.atomic import write_whole
from jaxrates.core.devices import export_platform, hardware
from jaxrates.core.inputs import is_key
from jaxrates.core.placing import setting

ENDING = ".traced"
_DIGEST_BYTES = 32  # of SHA-256
_SETTINGS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_disable_jit",
    "jax_threefry_partitionable",
)
"""The entries of JAX's configuration that change what a trace holds."""


class Store(NamedTuple):
    """A folder of traces, and its upkeep.

    Attributes:
        make_room: is called after each trace is added.
        repair: is given the name under which JAX is about to look for a compiled program.
    """

    folder: Path
    make_room: Callable[[], None]
    repair: Callable[[str], object]


class Trace(NamedTuple):
    """A function from the arguments' leaves to the result's, and the result's structure."""

    function: Callable[..., PyTree]
    structure: PyTreeDef


_stores: list[Store] = []


def use_store(store: Store | None) -> None:
    """Store traces there from now on, or nowhere if it is None."""
    _stores[:] = [] if store is None else [store]


def context(leaves: list[AnyArray]) -> tuple[Hashable, ...]:
    """What a trace depends on besides its arguments' types: sharding, device and settings."""
    is_spread = any(isinstance(x, jax.Array) and len(x.sharding.device_set) > 1 for x in leaves)
    is_spread = is_spread or bool(jax.sharding.get_abstract_mesh().axis_names)
    return is_spread, *hardware(), *map(setting, _SETTINGS)


def find(description: object, leaves: list[AnyArray]) -> Trace | None:
    """The stored trace of the program that `description` stands for, if there is a sound one."""
    if (path := _path(description, leaves)) is None:
        return None
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    return _loaded(path, content) if digest == hashlib.sha256(content).digest() else None


def trace_and_store(description: object, jitted: Any, leaves: list[AnyArray]) -> Trace | None:
    """Trace a program and store it, if it can be stored."""
    if (path := _path(description, leaves)) is None or (platform := export_platform()) is None:
        return None
    result = jax.tree.map(lambda _: 0, jitted.eval_shape(*leaves))

    def flat(*leaves: AnyArray) -> list[AnyArray]:
        return jax.tree.leaves(jitted(*leaves))

    shapes = (jax.ShapeDtypeStruct(each.shape, each.dtype) for each in map(jax.typeof, leaves))
    try:
        exported = jax.export.export(jax.jit(flat), platforms=[platform])(*shapes)
        content = pickle.dumps((exported.serialize(), result))
    except (ValueError, NotImplementedError):  # it has an operation that JAX does not export
        return None
    with contextlib.suppress(OSError):  # the next process will only be slower
        write_whole(path, hashlib.sha256(content).digest() + content)
        _stores[0].make_room()
    # This process compiles what the next will load, so that JAX's cache knows the program again.
    return _loaded(path, content)


def _loaded(path: Path, content: bytes) -> Trace:
    """The trace that a file's checked `content` holds."""
    serialized, result = pickle.loads(content)
    exported = jax.export.deserialize(bytearray(serialized))

    def function(*leaves: AnyArray) -> PyTree:
        return exported.call(*leaves)

    # JAX names its entry after the function. It would warn of a damaged one, and never replace it.
    function.__name__ = f"kept_{path.stem[:16]}"
    _stores[0].repair(f"jit_{function.__name__}")
    return Trace(function, jax.tree.structure(result))


def _path(description: object, leaves: list[AnyArray]) -> Path | None:
    """The file for a program's trace, or None if there is no store or it cannot be stored."""
    if not _stores or any(map(is_key, leaves)):
        return None
    is_spread, *settings = context(leaves)
    if is_spread or setting("jax_disable_jit"):
        return None
    types = [(each.shape, each.dtype.name, each.weak_type) for each in map(jax.typeof, leaves)]
    try:
        text = _spelled((description, export_platform(), settings, types))
    except _ForeignCodeError:
        return None
    name = hashlib.sha256(_fingerprint() + text.encode()).hexdigest()
    return _stores[0].folder / f"{name}{ENDING}"


class _ForeignCodeError(Exception):
    """Part of a program is not the library's own, so that no text could vouch for it."""


def _spelled(item: object) -> str:
    """A text that is the same in two processes only if `item` means the same in both."""
    if isinstance(item, PyTreeDef):
        return _spelled((item.node_data(), item.children()))
    if isinstance(item, dict):
        return _spelled(list(item.items()))
    if isinstance(item, tuple | list):
        return f"{_name_of(type(item))}({','.join(map(_spelled, item))})"
    if isinstance(item, str | bytes | int | float | enum.Enum | None):
        return repr(item)
    if isinstance(item, type) or callable(item):
        return _name_of(item)
    if type(item).__module__.startswith("equinox.") and not vars(item):  # its marker of absence
        return type(item).__name__
    raise _ForeignCodeError


def _name_of(code: object) -> str:
    """The full name of a class or function at the top of one of the library's modules."""
    module, name = getattr(code, "__module__", ""), getattr(code, "__qualname__", "<unnamed>")
    is_container = code in (tuple, list, dict, type(None))
    if not (is_container or (module.startswith("jaxrates.") and "<" not in name)):
        raise _ForeignCodeError
    return f"{module}.{name}"


@functools.cache
def _fingerprint() -> bytes:
    """A digest of the code that does the tracing."""
    packages = ("jax", "jaxlib", "equinox", "numpy", "optax", "scipy")
    versions = [importlib.metadata.version(name) for name in packages]
    digest = hashlib.sha256(str(versions).encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()
