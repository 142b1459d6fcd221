"""Values and derivatives at scattered points, in bounded memory and under any transformation.

A `Plan` turns coefficients into a `Kernel`, which evaluates one chunk of points of the unit box.
This module adds the rest: shapes, the policy outside the box, the loop over chunks, and rules for
differentiation and for `vmap` that keep both as fast and as lean as one call on many points.

Points on the host reach the kernel in blocks of a few lengths, so eager calls share compilations.
Those on an accelerator stay there.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import TYPE_CHECKING, Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, Inexact

from jaxquark._util.arrays import Channels, capacity, pad_edge
from jaxquark._util.placement import are_on_accelerator, fetched, namespace, placed
from jaxquark.domain import chain_rule
from jaxquark.domain.axes import Domain
from jaxquark.domain.chain_rule import Orders
from jaxquark.domain.points import PointFormat, UnitMap, locate, read_points
from jaxquark.frame.atoms import MAX_POLYNOMIAL_DEGREE

Points = tuple[Float[Array, " m"], ...]
Chunk = Callable[[Points], list[Array]]

CHUNK_FLOATS = 2**15  # the temporaries of a chunk then stay in a CPU's second-level cache
MAX_CHUNK_FLOATS = 2**22  # 32 MB, of which the compiled code holds several copies
MIN_CHUNK = 64  # fewer rows starve a matrix product
ACCELERATOR_FACTOR = 128  # a GPU needs far longer chunks to hide the launch of its kernels
PADDED_POINTS = 2**13  # up to here, padding costs less than a compilation for each new count
BLOCKS = (2**18, 2**14, 2**10, 2**6)  # points in an eager launch; each length is compiled once
ALIGNMENT = 64  # bytes; XLA's CPU backend copies an array that starts elsewhere


class Kernel(Protocol):
    """A pytree of arrays that evaluates a function with real outputs on the unit box."""

    @property
    def footprint(self) -> int:
        """About how many floats of temporaries a point needs."""

    def __call__(self, t: Points, wanted: tuple[Orders, ...], adjoint: bool) -> list[Array]:
        """The wanted derivatives, each (m, outputs). `adjoint` favours reverse mode."""


class Plan(Protocol):
    """The part of a `Format` that evaluation needs."""

    if TYPE_CHECKING:  # each may be a field or a property

        @property
        def domain(self) -> Domain: ...

        @property
        def outside(self) -> str: ...

        @property
        def kernel(self) -> Callable[..., Kernel]:
            """From (coefficients, count, wanted, *layout) to the best kernel at `count` points."""


@placed
def evaluate(
    plan: Plan,
    coefficients: Inexact[Array | np.ndarray, "n *outputs"],
    points: tuple,
    orders: Orders | None = None,
    layout: tuple = (),
    starts: np.ndarray | None = None,
    channels: Channels | None = None,
) -> Array:
    """The function, or one derivative, at a user's points. Outputs trail.

    Args:
        layout: Arrays that the kernel needs and that may be traced, but have no derivative.
        starts: Where the function of each point starts, in a layout that holds several. It
            broadcasts against the points, and the kernel gets it after their coordinates.
        channels: The outputs of a function that is not linear in its coefficients, which are then
            one real vector. Otherwise they are those of the coefficients.
    """
    if not (stays := are_on_accelerator(points)):
        coefficients, *given = fetched(coefficients, *points)
        points = tuple(given)
    arrays, point_formats = read_points(plan.domain, points, 1 if layout else len(coefficients))
    try:
        shape = jnp.broadcast_shapes(*(x.shape for x in arrays))
    except ValueError:
        raise ValueError(
            f"Points of shapes {[x.shape for x in arrays]} do not broadcast. For all pairs of "
            f"two axes use on_grid(xs, ys), or pass xs[:, None] and ys."
        ) from None
    orders = tuple(min(n, MAX_POLYNOMIAL_DEGREE + 1) for n in orders or (0,) * len(arrays))
    request = _Request(plan, point_formats, (orders,), len(layout), channels)
    if starts is not None:
        arrays, shape = [*arrays, starts], jnp.broadcast_shapes(starts.shape, shape)
    for x in arrays:
        if isinstance(x, jax.Array) and any((sharding := jax.typeof(x).sharding).spec):
            sharding = sharding.update(spec=jax.P(*[None] * (len(shape) - x.ndim), *sharding.spec))
            return _on_auto_axes(request, shape, sharding, coefficients, layout, arrays)
    return (_in_one_launch if stays else _at_points)(request, shape, coefficients, layout, arrays)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _on_auto_axes(request: "_Request", shape: tuple, sharding: Any, *operands: Any) -> Array:
    """Gathers fail on a mesh's explicit axes, so leave the sharding inside to the compiler."""
    run = partial(_at_points, request, shape)
    return jax.sharding.auto_axes(run, out_sharding=sharding)(*operands)


