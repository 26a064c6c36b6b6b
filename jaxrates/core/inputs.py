"""Turning what users pass into arrays, and refusing what is wrong."""

import functools
import sys
import warnings
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxrates.core.arrays import AnyArray, extended
from jaxrates.core.devices import hardware
from jaxrates.core.placing import float_type

ArrayLike: TypeAlias = Any
"""A number, a nested list, a NumPy or JAX array, a pandas object, or any array with DLPack."""

MAX_RANGE = 20_000_000
"""The longest Python `range` that is made into an array, which then takes 160 MB."""


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is traced by a JAX transformation, so that its numbers are unknown."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_unplaced(tree: PyTree) -> bool:
    """Whether every leaf is concrete, and has not been put on any particular device or mesh."""
    return not any(
        isinstance(leaf, jax.core.Tracer) or (isinstance(leaf, Array) and leaf.committed)
        for leaf in jax.tree.leaves(tree)
    )


def is_on_host(tree: PyTree) -> bool:
    """Whether every leaf is unplaced, and NumPy can read what is made of it without a transfer.

    It is for short cuts alone. What decides a shape or an error asks `is_unplaced`, so that it is
    the same on every device.
    """
    return is_unplaced(tree) and not hardware().is_accelerator


def is_key(leaf: object) -> bool:
    """Whether this is a typed JAX random key, or an array of them."""
    if isinstance(getattr(leaf, "dtype", None), np.dtype):
        return False
    return jax.dtypes.issubdtype(getattr(leaf, "dtype", np.float32), jax.dtypes.prng_key)


def as_key(name: str, value: Any) -> Array:
    """A typed random key, or an array of them, from either of JAX's two kinds."""
    if getattr(value, "dtype", None) == np.uint32 and value.shape[-1:] == (2,):
        return jax.random.wrap_key_data(value, impl="threefry2x32")
    if not is_key(value):
        raise TypeError(
            f"{name} must be a random key, such as jax.random.key(0), not {_brief(value)}."
        )
    return value


def as_floats(name: str, value: ArrayLike) -> AnyArray:
    """A NumPy float array if `value` is concrete, and otherwise a traced one.

    Keeping concrete input on the host lets it be checked, and shape a schedule, even under `jit`.
    """
    if type(value) is float or type(value) is bool or (type(value) is int and abs(value) < 2**53):
        return np.array(value, np.float64)
    if type(value) is np.ndarray and value.dtype.kind in "fi" and value.dtype != np.float32:
        return value.astype(np.float64, copy=False)
    if isinstance(value, range):  # NumPy would first make a Python integer of each item
        if value[MAX_RANGE:]:
            raise ValueError(f"{name} may be a range of {MAX_RANGE:,} at most, not {value!r:.60}.")
        return np.arange(value.start, value.stop, value.step, dtype=np.float64)
    if isinstance(value, jax.core.Tracer | list | tuple) and is_traced(value):
        traced = jax.numpy.asarray(value)
        return traced.astype(float_type(traced.dtype))
    try:
        if hasattr(value, "__dlpack__") and not hasattr(value, "__array__"):
            value = np.from_dlpack(value)
        elif hasattr(value, "to_numpy") and hasattr(value, "isna"):
            value = value.to_numpy(na_value=np.nan) if np.asarray(value.isna()).any() else value
        array = np.asarray(value)
        if value is None or array.dtype.kind in "USMmc":
            raise TypeError
        if array.dtype == object and any(isinstance(item, str) for item in array.flat):
            raise TypeError
        floats = array.astype(np.float32 if array.dtype == np.float32 else np.float64, copy=False)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must be a real number or a rectangular array of them, not {_brief(value)}."
            + _advice_for(value)
        ) from None
    return np.where(value.mask, np.nan, floats) if np.ma.is_masked(value) else floats


def as_concrete(name: str, value: ArrayLike) -> np.ndarray:
    """A float64 NumPy array of a value that decides a shape."""
    if not isinstance(value, int | float) and is_traced(value):
        raise TypeError(
            f"{name} decides the length of a schedule, so it must be concrete, but it is traced. "
            "Build the schedule outside the transformed function, or close over its dates."
        )
    return as_floats(name, value).astype(np.float64)


def _brief(value: object) -> str:
    """A short description of a wrong argument, for a message."""
    if isinstance(value, type):
        return f"the class {value.__name__}"
    if isinstance(value, str | int | float | list | tuple | None):
        text = " ".join(line.strip() for line in repr(value).splitlines())
        return text if len(text) <= 60 else text[:57] + "..."
    dtype = getattr(value, "dtype", None)
    return type(value).__name__ + (f" of {dtype}" if dtype is not None else "")


def _advice_for(value: object) -> str:
    """A further sentence for a message, if this is of a class that is often passed by mistake."""
    advice = getattr(type(value), "_advice", None)
    return f" {advice}" if advice else ""


class Requirement(NamedTuple):
    """A condition, and what to say where it fails: `message` has a `{}` for each of `shown`.

    With `some_suffice`, a batch is refused only if it fails for every member.
    """

    holds: AnyArray
    message: str
    shown: tuple[AnyArray, ...] = ()
    some_suffice: bool = False

    def complaint(self) -> str | None:
        """The message for the first failure, or None if there is none or it cannot be known."""
        if is_traced((self.holds, self.shown)) or np.all(self.holds):
            return None
        if self.some_suffice:
            return None if np.any(self.holds) else f"{self.message}."
        holds, *shown = np.broadcast_arrays(self.holds, *self.shown)
        index = tuple(int(i) for i in np.unravel_index(np.argmin(holds), holds.shape))
        text = self.message.format(*(f"{values[index]:.10g}" for values in shown))
        first, stop, advice = text.partition(". ")
        place = f" at index {index[0] if len(index) == 1 else index}" if index else ""
        return f"{first}{place}{stop}{advice}."

    def enforce(self) -> bool:
        """Raise if the condition is broken, or else say whether it is known to hold throughout."""
        if not isinstance(self.holds, jax.core.Tracer) and _all(self.holds):
            return True
        if complaint := self.complaint():
            raise ValueError(complaint)
        return False


