"""The public `Lattice`: a whole tree, laid open for inspection.

Its methods need only the stored branches. With b(i, j) as the discount at node i times the
probability of its branch to node j, values go backward and Arrow-Debreu prices go forward:

    V(i) = Σⱼ b(i, j)·V(j),        Q(j) = Σᵢ Q(i)·b(i, j).
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxrates.core.display import Readable, data_frame
from jaxrates.core.inputs import ArrayLike, as_floats, check_type, is_traced
from jaxrates.core.notebook import preformatted, titled
from jaxrates.curves.compounding import TreeCompounding, quote_of
from jaxrates.lattices.trees.figure import draw, in_words, style_for
from jaxrates.numerics.special import safe_sqrt
from jaxrates.numerics.workarounds import matmul

if TYPE_CHECKING:
    import pandas

_MOST_STEPS_DRAWN = 8  # by `repr`, so that the figure fits in about 80 columns
_BRANCHES = {2: ("down", "up"), 3: ("down", "middle", "up")}


class Lattice(Readable):
    """A tree of n equal steps: a row of nodes for each of n + 1 times, after any batch axes.

    Rows ascend from node 0, and are padded with NaN (0 in `state_prices` and `successors`).

    Attributes:
        times: in years from today.
        short_rate: the rate for the step that starts at the node, in the tree's `compounding`.
        probabilities: of the node's two or three branches, lowest first.
        state_prices: today's price of 1 paid at the node, and nowhere else.
        successors: the node of the next row that each branch reaches.
        discounts: the price at the node of 1 paid a step later.
        compounding: that of the short rates. "periodic" is once a step.
        lognormal: whether yield volatilities are those of the yields' logarithms.

    >>> model = jxr.CIR(r0=0.04, speed=0.2, level=0.04, sigma=0.1)
    >>> jxr.lattice(model, 0.4, jxr.BinomialTree(steps=2))
        t=0    t=0.2    t=0.4
                       5.9889
              4.9444
     4.0000  (0.4559)  4.0000
    (0.4720)  3.1556
             (0.4898)  2.4111
    Short rates in %, compounded continuously; up probabilities in parentheses.
    """

    times: Float[Array, "*batch rows"]
    short_rate: Float[Array, "*batch rows nodes"]
    probabilities: Float[Array, "*batch rows nodes branches"]
    state_prices: Float[Array, "*batch rows nodes"]
    successors: Int[Array, "*batch rows nodes branches"]
    discounts: Float[Array, "*batch rows nodes"]
    compounding: TreeCompounding = eqx.field(static=True, default="continuous", kw_only=True)
    lognormal: bool = eqx.field(static=True, default=False, kw_only=True)

    @property
    def steps(self) -> int:
        """The number of steps to the horizon."""
        return self.times.shape[-1] - 1

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The axes in front of every field's own."""
        return self.times.shape[:-1]

    def bond_prices(self, step: int | None = None) -> Array:
        """The price at each node of the zero that matures at `times[step]`, or at the horizon.

        P = discount·Σ probability·P(successor), from 1 at maturity (Lyuu 2002, chapter 25). The
        shape is `(*batch, n + 1, nodes)`, with NaN off the tree and after maturity.

        >>> model = jxr.CIR(r0=0.04, speed=0.2, level=0.04, sigma=0.1)
        >>> tree = jxr.lattice(model, 1, jxr.BinomialTree(steps=5))
        >>> print(f"{tree.bond_prices()[0, 0]:.10f}")
        0.9608312295
        """
        return _bond_prices(self, self.steps if step is None else self._row(step))

    def discount_curves(self, step: int) -> Array:
        """The prices, at each node of row `step`, of the zeros that mature at `times[step + 1:]`.

        Each is a sum of state prices of the subtree that starts at the node. The shape is
        `(*batch, nodes, n − step)`, with NaN off the tree.

        >>> model = jxr.CIR(r0=0.04, speed=0.2, level=0.04, sigma=0.1)
        >>> tree = jxr.lattice(model, 1, jxr.BinomialTree(steps=5))
        >>> print(tree.discount_curves(1)[:2, -1])  # after a down move and an up move
        [0.97470291 0.96166571]
        """
        return _discount_curves(self, step=self._row(step))

    def zero_rates(self, step: int) -> Array:
        """The yields of `discount_curves(step)`, as decimals in the tree's compounding.

        >>> model = jxr.CIR(r0=0.04, speed=0.2, level=0.04, sigma=0.1)
        >>> tree = jxr.lattice(model, 1, jxr.BinomialTree(steps=5))
        >>> print(f"{tree.zero_rates(0)[0, -1]:.7f}")
        0.0399565
        """
        return _zero_rates(self, step=self._row(step))

    def yield_volatilities(self) -> Array:
        """√(Var y/dt) for the maturities `times[2:]`, with shape `(*batch, n − 1)`.

        y is the zero rate one step from now, or its logarithm if the tree is `lognormal`. With
        two even branches that gives ½ ln(y_up/y_down)/√dt (Black, Derman and Toy 1990).

        >>> model = jxr.DiscreteHoLee(curve=jxr.Curve.flat(0.05), sigma=0.01)
        >>> print(jxr.lattice(model, 1, jxr.BinomialTree(steps=4)).yield_volatilities())
        [0.01 0.01 0.01]
        """
        return _yield_volatilities(self)

    def return_covariance(self) -> Array:
        """The covariances of the zeros' returns ln(P(dt, T)/P(0, T)) over the first step.

        They are per step, not per year, for T in `times[1:]`; the shape is `(*batch, n, n)`. In
        Ho and Lee's (1986) tree, zeros of k and m steps have (k − 1)(m − 1)·sigma²·dt³.

        >>> model = jxr.DiscreteHoLee(curve=jxr.Curve.flat(0.05), sigma=0.01)
        >>> tree = jxr.lattice(model, 4, jxr.BinomialTree(steps=4))
        >>> print(f"{tree.return_covariance()[2, 3]:.6f}")
        0.000600
        """
        return _return_covariance(self)

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each node on the tree, indexed by any batch axes, the step and the node."""
        shape = self.short_rate.shape
        branches = np.moveaxis(np.asarray(self.probabilities), -1, 0)
        names = (f"probability_{name}" for name in _BRANCHES[len(branches)])
        columns = {
            "time": np.broadcast_to(np.asarray(self.times)[..., None], shape),
            "short_rate": self.short_rate,
            "discount": self.discounts,
            "state_price": self.state_prices,
            **dict(zip(names, branches, strict=True)),
        }
        table = data_frame(shape, columns).dropna(subset="short_rate")
        return table.rename_axis([*(None for _ in self.batch_shape), "step", "node"])

    def figure(self, values: ArrayLike = None) -> str:
        """One tree as text, with `values` of shape `(n + 1, nodes)` or else its short rates.

        >>> model = jxr.CIR(r0=0.04, speed=0.2, level=0.04, sigma=0.1)
        >>> tree = jxr.lattice(model, 0.2, jxr.BinomialTree(steps=1))
        >>> print(tree.figure(tree.bond_prices()))
             t=0     t=0.2
                  1.000000
        0.992032
                  1.000000
        """
        if is_traced((self, values)):
            raise TypeError("A figure needs concrete values. Draw it outside jit, vmap and grad.")
        if self.batch_shape:
            raise ValueError(
                f"A figure shows one tree, but this is a batch of shape {self.batch_shape}. "
                "Pick one, as in jax.tree.map(lambda leaf: leaf[0], tree)."
            )
        times, rates = np.asarray(self.times), np.asarray(self.short_rate)
        if values is not None:
            values = as_floats("values", values)
            if values.shape != rates.shape:
                raise ValueError(
                    f"values must have the tree's shape {rates.shape}, but has {values.shape}."
                )
            return draw(times, ~np.isnan(rates), values, style_for(values))
        up = np.asarray(self.probabilities)[..., 1] if self.probabilities.shape[-1] == 2 else None
        legend = f"Short rates in %, compounded {in_words(self.compounding)}"
        legend += "." if up is None else "; up probabilities in parentheses."
        return f"{draw(times, ~np.isnan(rates), 100 * rates, '.4f', up)}\n{legend}"

    def __repr__(self) -> str:
        leaves = jax.tree.leaves(self)
        if not leaves or not all(getattr(leaf, "shape", ()) for leaf in leaves):
            return super().__repr__()  # some other pytree of this structure, such as vmap's axes
        nodes, branches = self.probabilities.shape[-2:]
        parts = [f"steps={self.steps}", f"nodes={nodes}", f"branches={branches}"]
        if self.batch_shape:
            parts.append(f"batch_shape={self.batch_shape}")
        elif not is_traced(self) and isinstance(self.times, Array | np.ndarray):
            if self.steps <= _MOST_STEPS_DRAWN and not np.isnan(self.short_rate).all():
                return self.figure()
            parts.append(f"horizon={np.asarray(self.times)[-1]:.6g}")
        return f"Lattice({', '.join(parts)}, compounding={self.compounding!r})"

    def _repr_html_(self) -> str:
        return titled("Lattice", [preformatted(repr(self))])

    def _row(self, step: Any) -> int:
        """A user's `step`, which may be of any type, checked and as a Python integer."""
        if is_traced(step):
            raise TypeError("step must be concrete, but it is traced. Under jit, make it static.")
        step = step.item() if getattr(step, "shape", None) == () else step
        check_type("step", step, int, "a whole number that counts steps, not years")
        if not 0 <= step <= self.steps:
            raise ValueError(f"step must be from 0 to {self.steps}, but is {step}.")
        return step


