"""Derivatives of elementwise functions, by rules that keep the compiled programs small."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

from jaxrates.numerics.workarounds import spread_like, stored


def elementwise(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Compile an elementwise function, and differentiate it through its partial derivatives.

    Reverse mode then stores one array for each argument and not one for each operation, and
    forward mode does the work once for all its directions.
    """

    def jvp(primals: tuple[Array, ...], tangents: tuple[PyTree, ...]) -> tuple[PyTree, PyTree]:
        # Only the arguments that have a tangent are differentiated.
        moves = {i: move for i, move in enumerate(tangents) if not isinstance(move, SymbolicZero)}

        def of_moving(moving: dict[int, Array]) -> PyTree:
            return compiled(*(moving.get(*pair) for pair in enumerate(primals)))

        at = {i: primals[i] for i in moves}
        if len(moves) == 1:
            value, slope = jax.jvp(of_moving, (at,), (jax.tree.map(jnp.ones_like, at),))
            slopes = [slope]
        else:
            value, linear = jax.linearize(of_moving, at)
            slopes = [linear({j: jnp.full_like(at[j], i == j) for j in at}) for i in at]

        def change(*partials: Array) -> Array:
            terms = (
                stored(each) * move for each, move in zip(partials, moves.values(), strict=True)
            )
            return functools.reduce(jnp.add, terms)

        return jax.tree.map(stored, value), jax.tree.map(change, *slopes)

    compiled = jax.jit(function)
    wrapped = jax.custom_jvp(compiled)
    wrapped.defjvp(jvp, symbolic_zeros=True)
    return wrapped


def by_partials(
    function: Callable[..., PyTree], *partials: Callable[..., PyTree]
) -> Callable[..., PyTree]:
    """The JVP rule of an elementwise function, given its partial derivative in each argument."""

    def jvp(primals: tuple[Array, ...], tangents: tuple[PyTree, ...]) -> tuple[PyTree, PyTree]:
        changes = [
            jax.tree.map(functools.partial(_times, tangent), partial(*primals))
            for partial, tangent in zip(partials, tangents, strict=True)
            if not isinstance(tangent, SymbolicZero)
        ]
        return function(*primals), jax.tree.map(lambda *parts: sum(parts[1:], parts[0]), *changes)

    return jvp


def _times(tangent: Array, partial: Array) -> Array:
    return spread_like(tangent, partial) * partial


def derivative(function: Callable[[Array], Array], x: Array) -> Array:
    """The derivative of an elementwise function, at each element of `x`."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))[1]