def _all(flags: AnyArray) -> bool:
    """`np.all`, which takes several times as long over one flag or a few."""
    if type(flags) is np.bool_:
        return bool(flags)
    flags = np.asarray(flags)
    return np.count_nonzero(flags) == flags.size


@dataclass(frozen=True)
class Rule:
    """What one array must satisfy. `holds` uses only operators, so it suits NumPy and JAX alike.

    A rule with a `suspicion` is not binding: breaking it warns, and names that likely cause.
    """

    allowed: str
    holds: Callable[[AnyArray], AnyArray]
    suspicion: str | None = None

    def requirement(self, name: str, array: AnyArray) -> Requirement:
        """The rule as a binding condition on this array, which a message calls `name`."""
        message = f"{name} must be {self.allowed}, but is {{}}"
        return Requirement(self.holds(array), message, (array,))

    def check(self, name: str, array: AnyArray) -> None:
        """Raise, or warn, if a concrete array breaks the rule. A traced one is let through."""
        if type(array) is np.ndarray:
            array = array[()]  # NumPy is ten times as quick with a scalar as with an array of one
        elif isinstance(array, jax.core.Tracer):
            return
        if _all(holds := self.holds(array)):
            return
        if self.suspicion is None:
            self.requirement(name, array).enforce()
            return
        message = f"{name} should usually be {self.allowed}, but is {{}}. {self.suspicion}"
        if complaint := Requirement(holds, message, (array,)).complaint():
            warn(complaint)


def _ordered(array: AnyArray, compare: Callable[[AnyArray, AnyArray], AnyArray]) -> AnyArray:
    """Whether `compare(item, the one before)` holds at each place on the last axis."""
    return extended(compare(array[..., 1:], array[..., :-1]), before=1, fill=True)


FINITE = Rule("finite", lambda x: abs(x) < np.inf)
FINITE_OR_MISSING = Rule("finite, or NaN where missing", lambda x: abs(x) != np.inf)
# These two let NaN pass, so that they also serve fields in which it means "missing".
NON_NEGATIVE = Rule("zero or more", lambda x: ~(x < 0))
POSITIVE = Rule("positive", lambda x: ~(x <= 0))
INCREASING = Rule("strictly increasing", lambda x: _ordered(x, lambda b, a: b > a))
SORTED = Rule("in ascending order", lambda x: _ordered(x, lambda b, a: b >= a))


def checked(name: str, value: ArrayLike, *rules: Rule, missing: bool = False) -> AnyArray:
    """`as_floats`, with the rules enforced if the value is concrete."""
    array = as_floats(name, value)
    for rule in (FINITE_OR_MISSING if missing else FINITE, *rules):
        rule.check(name, array)
    return array


def common_shape(shapes: Iterable[tuple[str, tuple[int, ...]]]) -> tuple[int, ...]:
    """The shape to which some named batch shapes broadcast."""
    shapes = [(name, shape) for name, shape in shapes if shape]
    if not shapes:
        return ()
    try:
        return np.broadcast_shapes(*(shape for _, shape in shapes))
    except ValueError:
        listed = ", ".join(f"{name} has {shape}" for name, shape in shapes)
        raise ValueError(
            f"Batch shapes do not broadcast: {listed}. "
            "To pair every member with every other, add an axis, as in model[:, None]."
        ) from None


def check_broadcast(**arrays: ArrayLike) -> None:
    """Refuse arrays whose shapes do not broadcast, by the names of their keywords."""
    common_shape([(name, np.shape(array)) for name, array in arrays.items()])


def check_type(name: str, value: object, kinds: Any, expected: str) -> None:
    """Refuse a value that is none of the `kinds`, which `expected` describes in words."""
    if not isinstance(value, kinds):
        raise TypeError(f"{name} must be {expected}, not {_brief(value)}.{_advice_for(value)}")


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Refuse a setting that is not one of the `choices`."""
    if not isinstance(value, str | int) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}, but is {_brief(value)}.")


def check_count(name: str, count: object, least: int, most: int) -> int:
    """A whole number from `least` to `most`. It decides a shape, and so must be concrete."""
    if (
        isinstance(count, bool)
        or not isinstance(count, Integral)
        or not least <= int(count) <= most
    ):
        raise ValueError(f"{name} must be a whole number from {least} to {most}, but is {count!r}.")
    return int(count)


def optional_count(name: str, count: object, least: int, most: int) -> int | None:
    """A whole number from `least` to `most`, or None to leave the choice to the library."""
    return None if count is None else check_count(name, count, least, most)


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in the library this is called."""
    level, frame = 1, sys._getframe()
    inside = ("jaxrates.", "equinox.", "jax.", "contextlib")
    while frame.f_back and (
        frame.f_globals.get("__name__", "").startswith(inside)
        or frame.f_code.co_name == "__init__"  # dataclasses generate these
    ):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, UserWarning, stacklevel=level)


@functools.cache
def warn_of_float32() -> None:
    """Warn, once in a process, that results have only single precision."""
    warn(
        "jaxrates is running in float32, which keeps about six digits. For full accuracy, call "
        'jax.config.update("jax_enable_x64", True) first, and pass float64 arrays.'
    )