def _for_each_tree(kernel: Callable[..., Array]) -> Callable[..., Array]:
    """Compile a kernel and map it over the batch. A keyword `step` is static."""

    @functools.partial(jax.jit, static_argnames="step")
    def over_batch(tree: Lattice, *arguments: int, **static: int) -> Array:
        def call(tree: Lattice) -> Array:
            return kernel(tree, *arguments, **static)

        for _ in tree.batch_shape:
            call = jax.vmap(call)
        return call(tree)

    return over_batch


def _branches(
    tree: Lattice,
) -> tuple[Int[Array, "rows nodes branches"], Float[Array, "rows nodes branches"]]:
    """The node that each branch reaches, and the price of 1 paid along it: 0 off the tree."""
    off = jnp.isnan(tree.discounts)[..., None]
    prices = jnp.where(off, 0, tree.discounts[..., None]) * jnp.where(off, 0, tree.probabilities)
    return tree.successors, prices


@_for_each_tree
def _bond_prices(tree: Lattice, maturity: Array) -> Float[Array, "rows nodes"]:
    """Backward induction from 1 in the row whose index is `maturity`."""

    def step_back(later: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        step, successors, prices = row
        continuation = jnp.sum(prices * later.at[successors].get(mode="clip"), axis=-1)
        values = jnp.where(step >= maturity, 1, continuation)
        return values, values

    steps = jnp.arange(tree.steps + 1)
    rows = (steps, *_branches(tree))
    _, values = lax.scan(step_back, jnp.ones_like(tree.discounts[0]), rows, reverse=True)
    return jnp.where(jnp.isnan(tree.discounts) | (steps > maturity)[:, None], jnp.nan, values)


def _subtree_discounts(
    tree: Lattice, step: int, roots: Int[Array, " roots"]
) -> Float[Array, "roots maturities"]:
    """The later zeros' prices at some nodes of one row, as sums of Arrow-Debreu prices."""

    def advance(state_prices: Array, row: list[Array]) -> tuple[Array, Array]:
        successors, prices = row
        flows = prices[..., None] * state_prices[:, None]
        state_prices = jnp.zeros_like(state_prices).at[successors].add(flows)
        return state_prices, state_prices.sum(axis=0)

    start = jax.nn.one_hot(roots, tree.discounts.shape[-1], dtype=tree.discounts.dtype, axis=0)
    return lax.scan(advance, start, [array[step:-1] for array in _branches(tree)])[1].T


@_for_each_tree
def _discount_curves(tree: Lattice, *, step: int) -> Array:
    discounts = _subtree_discounts(tree, step, jnp.arange(tree.discounts.shape[-1]))
    return jnp.where(jnp.isnan(tree.discounts[step])[:, None], jnp.nan, discounts)


def _yields(tree: Lattice, step: int, discounts: Array) -> Array:
    """The yields, in the tree's compounding, of zeros with these prices in row `step`."""
    # Padding is NaN, and a far node's bond may underflow. Neither may reach the gradient.
    is_positive = discounts > 0
    rates = -jnp.log(jnp.where(is_positive, discounts, 1)) / (
        tree.times[step + 1 :] - tree.times[step]
    )
    quotes = quote_of(rates, tree.times[1] - tree.times[0], tree.compounding)
    return jnp.where(is_positive, quotes, jnp.where(discounts == 0, jnp.inf, jnp.nan))


@_for_each_tree
def _zero_rates(tree: Lattice, *, step: int) -> Array:
    return _yields(tree, step, _discount_curves(tree, step=step))


def _after_one_step(tree: Lattice) -> tuple[Array, Array]:
    """The root's probabilities, and P[branch, maturity] for the maturities `times[2:]`."""
    return tree.probabilities[0, 0], _subtree_discounts(tree, 1, _branches(tree)[0][0, 0])


@_for_each_tree
def _yield_volatilities(tree: Lattice) -> Array:
    probabilities, discounts = _after_one_step(tree)
    yields = _yields(tree, 1, discounts)
    yields = jnp.log(yields) if tree.lognormal else yields
    variances = matmul(probabilities, (yields - matmul(probabilities, yields)) ** 2)
    return safe_sqrt(variances / (tree.times[1] - tree.times[0]))


@_for_each_tree
def _return_covariance(tree: Lattice) -> Array:
    probabilities, discounts = _after_one_step(tree)
    logs = jnp.pad(jnp.log(discounts), [(0, 0), (1, 0)])  # the first zero has matured, at 1
    deviations = logs - matmul(probabilities, logs)
    return matmul(deviations.T * probabilities, deviations)