def _at_points(
    request: "_Request", shape: tuple, coefficients: Any, layout: tuple, arrays: list
) -> Array:
    """Broadcast and flatten the points, apply the primitive, and restore the shape."""
    xp = np if all(isinstance(x, np.ndarray) for x in arrays) else jnp
    count = math.prod(shape)
    is_eager = namespace(coefficients, *layout, *arrays) is np
    if not is_eager:  # JAX may read a NumPy array after the caller has changed it
        arrays = [x.copy() if isinstance(x, np.ndarray) else x for x in arrays]
    flat = [xp.broadcast_to(x, shape).ravel() for x in arrays]
    if not is_eager and xp is np and 0 < count < PADDED_POINTS:
        flat = [pad_edge(np.asarray(x), capacity(count, MIN_CHUNK)) for x in flat]
    (values,) = fetched(
        *_primitive.bind(real_columns_of(coefficients), *layout, *flat, request=request)
    )
    values = values if values.shape[0] == count else values[:count]
    own = Channels(coefficients.shape[1:], jnp.iscomplexobj(coefficients), 1.0)
    return as_outputs(values, shape, request.channels or own)


_in_one_launch = jax.jit(_at_points, static_argnums=(0, 1))


def as_outputs(columns: Float[Any, "m channels"], shape: tuple, channels: Channels) -> Any:
    """Real columns as the outputs at points of some shape."""
    values = _complex_columns(columns) if channels.is_complex else columns
    return values.reshape(shape + channels.shape)


def real_columns_of(coefficients: Inexact[Any, "n *outputs"]) -> Float[Any, "n columns"]:
    if jnp.iscomplexobj(coefficients):
        parts = [coefficients.real, coefficients.imag]
        coefficients = namespace(coefficients).stack(parts, axis=-1)
    return coefficients.reshape(len(coefficients), math.prod(coefficients.shape[1:]))


def _complex_columns(values: Float[Any, "m 2*columns"]) -> Inexact[Any, "m columns"]:
    if isinstance(values, np.ndarray):
        return np.ascontiguousarray(values).view(np.result_type(values, 1j))
    return jax.lax.complex(values[:, ::2], values[:, 1::2])


@dataclass(frozen=True)
class _Request:
    plan: Plan
    point_formats: tuple[PointFormat, ...]
    wanted: tuple[Orders, ...]
    layouts: int  # operands between the coefficients and the points
    channels: Channels | None  # if the function is not linear in its coefficients

    @property
    def unit_maps(self) -> list[UnitMap]:
        return [point_format.unit_map for point_format in self.point_formats]

    def parted(self, operands: tuple) -> tuple[tuple, tuple]:
        """The layout and the points, from all operands but the coefficients."""
        return operands[: self.layouts], operands[self.layouts :]


def _compute(
    coefficients: Array, *others: Array, request: _Request, adjoint: bool = False, fill: bool = True
) -> list[Array]:
    layout, points = request.parted(others)
    kernel = request.plan.kernel(coefficients, points[0].shape[0], request.wanted, *layout)
    outside = request.plan.outside
    return in_chunks(kernel, request.unit_maps, points, outside, request.wanted, adjoint, fill)


