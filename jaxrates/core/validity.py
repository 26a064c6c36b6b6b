"""Whether a value that may have been rebuilt or traced would pass its constructor.

A constructor can check only concrete input, and JAX rebuilds pytrees without calling it. So the
same rules are applied again: on the host where that is possible, and otherwise inside the program,
which then masks an invalid member's result with NaN.
"""

import functools
import operator
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxrates.core.arrays import AnyArray
from jaxrates.core.function import Function
from jaxrates.core.inputs import FINITE, FINITE_OR_MISSING, Rule, is_traced, is_unplaced
from jaxrates.core.memo import memo_of, recalled
from jaxrates.core.value import Value, labelled_specs, on_host, requirements_of


def is_valid(tree: PyTree) -> Array:
    """Inside a program: whether one (unbatched) case of each `Value` in `tree` is valid."""
    conditions = (each for value in _values_in(tree) for each in _conditions(value))
    return functools.reduce(operator.and_, map(jnp.all, conditions), jnp.asarray(True))


def is_known_valid(tree: PyTree) -> bool:
    """On the host: whether every member of each `Value` is valid, so that no program need check."""
    if tree is None or recalled(tree, "is_valid"):
        return True
    if type(tree) is tuple:
        return all(map(is_known_valid, tree))
    return all(map(_is_known_valid, _values_in(tree)))


def _is_known_valid(value: Value) -> bool:
    if "is_valid" not in (memo := memo_of(value)):
        if not is_unplaced(value):
            return False
        with np.errstate(all="ignore"):
            conditions = list(_conditions(on_host(value)))
        if is_traced(conditions):  # a requirement that is itself compiled, inside a transformation
            return False
        memo["is_valid"] = all(np.all(each) for each in conditions)
    return memo["is_valid"]


def _values_in(tree: PyTree) -> list[Value]:
    """The outermost `Value`s in a pytree."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Value))
    return [node for node in nodes if isinstance(node, Value)]


def _conditions(value: Value) -> Iterator[AnyArray]:
    """Arrays of flags, all of which hold for a valid value."""
    for part in parts_of(value):
        for _, array, rules in _ruled_fields(part):
            yield functools.reduce(operator.and_, (rule.holds(array) for rule in rules))
        yield from (requirement.holds for requirement in requirements_of(part))


def complaints(value: Value) -> Iterator[str]:
    """On the host: what a constructor would say of each rule that a concrete value breaks."""
    for part in parts_of(on_host(value)):
        broken = [
            complaint
            for label, array, rules in _ruled_fields(part)
            for rule in rules
            if (complaint := rule.requirement(label, array).complaint())
        ]
        # Here a single member that fails counts, even where a constructor lets the batch through.
        joint = (each._replace(some_suffice=False) for each in requirements_of(part))
        yield from (*broken, *filter(None, (each.complaint() for each in joint)))


def parts_of(value: Value) -> Iterator[Value]:
    """Every `Value` within this one, from the innermost, and then itself."""
    for name, _, _ in labelled_specs(value.__class__):
        for inner in _values_in(getattr(value, name)):
            yield from parts_of(inner)
    yield value


def _ruled_fields(value: Value) -> Iterator[tuple[str, AnyArray, list[Rule]]]:
    """Each numeric field's name in messages, its numbers, and the rules that bind them."""
    for name, label, spec in labelled_specs(value.__class__):
        item: PyTree = getattr(value, name)
        if spec.numeric and not isinstance(item, Function | None):
            array = getattr(item, "values", item)  # a step function's rules are on its values
            rules = (FINITE_OR_MISSING if spec.missing else FINITE, *spec.rules)
            yield label, array, [rule for rule in rules if rule.suspicion is None]
