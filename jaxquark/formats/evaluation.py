"""Values and derivatives at scattered points, in bounded memory and under any transformation.

A `Plan` turns coefficients into a `Kernel`, which evaluates one chunk of points of the unit box.
This module adds the rest: shapes, the policy outside the box, the loop over chunks, and rules for
differentiation and for `vmap` that keep both as fast and as lean as one call on many points.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, Inexact

from jaxquark._util.arrays import capacity, pad
from jaxquark.axis.map import Domain
from jaxquark.formats.points import Coordinates, Ruler, locate, read_points

Orders = tuple[int, ...]  # one partial derivative: how often along each axis
Points = tuple[Float[Array, " m"], ...]
Chunk = Callable[[Points], list[Array]]

CHUNK_FLOATS = 2**15  # the temporaries of a chunk then stay in a CPU's second-level cache
MAX_CHUNK_FLOATS = 2**22  # 32 MB, of which the compiled code holds several copies
MIN_CHUNK = 64  # fewer rows starve a matrix product
ACCELERATOR_FACTOR = 128  # a GPU needs far longer chunks to hide the launch of its kernels
PADDED_POINTS = 2**13  # up to here, padding costs less than a compilation for each new count


class Kernel(Protocol):
    """A pytree of arrays that evaluates a function with real outputs on the unit box."""

    @property
    def footprint(self) -> int:
        """About how many floats of temporaries a point needs."""

    def __call__(self, t: Points, wanted: tuple[Orders, ...], adjoint: bool) -> list[Array]:
        """The wanted derivatives, each (m, outputs). `adjoint` favours reverse mode."""


class Plan(Protocol):
    """The static and hashable part of a function that is linear in its coefficients."""

    @property
    def domain(self) -> Domain: ...

    @property
    def outside(self) -> str: ...

    def kernel(
        self, coefficients: Float[Array, "n outputs"], count: int, wanted: tuple[Orders, ...]
    ) -> Kernel:
        """The best kernel for these derivatives at `count` points."""


def evaluate(
    plan: Plan,
    coefficients: Inexact[Array | np.ndarray, "n *outputs"],
    points: tuple,
    orders: Orders | None = None,
) -> Array:
    """The function, or one derivative, at a user's points. Outputs trail."""
    arrays, rulers = read_points(plan.domain, points)
    try:
        shape = np.broadcast_shapes(*(x.shape for x in arrays))
    except ValueError:
        raise ValueError(
            f"Points of shapes {[x.shape for x in arrays]} do not broadcast. For all pairs of "
            f"two axes use on_grid(xs, ys), or pass xs[:, None] and ys."
        ) from None
    request = _Request(plan, rulers, (orders or (0,) * len(arrays),))
    (values,) = _primitive.bind(
        _real_columns(coefficients), *_flatten(arrays, shape), request=request
    )
    return _restore(values, shape, coefficients.shape[1:], jnp.iscomplexobj(coefficients))


def _flatten(arrays: list[Coordinates], shape: tuple[int, ...]) -> tuple:
    if not all(isinstance(x, np.ndarray) for x in arrays):
        return tuple(jnp.broadcast_to(x, shape).ravel() for x in arrays)
    flat, count = [np.broadcast_to(x, shape).ravel() for x in arrays], math.prod(shape)
    return tuple(pad(x, capacity(count, MIN_CHUNK)) if count < PADDED_POINTS else x for x in flat)


@jax.jit
def _real_columns(coefficients: Inexact[Array, "n *outputs"]) -> Float[Array, "n columns"]:
    if jnp.iscomplexobj(coefficients):
        coefficients = jnp.stack([coefficients.real, coefficients.imag], axis=-1)
    shape = len(coefficients), math.prod(coefficients.shape[1:])
    return coefficients.reshape(shape)


@partial(jax.jit, static_argnums=(1, 2, 3))
def _restore(values: Array, shape: tuple, outputs: tuple, is_complex: bool) -> Array:
    values = values[: math.prod(shape)]
    if is_complex:
        values = jax.lax.complex(values[:, ::2], values[:, 1::2])
    return values.reshape(shape + outputs)


@dataclass(frozen=True)
class _Request:
    plan: Plan
    rulers: tuple[Ruler, ...]
    wanted: tuple[Orders, ...]


def _compute(
    coefficients: Array, *points: Array, request: _Request, adjoint: bool = False
) -> list[Array]:
    kernel = request.plan.kernel(coefficients, len(points[0]), request.wanted)
    rulers = np.array(request.rulers)
    return _in_chunks(kernel, rulers, points, request.plan.outside, request.wanted, adjoint)


