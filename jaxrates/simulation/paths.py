"""`simulate`: paths of the short rate and its discount factor, drawn in blocks and all kept."""

import math
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, TypeAlias, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxrates.core.batching import map_batch, nan_unless
from jaxrates.core.display import Readable, data_frame
from jaxrates.core.inputs import (
    NON_NEGATIVE,
    SORTED,
    ArrayLike,
    Requirement,
    as_key,
    check_choice,
    check_count,
    check_type,
    is_traced,
    optional_count,
)
from jaxrates.core.memory import check_room
from jaxrates.core.programs import Program
from jaxrates.core.sharding import check_mesh, device_count, on_each_device
from jaxrates.core.validity import is_valid
from jaxrates.core.value import Row, Value, batch_shape_of, check_same_length, nested, numbers
from jaxrates.curves.compounding import Compounding
from jaxrates.curves.dates import SAME_TIME
from jaxrates.models.base import AbstractModel
from jaxrates.models.dynamics import Dynamics
from jaxrates.models.real_world import RealWorld, prices_of_risk
from jaxrates.models.start import Start, checked_start
from jaxrates.models.valuation_state import ValuationState
from jaxrates.simulation.draws import (
    MAX_PATHS,
    MAX_SOBOL_PATHS,
    Draws,
    Sampling,
    block_size,
    numbered,
    side_by_side,
    stream,
)
from jaxrates.simulation.schemes import MAX_STEPS, Scheme, SchemePlan, check_scheme

if TYPE_CHECKING:
    import pandas as pd

_Simulated: TypeAlias = AbstractModel | RealWorld
_Row: TypeAlias = Array | np.ndarray  # the index of the first path of a block

_ROW_PADDING = 32
"""The paths added to a block when there are several blocks, so that its size is no power of two.

Rows that lie a power of two apart evict one another from the cache as the block is transposed.
"""


class Paths(Readable):
    """What `simulate` returns. The rates and discounts have shape `(*batch, path, time)`.

    Attributes:
        times: those that were asked for, in years from today.
        short_rate: the short rate at each time.
        discount: exp(−∫r dt) along the path, from today or else from the `start`.
        state: what `discount`, `zero_rate` and the like take as `state=`. With one factor it is the
            short rate, except in `Constantinides`, where it is x. With several, it has the factors
            on one more axis.
        start: the `.t` and `.state` from which the paths were drawn, or None for today's.
        sampling: how they were drawn, on which the standard error of a mean over them depends.
    """

    times: Array
    short_rate: Array
    discount: Array
    state: Array
    start: Start | None = None
    sampling: Sampling = eqx.field(static=True, default="plain")

    def _shown(self) -> Iterable[str]:
        is_usual = {"start": self.start is None, "sampling": self.sampling == "plain"}
        return (name for name in super()._shown() if not is_usual.get(name))

    def to_pandas(
        self,
        model: AbstractModel | None = None,
        tenors: ArrayLike | None = None,
        *,
        compounding: Compounding = "continuous",
    ) -> "pd.DataFrame":
        """A pandas DataFrame with a row for each batch member, path and time.

        Its columns are `time`, `short_rate` and `discount`. With the arguments of `yield_curves`,
        it also has a zero rate for each tenor, such as `zero_rate_10`, and any factors as `state_0`
        and so on. `save_scenarios` writes a set that is too large to hold.
        """
        from jaxrates.simulation.scenario_table import columns_of  # which imports this class

        columns = columns_of(self, model, tenors, compounding)
        return data_frame(columns["time"].shape, columns)


class _Request(Value):
    """The arrays that `simulate` takes, checked and ready for batching."""

    _label = "simulate"
    times: Row = numbers(NON_NEGATIVE, SORTED, rank=1, derived=True)
    normals: Row = numbers(rank=2, kinds=(type(None),), derived=True)
    start: Start | None = nested(Start, type(None), expected="a start")
    has_factor_axis: bool = eqx.field(static=True, kw_only=True)

    def _extra_rank(self, name: str) -> int:
        return int(self.has_factor_axis and name == "normals")

    def _complete(self) -> None:
        check_same_length(self, "times")

    def _requirements(self) -> Iterable[Requirement]:
        if self.start is not None:
            first, t = self.times[..., 0], self.start.t
            message = "times count from today, so none may come before t, but they are {} and {}"
            yield Requirement(first >= t - SAME_TIME, message, (first, t))