@placed
def _compute_eagerly(coefficients: Array, *others: Array, request: _Request) -> list:
    """`_compute`, on blocks of one of a few lengths, which is at most twice that of the points."""
    layout, points = request.parted(others)
    if namespace(*points) is jnp or not (count := len(points[0])):
        return _compute(coefficients, *others, request=request)
    kernel = request.plan.kernel(coefficients, count, request.wanted, *layout)
    size = next((size for size in BLOCKS if size <= 2 * count), BLOCKS[-1])
    arrays, starts = fetched(*points), range(0, count, size)
    shared = kernel, request.unit_maps
    shared = jax.device_put(shared) if len(starts) > 1 else shared

    def block(start: int) -> list[Array]:
        used, part = min(size, count - start), tuple(x[start : start + size] for x in arrays)
        part = part if used == size else tuple(pad_edge(x, size) for x in part)
        return in_chunks(*shared, part, request.plan.outside, request.wanted, False, True, used)

    blocks = zip(*map(block, starts))
    return [_joined([np.asarray(part) for part in parts])[:count] for parts in blocks]


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    """The rows of all parts, in memory that JAX can take over without a copy."""
    if len(parts) == 1:
        return parts[0]
    size = sum(part.nbytes for part in parts)
    memory = np.empty(size + ALIGNMENT, np.uint8)
    aligned = memory[-memory.ctypes.data % ALIGNMENT :][:size].view(parts[0].dtype)
    return np.concatenate(parts, out=aligned.reshape(sum(map(len, parts)), parts[0].shape[1]))