def _chunk_size(kernel: Kernel, adjoint: bool) -> int:
    floats = CHUNK_FLOATS * (1 if jax.default_backend() == "cpu" else ACCELERATOR_FACTOR)
    if adjoint:  # each chunk then adds to all of the kernel's table, and must be worth that
        floats = max(floats, *(array.size for array in jax.tree.leaves(kernel)))
    return max(MIN_CHUNK, capacity(min(floats, MAX_CHUNK_FLOATS) // max(kernel.footprint, 1)))


@partial(jax.jit, static_argnames=("outside", "wanted", "adjoint"))
def _in_chunks(
    kernel: Kernel,
    rulers: Array,
    points: Points,
    outside: str,
    wanted: tuple[Orders, ...],
    adjoint: bool,
) -> list[Array]:
    # Without the barrier XLA would add the two parts of a constant lower end, and lose the rest.
    axes = [Ruler(*row) for row in jax.lax.optimization_barrier(rulers)]

    def chunk(points: Points) -> list[Array]:
        t, defined, inside = zip(*(locate(*pair, outside) for pair in zip(points, axes)))
        results = []
        for values, orders in zip(kernel(t, wanted, adjoint), wanted):
            for order, ruler, moves in zip(orders, axes, inside):
                for _ in range(order):
                    values = jnp.where(moves[:, None], values * ruler.slope, 0)
            results.append(jnp.where(reduce(jnp.logical_and, defined)[:, None], values, jnp.nan))
        return results

    size = _chunk_size(kernel, adjoint)
    if len(points[0]) <= size:
        return chunk(points)
    return (_map_padded if adjoint else _map_in_place)(chunk, points, size)


def _map_in_place(chunk: Chunk, points: Points, size: int) -> list[Array]:
    """The last chunk overlaps its neighbour, so neither points nor results are copied."""
    count = len(points[0])

    def chunk_at(start: Array | int) -> list[Array]:
        return chunk(tuple(jax.lax.dynamic_slice_in_dim(x, start, size) for x in points))

    def step(n: Array, results: list[Array]) -> list[Array]:
        write = partial(jax.lax.dynamic_update_slice_in_dim, start_index=n * size, axis=0)
        return list(map(write, results, chunk_at(n * size)))

    blank = [jnp.zeros_like(part, shape=(count, part.shape[1])) for part in chunk_at(0)]
    return jax.lax.fori_loop(0, -(-count // size), step, blank)


def _map_padded(chunk: Chunk, points: Points, size: int) -> list[Array]:
    """For reverse mode, where a loop that writes in place would copy all results at each step."""
    count = len(points[0])
    rows = tuple(jnp.pad(x, (0, -count % size)).reshape(-1, size) for x in points)
    results = jax.lax.map(jax.checkpoint(chunk, prevent_cse=False), rows)
    return [values.reshape(rows[0].size, values.shape[-1])[:count] for values in results]


# Evaluation is a primitive because only a primitive keeps all three rules below: a scan may drop
# a custom_jvp, and a custom_vmap has no reverse mode. Its operands are coefficients, then points.
_primitive = Primitive("jaxquark_evaluate")
_primitive.multiple_results = True


def _shapes(*operands: Any, request: _Request) -> list:
    return jax.make_jaxpr(partial(_compute, request=request))(*operands).out_avals


def _jvp(primals: tuple, tangents: tuple, *, request: _Request) -> tuple[list, list]:
    """Slopes come from the same pass as values, so reverse mode stores nothing but them."""
    change, *steps = tangents
    moving = [axis for axis, step in enumerate(steps) if not isinstance(step, ad.Zero)]
    higher = [_raised(orders, axis) for orders in request.wanted for axis in moving]
    wanted = tuple(sorted({*request.wanted, *higher}))
    found = dict(zip(wanted, _primitive.bind(*primals, request=replace(request, wanted=wanted))))
    parts = [
        [found[_raised(orders, axis)] * steps[axis][:, None] for orders in request.wanted]
        for axis in moving
    ]
    if not isinstance(change, ad.Zero):
        parts.append(_primitive.bind(change, *primals[1:], request=request))
    return [found[orders] for orders in request.wanted], [reduce(jnp.add, p) for p in zip(*parts)]


def _raised(orders: Orders, axis: int) -> Orders:
    return tuple(order + (n == axis) for n, order in enumerate(orders))


def _transpose(cotangents: list, coefficients: Any, *points: Array, request: _Request) -> list:
    def linear(coefficients: Array) -> list[Array]:
        return _compute(coefficients, *points, request=request, adjoint=True)

    transposed = jax.linear_transpose(linear, coefficients.aval)
    return [*transposed(list(map(ad.instantiate_zeros, cotangents))), *[None] * len(points)]


def _batch(operands: tuple, axes: tuple, *, request: _Request) -> tuple[list, list]:
    """Mapping over points makes more points, and mapping over coefficients more outputs."""
    size = next(x.shape[axis] for x, axis in zip(operands, axes) if axis is not None)
    coefficients, *points = (
        x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(operands, axes)
    )
    count, (terms, outputs) = points[0].shape[-1], coefficients.shape[-2:]
    if axes[0] is None:
        flat = [jnp.broadcast_to(x, (size, count)).ravel() for x in points]
        results = _primitive.bind(coefficients, *flat, request=request)
        return [values.reshape(size, count, outputs) for values in results], [0] * len(results)
    if all(axis is None for axis in axes[1:]):
        columns = coefficients.swapaxes(0, 1).reshape(terms, size * outputs)
        results = _primitive.bind(columns, *points, request=request)
        return [values.reshape(count, size, outputs) for values in results], [1] * len(results)
    # Each member has its own points. This leaves the primitive, so it must suit reverse mode.
    results = jax.vmap(partial(_compute, request=request, adjoint=True), tuple(axes))(*operands)
    return results, [0] * len(results)


_primitive.def_impl(_compute)
_primitive.def_abstract_eval(_shapes)
mlir.register_lowering(_primitive, mlir.lower_fun(_compute, multiple_results=True))
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch
