"""The short path of an eager call at one point, as SciPy's solvers make by the thousand.

The first such call lays out the kernel's arrays on the device, and they stay there as long as the
coefficients live. Later calls only launch one compiled function, which similar kernels share.
"""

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
from jaxquark.domain.points import PointFormat, is_coarse
from jaxquark.formats.evaluation import as_outputs, in_chunks, real_columns_of
from jaxquark.formats.format import Format
from jaxquark.frame.atoms import MAX_POLYNOMIAL_DEGREE

NUMBERS = (float, np.float64, int)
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


def at_one_point(
    plan: Format,
    coefficients: Any,
    points: tuple,
    checked: Callable[[], Array],
    launches: Launches,
    orders: Orders = (),
) -> Array | None:
    """The value at one concrete point, or None if the call is of another kind.

    `checked` gives the coefficients in the caller's precision.
    """
    dtype, domain, is_widened = working_dtype(), plan.domain, plan.is_widened
    is_mapped = dtype != np.float64 and not is_widened
    if len(points) != len(domain) or isinstance(coefficients, jax.core.Tracer):
        return None
    coordinates, are_numbers, dimensions = [], [], 0
    for side, x in zip(domain, points):
        if type(x) is np.ndarray and x.size == 1 and x.dtype == np.float64:
            x, dimensions = x.item(), max(dimensions, x.ndim)
        if is_number := type(x) in NUMBERS:
            x = _mapped(side, float(x), dtype) if is_mapped else float(x)
        elif not _is_loose_scalar(x, dtype) or dtype != np.float64 and is_coarse(side):
            return None
        coordinates.append(x)
        are_numbers.append(is_number)
    key = orders, dtype, dimensions, *are_numbers
    if (launch := launches.get(key)) is None:
        if not (isinstance(coefficients, jax.Array) and suits_host(coefficients)):
            return None
        with jax.core.eval_context(), jax.transfer_guard("allow"):
            rounded = checked()
        with jax.core.eval_context(), jax.transfer_guard("allow"), _mode(is_widened):
            launch = _prepared(plan, rounded, orders, dimensions, are_numbers)
        launches[key] = launch
    with jax.transfer_guard_host_to_device("allow"), _mode(is_widened):
        return launch(*coordinates)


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
    plan: Format,
    coefficients: Array,
    orders: Orders,
    dimensions: int,
    are_numbers: list[bool],
) -> Callable[..., Array]:
    dtype, given = working_dtype(), np.finfo(coefficients.dtype)
    values = np.asarray(coefficients, np.result_type(coefficients.dtype, dtype))
    orders = tuple(min(n, MAX_POLYNOMIAL_DEGREE + 1) for n in orders or (0,) * len(plan.domain))
    unit_maps = [
        PointFormat(
            side, dtype, float((np.finfo(float) if n else given).eps), n and dtype != np.float64
        ).unit_map
        for side, n in zip(plan.domain, are_numbers)
    ]
    kernel = plan.kernel(real_columns_of(values), 1, (orders,))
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
    return partial(_compiled(layout, dimensions), *buffers)


@lru_cache(CACHED_LAYOUTS)
def _compiled(layout: Layout, dimensions: int) -> Callable[..., Array]:
    structure, places, outside, orders, link, channels, dtype = layout
    wanted = tuple(lower_orders(orders)) if link else (orders,)

    @jax.jit
    def launch(*operands: Array) -> Array:
        leaves = (operands[n][at : at + np.prod(s, dtype=int)].reshape(s) for n, at, s in places)
        kernel, unit_maps = jax.tree.unflatten(structure, leaves)
        points = tuple(jnp.asarray(x, working_dtype())[None] for x in operands[-len(orders) :])
        with jax.numpy_dtype_promotion("standard"):
            sums = in_chunks(kernel, unit_maps, points, outside, wanted, False, True)
        found = {own: as_outputs(v, (1,) * dimensions, channels) for own, v in zip(wanted, sums)}
        return linked(link, found.__getitem__, channels.shape, orders).astype(
            np.result_type(dtype, *[1j] * channels.is_complex)
        )

    return launch
