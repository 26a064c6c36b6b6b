"""Immutable pytrees that behave like arrays over their batch axes.

Each numeric field declares a core rank: the number of axes that it has in one case, such as 1 for a
curve's pillars. Axes in front of those are batch axes, and broadcast between fields.

A `Value` is built by users, so its constructor converts and checks. A `Record` is built by the
library, and does neither.
"""

import abc
import copy
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self, cast, dataclass_transform

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from jaxrates.core.arrays import AnyArray
from jaxrates.core.display import Readable
from jaxrates.core.function import Function
from jaxrates.core.inputs import (
    ArrayLike,
    Requirement,
    Rule,
    check_type,
    checked,
    common_shape,
    is_key,
    is_traced,
    is_unplaced,
)
from jaxrates.core.memo import memo_of, new_memo, recalled
from jaxrates.core.notebook import preformatted
from jaxrates.core.placing import own_copy, placed_together

if TYPE_CHECKING:

    class Number:
        """To a type checker: takes anything like an array, and gives a JAX array."""

        def __get__(self, instance: Any, owner: Any) -> Array: ...
        def __set__(self, instance: Any, value: ArrayLike) -> None: ...

    Row = Number

    class _Module(metaclass=abc.ABCMeta):  # noqa: B024
        """Stands in for Equinox's `Module`, whose rules for fields would override `Value`'s."""

        def _shown(self) -> Iterable[str]:
            return ()
else:
    _Module = Readable
    Number = Float[Array, "*batch"]
    Row = Float[Array, "*batch n"]


@dataclasses.dataclass(frozen=True)
class Spec:
    """How a field is converted, checked, batched and padded.

    Attributes:
        rules: what its numbers must satisfy.
        rank: how many core axes it has. For a field that holds a pytree, they are added to those
            of each leaf.
        numeric: whether it holds numbers, and not another value.
        kinds: the types that it may hold instead of numbers.
        expected: those types in words, for messages.
        missing: whether NaN is allowed.
        padding: how `stack` lengthens its core axes: with its last item, with zero, with NaN,
            with later times a year apart ("extend"), or not at all.
        convert: is applied, before any check, to the field's label and what the user gave.
        derived: whether the library laid it out, so that it has no say in the precision.
        stand_in: makes a value that means the same as None, so that the two can be stacked.
        role: is free for the layers above, which put a parameter's `Fit` here.
    """

    rules: tuple[Rule, ...] = ()
    rank: int = 0
    numeric: bool = True
    kinds: tuple[type, ...] = ()
    expected: str = ""
    missing: bool = False
    padding: Literal["repeat", "zero", "nan", "extend", "never"] = "repeat"
    convert: Callable[[str, Any], Any] | None = None
    derived: bool = False
    stand_in: Callable[[], Any] | None = None
    role: Any = None


def numbers(
    *rules: Rule, default: Any = dataclasses.MISSING, kw_only: bool = False, **spec: Any
) -> Any:
    """Declare a numeric field of a `Value`. The keywords are those of `Spec`."""
    metadata = {"spec": Spec(rules, **spec)}
    return dataclasses.field(default=default, kw_only=kw_only, metadata=metadata)


def nested(*kinds: type, expected: str, **options: Any) -> Any:
    """Declare a field that holds another `Value`."""
    return numbers(numeric=False, kinds=kinds, expected=expected, **options)


@functools.cache
def specs(cls: type) -> dict[str, Spec]:
    """The fields that hold leaves, in the order in which they are flattened."""
    dynamic = (field for field in dataclasses.fields(cls) if not field.metadata.get("static"))
    return {field.name: field.metadata.get("spec", Spec()) for field in dynamic}


# This tells an editor which functions declare fields, and so what each constructor takes.
# It reads `default` and `kw_only` from a call, or `kw_only` from the function's own default.
@dataclass_transform(field_specifiers=(dataclasses.field, eqx.field, numbers, nested))
class Value(_Module):
    """A curve, model, instrument or set of quotes, or a batch of them.

    Concrete input is checked on construction. Rebuilding the pytree checks nothing, because
    gradients share its type; `validity.py` applies the same rules to one that was rebuilt.
    """

    _label: ClassVar[str] = ""
    """The value's name in messages, in place of its class's, if it only holds some arguments."""

    def __post_init__(self) -> None:
        # Methods are looked up on the class, since Equinox builds a pytree for each bound one.
        kind, fields = type(self), vars(self)
        for name, label, spec in labelled_specs(kind):
            item = fields[name] if name in fields else getattr(self, name)
            if item is not None or spec.convert or type(None) not in spec.kinds:
                fields[name] = _convert(label, item, spec)
        kind._complete(self)

        # Conditions that join several fields are checked in NumPy, if nothing is traced. One case
        # takes a short cut, through a `twin` that holds NumPy's arrays.
        twin = _twin_of_one_case(kind, self)
        shape = () if twin is not None else batch_shape_of(self)
        is_sound = twin is not None or not is_traced(self)
        if is_sound and kind._requirements is not Value._requirements:
            conditions = kind._requirements(on_host(self) if twin is None else twin)
            is_sound = all([each.enforce() for each in conditions])  # noqa: C419

        # The arrays move to the device together, and the memo spares later calls these checks.
        items = {name: fields.get(name) for name in specs(kind)}
        copies = {name: own_copy(x) for name, x in items.items() if isinstance(x, np.ndarray)}
        if copies:
            fields.update(zip(copies, placed_together(list(copies.values())), strict=True))
        if twin is not None:
            vars(twin).update(copies)
        if is_sound and (twin is not None or all(map(_is_vouched_for, items.values()))):
            new_memo(self, is_valid=True, batch_shape=shape, twin=twin)

    def _complete(self) -> None:
        """Check the shapes and static fields, and fill in derived ones, during construction."""

    def _extra_rank(self, name: str) -> int:
        """Core axes that a field has beyond those declared, which depend on the others' types."""
        return 0

    @classmethod
    def _in_one_form(cls, items: list[Any]) -> list[Any]:
        """Items that are to be stacked, with the simpler ones restated in the form of the others.

        Some are of this class. The rest are whatever else their field may hold.
        """
        return items

    def _requirements(self) -> Iterable[Requirement]:
        """Conditions that join several fields, written to suit NumPy and JAX arrays alike."""
        return ()

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape to which the batch axes of all fields broadcast."""
        return batch_shape_of(self)

    def broadcast(self) -> Self:
        """This value with every leaf expanded to the whole batch, as `jax.vmap` needs."""
        return broadcast_to(self, batch_shape_of(self))

    def _repr_html_(self) -> str:
        """In a notebook, a value reads best as the call that would build it."""
        return preformatted(repr(self))

    def __len__(self) -> int:
        if not (shape := batch_shape_of(self)):
            raise TypeError(f"This {type(self).__name__} is not a batch, so it has no length.")
        return shape[0]

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: Any) -> Self:
        shape = batch_shape_of(self)
        index = index if isinstance(index, tuple) else (index,)
        index = tuple(np.asarray(i) if isinstance(i, list) else i for i in index)
        if not is_traced(index):
            np.broadcast_to(False, shape)[index]  # raises where JAX would silently clamp

        def take(leaf: Array, rank: int) -> Array:
            if shape and jnp.ndim(leaf) == rank:
                return leaf  # shared by the whole batch, and still held once
            wanted = (*index, *[slice(None)] * rank)
            if is_key(leaf) or not is_unplaced((leaf, index)):
                return _expand(leaf, rank, shape)[wanted]
            # NumPy compiles nothing for each new shape.
            whole = np.broadcast_to(leaf, shape + np.shape(leaf)[np.ndim(leaf) - rank :])
            with jax.ensure_compile_time_eval():
                return jax.device_put(np.array(whole[wanted]))

        return map_leaves(take, self)


def requirements_of(value: Value) -> Iterable[Requirement]:
    """The conditions that join several of a value's fields."""
    return type(value)._requirements(value)


@dataclass_transform(frozen_default=True, field_specifiers=(eqx.field, numbers, nested))
class Record:
    """A frozen pytree that the library fills in, so that nothing is converted or checked.

    Its fields are declared as those of a `Value` are, and it is batched in the same way.
    """

    _label: ClassVar[str] = ""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return type(self)(**vars(self) | changes)

    def _extra_rank(self, name: str) -> int:
        return 0


def _name_in_messages(value: Value | Record | type) -> str:
    kind: Any = value if isinstance(value, type) else type(value)
    return kind._label or kind.__name__


@functools.cache
def labelled_specs(kind: type) -> tuple[tuple[str, str, Spec], ...]:
    """Each field's name, what messages call it, and its spec."""
    owner = (_name_in_messages(kind) + "'s").replace("s's", "s'")
    return tuple((name, f"{owner} {name}", spec) for name, spec in specs(kind).items())


def _twin_of_one_case(kind: type[Value], value: Value) -> Any:
    """A copy with NumPy's arrays throughout, if it plainly is one case with valid parts, or None.

    This is several times as quick as `batch_shape_of` and `on_host`, which serve for any value.
    """
    fields = vars(value).copy()
    for name, spec in specs(kind).items():
        if (item := fields.get(name)) is None:
            continue
        if type(item) is np.ndarray:
            if item.ndim != spec.rank + kind._extra_rank(value, name):
                return None
        elif spec.rank or (part := recalled(item, "twin")) is None:
            return None
        else:
            fields[name] = part
    twin = object.__new__(kind)
    vars(twin).update(fields)
    return twin


def _is_vouched_for(item: object) -> bool:
    """Whether a field holds nothing that its owner's constructor has left unchecked."""
    if item is None or isinstance(item, np.ndarray | Array):
        return True
    return _is_value(item) and memo_of(item).get("is_valid", False)


def _on_host(leaf: Array) -> PyTree:
    return leaf if is_key(leaf) else np.asarray(leaf)


def concrete_on_host(tree: PyTree) -> PyTree:
    """The pytree, with NumPy's arrays for the leaves that are concrete and uncommitted."""
    return jax.tree.map(lambda leaf: _on_host(leaf) if is_unplaced(leaf) else leaf, tree)


def on_host(tree: PyTree) -> PyTree:
    """The pytree, with NumPy leaves."""
    return jax.tree.map(_on_host, tree)


def _convert(name: str, item: Any, spec: Spec) -> Any:
    """What a field stores for the `item` that the user gave, once its spec's checks have passed."""
    if spec.convert is not None:
        item = spec.convert(name, item)
    if not spec.numeric:
        check_type(name, item, spec.kinds, spec.expected)
        return item
    if spec.kinds and isinstance(item, spec.kinds):
        if not isinstance(item, Function | None):
            for rule in spec.rules:
                rule.check(name, checked(name, cast(Any, item).values))
        return item
    array = checked(name, item, missing=spec.missing)
    array = array.reshape(1) if array.ndim < spec.rank else array
    for rule in spec.rules:
        rule.check(name, array)
    # A float JAX array stays where it is, which may be on another device or on several.
    keep = (
        not isinstance(item, float | np.ndarray) and isinstance(item, Array) and not item.weak_type
    )
    return item if keep and (item.dtype, item.shape) == (array.dtype, array.shape) else array


_DECLARED = (Value, Record, Function)


def _is_value(node: object) -> bool:
    return isinstance(node, Value)


def leaf_specs(tree: PyTree, path: str = "", extra: int = 0) -> list[tuple[str, Spec]]:
    """A name and a spec for each leaf, in order. A leaf outside any `Value` has core rank 0.

    `path` starts each name, and `extra` is added to each rank. Both serve the recursion.
    """
    found = []
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, _DECLARED)):
        if isinstance(node, Function):
            found += [(path, Spec(rank=rank + extra, derived=True)) for rank in node.ranks]
            continue
        if not isinstance(node, Value | Record):
            found.append((path or "an argument", Spec(rank=extra, derived=True)))
            continue
        kind: Any = type(node)
        for name, spec in specs(kind).items():
            item, label = getattr(node, name), f"{path or _name_in_messages(node)}.{name}"
            if spec.numeric and item is not None and not isinstance(item, _DECLARED):
                more = extra + kind._extra_rank(node, name)
                found.append((label, replace(spec, rank=spec.rank + more) if more else spec))
            else:
                found += leaf_specs(item, label, extra + spec.rank)
    return found


def map_leaves(function: Callable[[AnyArray, int], AnyArray], tree: PyTree) -> PyTree:
    """Apply `function(leaf, core_rank)` to every leaf."""
    leaves, structure = jax.tree.flatten(tree)
    pairs = zip(leaves, leaf_specs(tree), strict=True)
    return jax.tree.unflatten(structure, [function(leaf, spec.rank) for leaf, (_, spec) in pairs])


def with_stand_ins(value: PyTree) -> PyTree:
    """A copy of `value` in which each absent optional part has its stand-in, for stacking."""
    if not _is_value(value):
        return value
    filled = copy.copy(value)
    for name, spec in specs(value.__class__).items():
        item = getattr(value, name)
        item = spec.stand_in() if item is None and spec.stand_in else with_stand_ins(item)
        object.__setattr__(filled, name, item)
    return filled


def batch_shape_of(tree: PyTree) -> tuple[int, ...]:
    """The shape to which the batch axes of all the leaves broadcast."""
    pairs = zip(jax.tree.leaves(tree), leaf_specs(tree), strict=True)
    return common_shape(
        (name, np.shape(leaf)[: np.ndim(leaf) - spec.rank]) for leaf, (name, spec) in pairs
    )


def _expand(leaf: AnyArray, rank: int, shape: tuple[int, ...]) -> Array:
    return jnp.broadcast_to(leaf, shape + jnp.shape(leaf)[jnp.ndim(leaf) - rank :])


def broadcast_to(tree: PyTree, shape: tuple[int, ...]) -> PyTree:
    """The pytree, with the batch axes of every leaf expanded to `shape`."""
    return map_leaves(lambda leaf, rank: _expand(leaf, rank, shape), tree)


def check_same_length(value: Value, *names: str) -> None:
    """Refuse the named fields unless their last axes have one length, which is not zero."""
    first, *others = names
    owner, length = _name_in_messages(value), getattr(value, first).shape[-1]
    if length == 0:
        raise ValueError(f"{owner}'s {first} must not be empty.")
    for name in others:
        if (other := getattr(value, name).shape[-1]) != length:
            raise ValueError(
                f"{owner} needs as many {name} as {first} on the last axis, "
                f"but has {other} and {length}."
            )