def simulate(
    model: AbstractModel | RealWorld,
    times: ArrayLike,
    *,
    key: Array | None = None,
    paths: int | None = None,
    steps: int | None = None,
    scheme: Scheme | None = None,
    first_path: int | Array = 0,
    normals: ArrayLike | None = None,
    mesh: Mesh | None = None,
    t: ArrayLike | None = None,
    state: ArrayLike | None = None,
    sampling: Sampling = "plain",
) -> Paths:
    """Paths of the short rate and its discount factor.

    The members of a batch share their random numbers, unless `key` is a batch too.

    Args:
        model: a model gives risk-neutral paths, and a `RealWorld` gives real-world ones.
        times: ascending times in years from today, at which the paths are recorded.
        key: a JAX random key. Path n depends on it and on n, and not on how many are drawn.
        paths: how many paths to draw.
        steps: the number of time steps in all. One ends at each of the `times`, and the gaps share
            the rest by their lengths. By default a Gaussian model takes just one for each time,
            which is exact, and other models take about 240 more.
        scheme: the discretisation scheme: "exact", "moment_matched", "second_order" (Platen's) or
            "euler". The default is the best that the model has.
        first_path: the number of the first path, for drawing the same paths in several parts.
        normals: standard normals of shape `(*batch, paths, steps)`, to use in place of the key's.
            Several factors need one more axis, of Brownian motions. They drive the states. What ∫r
            does between a step's ends still comes from `key`, and with none it is averaged out.
        mesh: a JAX mesh, each of whose devices draws an equal share of the paths and keeps them.
        t: the time at which the paths start, if not today. `times` still count from today, and the
            discount factors run from t.
        state: the short rate at t or, with several factors, those on a last axis. Several starts
            make a batch.
        sampling: "plain" paths are independent. "antithetic" gives paths 2n and 2n + 1 opposite
            draws. "sobol" deals out 32 scramblings of Sobol's points in turn, on a Brownian bridge,
            and is best with a power of two of paths. Both reduce the error of a mean.

    Returns:
        `Paths`, whose `short_rate` and `discount` have shape `(*batch, path, time)`.

    >>> model = jxr.Vasicek(r0=0.03, speed=0.1, level=0.05, sigma=0.01)
    >>> paths = jxr.simulate(model, [1, 30], key=jax.random.key(0), paths=100_000)
    >>> print(f"{paths.discount[:, -1].mean():.2f} {jxr.discount(model, 30):.2f}")
    0.29 0.29
    """
    check_type("model", model, AbstractModel | RealWorld, "a model or a RealWorld")
    check_scheme(scheme)
    check_mesh(mesh)
    check_choice("sampling", sampling, get_args(Sampling))
    if normals is not None and sampling != "plain":
        raise ValueError(f"Give either your own normals or sampling={sampling!r}, but not both.")
    if scheme == "binomial":
        raise ValueError("scheme='binomial' is for MonteCarlo alone. To see a tree, use lattice.")
    dynamics = Dynamics(model.model if isinstance(model, RealWorld) else model)
    start = checked_start(dynamics.parameters, t, state)
    request = _Request(times, normals, start, has_factor_axis=dynamics.factors > 1)
    dates, steps = request.times.shape[-1], optional_count("steps", steps, 1, MAX_STEPS)
    if normals is not None:
        paths, steps = _paths_and_steps(np.shape(normals), paths, steps, dynamics)
    if steps is not None and steps < dates:
        raise ValueError(f"Each of the {dates} times needs a step, but there are {steps} steps.")
    paths = check_count("paths", paths, 1, 2**62)
    if paths % (devices := device_count(mesh)):
        raise ValueError(
            f"paths must be a multiple of the mesh's {devices} devices, but is {paths}."
        )
    plan = SchemePlan.of(dynamics, scheme, dates, steps)
    # Exact sampling of a square-root model needs a key even when the normals are given.
    if key is not None or normals is None or (scheme == "exact" and dynamics.is_bounded):
        key = as_key("key", key)

    shape = (*batch_shape_of((model, request, key)), paths, dates)
    # The rate and the discount, and the state too unless that is the rate.
    arrays = 2 + dynamics.factors - dynamics.shows_short_rate
    check_room(
        f"{' × '.join(f'{size:,}' for size in shape)} short rates and as many discount factors",
        arrays * math.prod(shape) * jnp.result_type(*jax.tree.leaves(model)).itemsize,
        "Draw them in parts with first_path=, or price with MonteCarlo, which stores none.",
        (model, request, key) if mesh is None else mesh,
    )
    first = np.uint32(0) + checked_first_path(first_path, paths, sampling)
    rates, discounts, *states = _simulate_on_devices(
        model, request, key, first, plan=plan, paths=paths, mesh=mesh, sampling=sampling
    )
    return Paths(request.times, rates, discounts, states[0] if states else rates, start, sampling)


def checked_first_path(first_path: int | Array, paths: int, sampling: Sampling) -> int | Array:
    """The number of the first of so many paths, if the sampling can reach all of them."""
    first = 0
    if not is_traced(first_path):
        given = np.asarray(first_path).item() if np.ndim(first_path) == 0 else first_path
        first_path = first = check_count("first_path", given, 0, MAX_PATHS - paths)
    if sampling == "antithetic" and first % 2:
        raise ValueError(
            f"first_path must be even, or it splits an antithetic pair, but is {first}."
        )
    if sampling == "sobol" and first + paths > MAX_SOBOL_PATHS:
        raise ValueError(
            f"sampling='sobol' has {MAX_SOBOL_PATHS:,} paths, but first_path and paths reach "
            f"{first + paths:,}. Another key gives another set."
        )
    return first_path


def _paths_and_steps(
    shape: tuple[int, ...], paths: int | None, steps: int | None, model: Dynamics
) -> tuple[int, ...]:
    """The numbers of paths and steps in normals of this shape, which must match any given."""
    # A name stands for an axis that may have any size.
    wanted: list[int | str] = ["paths" if paths is None else paths, steps or "steps"]
    if model.factors > 1:
        wanted.append(model.brownian_motions)
    last_axes = shape[-len(wanted) :]
    pairs = zip(last_axes, wanted, strict=False)
    if len(last_axes) < len(wanted) or any(
        size != n for size, n in pairs if not isinstance(n, str)
    ):
        listed = ", ".join(map(str, wanted))
        raise ValueError(
            f"normals must have shape ({listed}) on their last axes, but have {shape}."
        )
    return last_axes[:2]


@Program
def _simulate_on_devices(
    source: _Simulated,
    request: _Request,
    key: Array | None,
    first: Array,
    *,
    plan: SchemePlan,
    paths: int,
    mesh: Mesh | None,
    sampling: Sampling,
) -> tuple[Array, ...]:
    """`_simulate`, with a consecutive share of the paths on each device of the mesh, if any."""
    if mesh is None:
        return _simulate(source, request, key, first, plan, paths, sampling)
    share, batch = paths // mesh.size, batch_shape_of((source, request, key))

    def chunk_for_device(
        device: Array, shared: tuple[_Simulated, _Request, Array | None, Array]
    ) -> tuple[Array, ...]:
        source, request, key, first = shared
        if request.normals is not None:
            path_axis = request.normals.ndim - 2 - request.has_factor_axis
            own = lax.dynamic_slice_in_dim(request.normals, device * share, share, path_axis)
            request = eqx.tree_at(lambda request: request.normals, request, own)
        first = first.astype(jnp.uint32) + device.astype(jnp.uint32) * share
        return _simulate(source, request, key, first, plan, share, sampling)

    layout = PartitionSpec(*[None] * len(batch), mesh.axis_names)
    return on_each_device(chunk_for_device, (source, request, key, first), mesh, layout)


def _simulate(
    source: _Simulated,
    request: _Request,
    key: Array | None,
    first: Array,
    plan: SchemePlan,
    paths: int,
    sampling: Sampling,
) -> tuple[Array, ...]:
    """The short rates, the discount factors and, unless they are the short rates, the states."""

    def of_member(source: _Simulated, request: _Request, key: Array | None) -> tuple[Array, ...]:
        valid = is_valid((source, request))
        model = Dynamics.resolved(source.model if isinstance(source, RealWorld) else source)
        if (start := request.start) is None:
            valuation = ValuationState.today(model)
        else:
            valuation, valid = start.valuation(model), valid & start.suits(model)
        discretisation = plan.discretise(valuation, request.times, *prices_of_risk(source))
        factors, key = model.brownian_motions, None if key is None else stream(key)
        # Draws come in whole blocks, since a processor may round an odd remainder differently.
        drawn = block_size(paths, plan.steps * factors)
        drawn *= side_by_side(-(-paths // drawn), drawn, plan.steps * factors)
        if paths > drawn:
            drawn += _ROW_PADDING
        kept = min(drawn, paths)

        @jax.checkpoint
        def block(row: _Row) -> tuple[Array, ...]:
            numbers = first.astype(jnp.uint32) + row + jnp.arange(drawn, dtype=jnp.uint32)
            if request.normals is None:
                draws = numbered(key, sampling, numbers, discretisation.lengths, factors)
            else:
                normals = lax.dynamic_slice_in_dim(request.normals, row, kept).swapaxes(0, 1)
                draws = Draws.of(normals, key, numbers[:kept])
            x, log_discount = discretisation.with_integral().run(draws)
            fields = [discretisation.short_rate(x), jnp.exp(log_discount)]
            if not model.shows_short_rate:
                fields.append(discretisation.public_state(x))
            # An invalid member is masked with NaN here, while its block is still in the cache.
            return nan_unless(valid, tuple(field.swapaxes(0, 1)[:kept] for field in fields))

        return _fill(block, kept, paths)

    return map_batch(of_member, source, request, key)


def _fill(block: Callable[[_Row], tuple[Array, ...]], size: int, paths: int) -> tuple[Array, ...]:
    """Arrays of `paths` rows, where `block(row)` gives `size` rows of each from that one on.

    The last block overlaps the one before, so that nothing is left to trim.
    """

    def write(arrays: list[Array], start: _Row) -> tuple[list[Array], None]:
        pairs = zip(arrays, block(start), strict=True)
        return [lax.dynamic_update_slice_in_dim(*pair, start, 0) for pair in pairs], None

    starts = np.minimum(np.arange(0, paths, size), paths - size).astype(np.uint32)
    # This first block gives only shapes and dtypes. Each blank is filled with a different number,
    # since XLA would make equal ones by copying, which is slow.
    examples = enumerate(block(starts[0]))
    blanks = [jnp.full_like(rows, n, shape=(paths, *rows.shape[1:])) for n, rows in examples]
    return tuple(lax.scan(write, blanks, starts)[0])