def _chunk_size(kernel: Kernel, adjoint: bool, floats: int) -> int:
    if adjoint:  # each chunk then adds to all of the kernel's table, and must be worth that
        floats = max(floats, *(array.size for array in jax.tree.leaves(kernel)))
    return max(MIN_CHUNK, capacity(min(floats, MAX_CHUNK_FLOATS) // max(kernel.footprint, 1)))


@partial(jax.jit, static_argnums=(3, 4, 5, 6))
def in_chunks(
    kernel: Kernel,
    unit_maps: list[UnitMap],
    points: Points,
    outside: str,
    wanted: tuple[Orders, ...],
    adjoint: bool,
    fill: bool,
    used: int | None = None,
) -> list[Array]:
    """Loop over the chunks that hold the first `used` points, by default all of them.

    Where there is no value the result is NaN if `fill`, and else zero.
    """
    # Without the barrier XLA would add the two parts of a constant lower end, and lose the rest.
    axes = jax.lax.optimization_barrier(unit_maps)

    @jax.jit  # one trace serves all calls of one length
    def chunk(points: Points) -> list[Array]:
        t, defined, inside = zip(*(locate(*pair, outside) for pair in zip(points, axes)))
        needed, has_value = (
            chain_rule.needed(wanted, axes),
            reduce(jnp.logical_and, defined)[:, None],
        )
        if is_defined := getattr(kernel, "is_defined", None):  # on less than the box
            has_value = (has_value[:, 0] & is_defined(t))[:, None]
        found = dict(zip(needed, kernel(t + points[len(t) :], needed, adjoint)))
        results = (chain_rule.derivative(found, orders, axes, t, inside) for orders in wanted)
        return [jnp.where(has_value, values, jnp.nan if fill else 0) for values in results]

    def loop(size: int, points: Points) -> list[Array]:
        size = jax.core.min_dim(size, points[0].shape[0])  # the count may be symbolic
        if size == points[0].shape[0]:
            return chunk(points)
        if adjoint:
            return _map_padded(chunk, points, size)
        return _map_in_place(chunk, points, size, used)

    short, long = (_chunk_size(kernel, adjoint, CHUNK_FLOATS * n) for n in (1, ACCELERATOR_FACTOR))
    if jax.core.min_dim(short, points[0].shape[0]) == points[0].shape[0]:
        return chunk(points)
    return jax.lax.platform_dependent(points, cpu=partial(loop, short), default=partial(loop, long))


def _map_in_place(chunk: Chunk, points: Points, size: int, used: int | None) -> list[Array]:
    """The last chunk overlaps its neighbour, so neither points nor results are copied."""
    count = points[0].shape[0]

    def chunk_at(start: Array | int) -> list[Array]:
        return chunk(tuple(jax.lax.dynamic_slice_in_dim(x, start, size) for x in points))

    def step(n: Array, results: list[Array]) -> list[Array]:
        write = partial(jax.lax.dynamic_update_slice_in_dim, start_index=n * size, axis=0)
        return list(map(write, results, chunk_at(n * size)))

    blank = [jnp.zeros_like(part, shape=(count, part.shape[1])) for part in chunk_at(0)]
    return jax.lax.fori_loop(0, -(-(count if used is None else used) // size), step, blank)


def _map_padded(chunk: Chunk, points: Points, size: int) -> list[Array]:
    """For reverse mode, where a loop that writes in place would copy all results at each step."""
    count = points[0].shape[0]
    chunks = -(-count // size)

    def resized(array: Array, length: int) -> Array:
        """Unlike a slice, this needs no proof of which of two symbolic lengths is the larger."""
        change = [(0, length - array.shape[0], 0)] + [(0, 0, 0)] * (array.ndim - 1)
        return jax.lax.pad(array, jnp.zeros((), array.dtype), change)

    rows = tuple(resized(x, chunks * size).reshape(chunks, size) for x in points)
    results = jax.lax.map(jax.checkpoint(chunk, prevent_cse=False), rows)
    return [resized(values.reshape(chunks * size, values.shape[-1]), count) for values in results]


# Evaluation is a primitive because only a primitive keeps all three rules below: a scan may drop
# a custom_jvp, and a custom_vmap has no reverse mode. Operands: coefficients, layout, points.
_primitive = Primitive("jaxquark_evaluate")
_primitive.multiple_results = True


def _shapes(*operands: Any, request: _Request) -> list:
    return jax.make_jaxpr(partial(_compute, request=request))(*operands).out_avals


def _jvp(primals: tuple, tangents: tuple, *, request: _Request) -> tuple[list, list]:
    """Slopes come from the same pass as values, so reverse mode stores nothing but them."""
    change, steps = tangents[0], request.parted(tangents[1:])[1][: len(request.point_formats)]
    moving = [axis for axis, step in enumerate(steps) if not isinstance(step, ad.Zero)]
    higher = [_raised(orders, axis) for orders in request.wanted for axis in moving]
    wanted = tuple(sorted({*request.wanted, *higher}))
    found = dict(zip(wanted, _primitive.bind(*primals, request=replace(request, wanted=wanted))))
    parts = [
        [found[_raised(orders, axis)] * steps[axis][:, None] for orders in request.wanted]
        for axis in moving
    ]
    if not isinstance(change, ad.Zero):
        parts.append(_change_of_values(change, *primals, request=request))
    return [found[orders] for orders in request.wanted], [reduce(jnp.add, p) for p in zip(*parts)]


def _change_of_values(
    change: Array, coefficients: Array, *others: Array, request: _Request
) -> list:
    """A function that is not linear leaves the primitive here, so it must suit reverse mode."""
    if request.channels is None:
        return _primitive.bind(change, *others, request=request)

    def values(coefficients: Array) -> list[Array]:
        return _compute(coefficients, *others, request=request, adjoint=True, fill=False)

    return jax.jvp(values, (coefficients,), (change,))[1]


def _raised(orders: Orders, axis: int) -> Orders:
    return tuple(order + (n == axis) for n, order in enumerate(orders))


@placed
def _transpose(cotangents: list, coefficients: Any, *others: Array, request: _Request) -> list:
    """The NaN outside is a constant, which has no part in the linear map."""

    def linear(coefficients: Array) -> list[Array]:
        return _compute(coefficients, *others, request=request, adjoint=True, fill=False)

    transposed = jax.linear_transpose(linear, coefficients.aval)
    return [*transposed(list(map(ad.instantiate_zeros, cotangents))), *[None] * len(others)]


def _batch(operands: tuple, axes: tuple, *, request: _Request) -> tuple[list, list]:
    """Mapping over points makes more points, and mapping over coefficients more outputs."""
    size = next(x.shape[axis] for x, axis in zip(operands, axes) if axis is not None)
    coefficients, *others = (
        x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(operands, axes)
    )
    layout, points = request.parted(tuple(others))
    count, (terms, outputs) = points[0].shape[-1], coefficients.shape[-2:]
    if all(axis is None for axis in axes[: 1 + len(layout)]):
        flat = [jnp.broadcast_to(x, (size, count)).ravel() for x in points]
        results = _primitive.bind(coefficients, *layout, *flat, request=request)
        return [v.reshape(size, count, v.shape[1]) for v in results], [0] * len(results)
    if request.channels is None and all(axis is None for axis in axes[1:]):
        columns = coefficients.swapaxes(0, 1).reshape(terms, size * outputs)
        results = _primitive.bind(columns, *others, request=request)
        return [values.reshape(count, size, outputs) for values in results], [1] * len(results)
    # Each member has its own points, layout or train. This leaves the primitive, so it must
    # suit reverse mode.
    results = jax.vmap(partial(_compute, request=request, adjoint=True), tuple(axes))(*operands)
    return results, [0] * len(results)


_primitive.def_impl(_compute_eagerly)
_primitive.def_abstract_eval(_shapes)
mlir.register_lowering(_primitive, mlir.lower_fun(_compute, multiple_results=True))
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch
