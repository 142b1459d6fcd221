"""The short path of an eager call at a few points, as SciPy's solvers make by the thousand.

The first such call lays out the kernel's arrays on the device, and they stay there as long as the
coefficients live. Later calls only launch one compiled function, which similar kernels share.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxquark._util.arrays import Channels
from jaxquark._util.placement import suits_host
from jaxquark._util.precision import working_dtype
from jaxquark.domain.axes import AxisMap
from jaxquark.domain.chain_rule import Orders
from jaxquark.domain.link import Link, linked, lower_orders
from jaxquark.domain.points import PointFormat, is_coarse, read_points
from jaxquark.formats.evaluation import as_outputs, in_chunks, real_columns_of
from jaxquark.formats.format import Format
from jaxquark.frame.atoms import MAX_POLYNOMIAL_DEGREE

NUMBERS = (float, np.float64, int)
DOUBLE = np.dtype(np.float64)
BLOCK, FEW = 64, 512  # points in a launch, and in a call that is too long for this path
SMALL = 1024  # entries. Smaller arrays travel together, as each argument adds to a launch
CACHED_LAYOUTS = 256

Launches = dict[tuple, Callable[..., Array]]  # those that one result has prepared


class Layout(NamedTuple):
    """All that a compiled launch depends on."""

    structure: Any  # of the kernel and the maps to the unit box
    places: tuple[tuple[int, int, tuple[int, ...]], ...]  # each leaf's buffer, start and shape
    outside: str
    orders: Orders
    link: Link | None
    channels: Channels
    dtype: np.dtype  # of the values


def at_few_points(
    plan: Format,
    coefficients: Any,
    points: tuple,
    checked: Callable[[], Array],
    launches: Launches,
    orders: Orders = (),
) -> Array | None:
    """The values at a few concrete points, or None if the call is of another kind.

    `checked` gives the coefficients in the caller's precision.
    """
    if len(points) != len(plan.domain) or isinstance(coefficients, jax.core.Tracer):
        return None
    dtype, is_widened = working_dtype(), plan.is_widened
    is_mapped = dtype != DOUBLE and not is_widened  # to the unit box, while still in float64
    call = _one_point(plan, points, dtype, is_mapped) or _block(plan, points, is_mapped)
    if call is None:
        return None
    key = orders, dtype, call.padded, call.dtypes
    if (launch := launches.get(key)) is None:
        if not (isinstance(coefficients, jax.Array) and suits_host(coefficients)):
            return None
        with jax.core.eval_context(), jax.transfer_guard("allow"):
            rounded = checked()
        with jax.core.eval_context(), jax.transfer_guard("allow"), _mode(is_widened):
            launch = launches[key] = _prepared(plan, rounded, orders, call)
    with jax.transfer_guard_host_to_device("allow"), _mode(is_widened):
        if call.shape is None:
            return launch(*call.coordinates)
        with jax.core.eval_context():
            blocks = list(map(launch, call.coordinates))
    with jax.core.eval_context(), jax.transfer_guard("allow"):
        values = np.concatenate(blocks)[: math.prod(call.shape)]
        device = blocks[0].device if blocks[0].committed else None
        return jax.device_put(values.reshape(call.shape + values.shape[1:]), device)


class _Call(NamedTuple):
    coordinates: list  # one for each axis, or with a `shape` the arrays of all blocks
    padded: tuple[int, ...]  # the shape of the points in the launch
    dtypes: tuple[np.dtype, ...]  # of the user's points along each axis
    shape: tuple[int, ...] | None  # of the user's points, if they are padded


def _one_point(plan: Format, points: tuple, dtype: np.dtype, is_mapped: bool) -> _Call | None:
    coordinates, dtypes, dimensions = [], [], 0
    for side, x in zip(plan.domain, points):
        if type(x) is np.ndarray and x.size == 1 and x.dtype == np.float64:
            x, dimensions = x.item(), max(dimensions, x.ndim)
        if is_number := type(x) in NUMBERS:
            x = _mapped(side, float(x), dtype) if is_mapped else float(x)
        elif not _is_loose_scalar(x, dtype) or dtype != np.float64 and is_coarse(side):
            return None
        coordinates.append(x)
        dtypes.append(DOUBLE if is_number else dtype)
    return _Call(coordinates, (1,) * dimensions, tuple(dtypes), None)


def _block(plan: Format, points: tuple, is_mapped: bool) -> _Call | None:
    """For NumPy's arrays of float64, and numbers."""
    if not all(
        type(x) in NUMBERS or type(x) is np.ndarray and x.dtype == np.float64 for x in points
    ):
        return None
    try:
        together = np.broadcast(*points)
    except ValueError:  # the long path says why
        return None
    if not 0 < together.size < FEW:
        return None
    rows = np.zeros((len(points), BLOCK * -(-together.size // BLOCK)))
    for row, x in zip(rows, points):
        row[: together.size].reshape(together.shape)[...] = x
        row[together.size :] = row[0]
    if is_mapped:
        rows = np.stack(read_points(plan.domain, tuple(rows))[0])
    blocks = list(rows.reshape(len(rows), -1, BLOCK).swapaxes(0, 1))
    return _Call(blocks, (BLOCK,), (DOUBLE,) * len(points), together.shape)


@contextmanager
def _mode(is_widened: bool) -> Iterator[None]:
    if not is_widened:
        yield
        return
    with jax.core.eval_context(), jax.enable_x64(True):
        yield


def _mapped(side: AxisMap, x: float, dtype: np.dtype) -> float:
    """The point of the unit interval, which float32 holds better than x."""
    if side.is_plain:
        t = (x - side.low) / side.width
    else:
        with np.errstate(all="ignore"):
            t = float(side.to_unit(side.wrapped(np.float64(x)), dtype))
    return t * np.inf if abs(t) > 1e38 else t


def _is_loose_scalar(x: Any, dtype: np.dtype) -> bool:
    is_concrete = isinstance(x, jax.Array) and not isinstance(x, jax.core.Tracer)
    return is_concrete and not x.ndim and x.dtype == dtype and not x.committed


def _prepared(
    plan: Format, coefficients: Array, orders: Orders, call: _Call
) -> Callable[..., Array]:
    dtype = working_dtype()
    values = np.asarray(coefficients, np.result_type(coefficients.dtype, dtype))
    orders = tuple(min(n, MAX_POLYNOMIAL_DEGREE + 1) for n in orders or (0,) * len(plan.domain))
    unit_maps = [
        PointFormat(side, dtype, float(np.finfo(own).eps), own.itemsize > dtype.itemsize).unit_map
        for side, own in zip(plan.domain, call.dtypes)
    ]
    kernel = plan.kernel(real_columns_of(values), math.prod(call.padded), (orders,))
    leaves, structure = jax.tree.flatten((kernel, unit_maps))
    groups: dict[Any, list[np.ndarray]] = {}
    places = []
    for n, leaf in enumerate(map(np.asarray, leaves)):
        group = groups.setdefault(name := leaf.dtype.name if leaf.size < SMALL else n, [])
        places.append((list(groups).index(name), sum(map(len, group)), leaf.shape))
        group.append(leaf.ravel())
    device = coefficients.device if coefficients.committed else None
    buffers = jax.device_put(list(map(np.concatenate, groups.values())), device)
    channels = plan.channels or Channels(values.shape[1:], np.iscomplexobj(values), 1.0)
    layout = Layout(
        structure, tuple(places), plan.outside, orders, plan.link, channels, coefficients.dtype
    )
    return partial(
        _compiled(layout, call.padded, len(orders) if call.shape is None else 1), *buffers
    )


@lru_cache(CACHED_LAYOUTS)
def _compiled(layout: Layout, shape: tuple[int, ...], arguments: int) -> Callable[..., Array]:
    structure, places, outside, orders, link, channels, dtype = layout
    wanted = tuple(lower_orders(orders)) if link else (orders,)

    @jax.jit
    def launch(*operands: Array) -> Array:
        leaves = (operands[n][at : at + np.prod(s, dtype=int)].reshape(s) for n, at, s in places)
        kernel, unit_maps = jax.tree.unflatten(structure, leaves)
        given = (jnp.asarray(x, working_dtype()) for x in operands[-arguments:])
        points = tuple(row for x in given for row in x.reshape(-1, math.prod(shape)))
        with jax.numpy_dtype_promotion("standard"):
            sums = in_chunks(kernel, unit_maps, points, outside, wanted, False, True)
        found = {own: as_outputs(v, shape, channels) for own, v in zip(wanted, sums)}
        return linked(link, found.__getitem__, channels.shape, orders).astype(
            np.result_type(dtype, *[1j] * channels.is_complex)
        )

    return launch
