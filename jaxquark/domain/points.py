"""Query points: checks, the map to the unit box, and what happens outside it."""

import math
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxquark._util.arrays import count_below, is_traced
from jaxquark._util.placement import fetched
from jaxquark._util.precision import ENABLE_X64, working_dtype
from jaxquark._util.transforms import tangent_of
from jaxquark.domain.axes import SIDE_FLOATS, AxisMap, Domain, Warp, wrap

OUTSIDE = ("nan", "clamp", "extrapolate")
# Rounding errors past an end that count as inside: one of the caller's, and one of our map's.
ROUNDINGS = 2
CACHED_RULERS = 64
OFFSET = 16  # widths between a side and 0, from which float32 loses a digit of its points
ELEMENT_FLOATS = 8  # the fewest for each element of a function

Coordinates = Array | np.ndarray


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class UnitMap:
    """Maps one coordinate to the unit interval. Maps of one kind share their compiled code."""

    numbers: Any  # the fields of `MapNumbers`, as one array
    segments: Any  # those of `AxisMap.segments`, or None without breaks
    warp: Warp = field(metadata={"static": True})
    is_mapped: bool = field(metadata={"static": True})  # whether the host has mapped x already

    @property
    def line(self) -> "MapNumbers":
        return MapNumbers(*self.numbers)


class MapNumbers(NamedTuple):
    """t = (u - low - rest) / width, where u is the warp of (x - centre) / length."""

    low: Any
    rest: Any  # what the working precision cannot hold of the lower end
    high: Any
    width: Any
    centre: Any
    length: Any
    slack: Any  # how far t may lie past an end and still be inside


class PointFormat(NamedTuple):
    """How points arrive along one axis. That determines its `UnitMap`, and can be hashed."""

    side: AxisMap
    dtype: np.dtype
    precision: float  # of the user's points
    is_mapped: bool

    @property
    def unit_map(self) -> UnitMap:
        return _unit_map(self)


def check_outside(outside: str) -> None:
    if outside not in OUTSIDE:
        raise ValueError(f"outside must be one of {OUTSIDE}; got {outside!r}.")


def to_domain(side: AxisMap, t: np.ndarray) -> np.ndarray:
    """Points of the closed unit interval on a side; unlike `from_unit` it reaches the ends."""
    at, ends = np.searchsorted(side.knots, t, side="right"), np.r_[side.low, side.breaks, side.high]
    x = np.clip(side.point(t), ends[at], np.nextafter(ends[at + 1], -np.inf))
    return np.select([t == np.r_[0, side.knots][at], t == 1], [ends[at], side.high], x)


def read_points(
    domain: Domain, points: tuple, terms: int = 1
) -> tuple[list[Coordinates], tuple[PointFormat, ...]]:
    """One array in the working precision for each axis, and its format. Host arrays stay there.

    The number of `terms` tells about how fine the detail is that the points must resolve.
    """
    if len(points) != len(domain):
        call = "a(x)" if len(domain) == 1 else "a(x, y), or a(*points.T) for rows of points"
        raise TypeError(
            f"A function on {list(domain)} takes one argument for each axis; got "
            f"{len(points)}. Call it as {call}."
        )
    arrays, point_formats = zip(
        *map(partial(_read_axis, terms ** (1 / len(domain))), domain, points)
    )
    return list(arrays), point_formats


def grid_lengths(domain: Domain, axes: tuple) -> list[int]:
    """Check the arguments of `on_grid`."""
    shapes = [x.shape for x in read_points(domain, axes)[0]]
    if any(len(shape) != 1 for shape in shapes):
        raise ValueError(
            f"on_grid takes a one-dimensional array for each axis; got shapes {shapes}. For "
            f"points of any other shape, call the function itself."
        )
    return [length for (length,) in shapes]


def grid_points(domain: Domain, axes: tuple) -> list[Coordinates]:
    """The arguments of `on_grid`, in shapes that broadcast to the grid."""
    lengths, arrays = grid_lengths(domain, axes), map(as_coordinates, fetched(*axes))
    return [
        x.reshape(n, *[1] * (len(axes) - 1 - axis))
        for axis, (x, n) in enumerate(zip(arrays, lengths))
    ]


def as_coordinates(given: Any) -> Coordinates:
    if isinstance(given, jax.Array):
        return given
    if isinstance(given, np.ma.MaskedArray):
        return np.where(given.mask, np.nan, given.data)
    if isinstance(given, list | tuple) and is_traced(given):
        return jnp.asarray(given)
    return np.asarray(float(given) if isinstance(given, int) else given)


def _read_axis(elements: float, side: AxisMap, given: Any) -> tuple[Coordinates, PointFormat]:
    x = as_coordinates(given)
    floating, dtype = jnp.issubdtype(x.dtype, jnp.floating), working_dtype()
    if not floating and x.dtype.kind not in "biu":
        remedy = " For a function of a function, use compose(a, b)." * callable(given)
        raise TypeError(
            f"Points must be real numbers; got {type(given).__name__} of {x.dtype}.{remedy}"
        )
    precision = max(float(jnp.finfo(x.dtype if floating else float).eps), np.finfo(float).eps)
    is_mapped = dtype == np.float32 and not is_traced(x) and x.dtype != dtype
    if dtype == np.float32 and not is_mapped:
        if not floating and side.is_affine and is_coarse(side):
            x, side = _from_lower_end(x, side)
        elif is_coarse(side, elements):
            raise ValueError(
                f"In float32, points of the side {side} are {_gap(side):g} apart, which is too "
                f"coarse for this function. Call {ENABLE_X64} first, or shift the variable. "
                f"Integers work too, and outside of transformations so do NumPy's float64."
            )
    with np.errstate(all="ignore"):  # what float32 cannot hold is outside, or infinite
        if is_mapped:
            x = side.to_unit(side.wrapped(np.asarray(x, float)), dtype)
        return x.astype(dtype, copy=False), PointFormat(side, dtype, precision, is_mapped)


def is_coarse(side: AxisMap, elements: float = np.inf) -> bool:
    """Whether an offset leaves too few float32 numbers on a side, for so many elements."""
    if side.warp is Warp.ARCTAN or abs(side.low) < OFFSET * side.width:
        return False
    return _gap(side) * max(SIDE_FLOATS, ELEMENT_FLOATS * elements) > side.width


def _gap(side: AxisMap) -> float:
    return math.ulp(max(map(abs, side))) * 2**29


def _from_lower_end(x: Coordinates, side: AxisMap) -> tuple[Coordinates, AxisMap]:
    """Integers and their side, both shifted exactly so that float32 can hold them."""
    limits = np.iinfo(np.int32 if x.dtype.itemsize < 4 else x.dtype)
    start = int(np.clip(math.floor(side.low), limits.min, limits.max))
    reach = max(start - 2**31 + 1, limits.min), min(start + 2**31 - 1, limits.max)
    lowest, highest, first = (limits.dtype.type(n) for n in (*reach, start))
    x = (x.astype(limits.dtype).clip(lowest, highest) - first).astype(np.int32)
    moved = type(side)(side.low - start, side.high - start)
    return x, moved.with_breaks(place - start for place in side.breaks)


@lru_cache(CACHED_RULERS)
def _unit_map(point_format: PointFormat) -> UnitMap:
    side, dtype, precision, is_mapped = point_format
    line, reach = side.line, max(map(abs, side.line)) + (not side.is_affine)
    slack = ROUNDINGS * precision * reach / line.width
    if dtype == np.float32 and not is_mapped:
        slack = max(slack, ROUNDINGS * float(np.finfo(dtype).eps))
    with np.errstate(over="ignore"):
        rest = line.low - float(dtype.type(line.low))
        numbers = np.array(
            MapNumbers(line.low, rest, line.high, line.width, *side.units, slack), dtype
        )
    segments = side.segments(dtype) if side.breaks and not is_mapped else None
    return UnitMap(numbers, segments, side.warp, is_mapped)


def locate(
    x: Float[Array, " m"], unit_map: UnitMap, outside: str
) -> tuple[Float[Array, " m"], Bool[Array, " m"], Bool[Array, " m"]]:
    """A harmless point of the unit interval, whether it has a value, and whether it is inside."""
    t, slack = x if unit_map.is_mapped else _to_unit(x, unit_map), unit_map.line.slack
    inside = (t >= -slack) & (t <= 1 + slack)
    if unit_map.warp is Warp.WRAP:
        inside, outside = jnp.isfinite(t), "nan"
    defined = {"nan": inside, "clamp": ~jnp.isnan(t), "extrapolate": jnp.isfinite(t)}[outside]
    if outside == "extrapolate":
        return jnp.where(defined, t, 0), defined, defined
    fixed = jax.lax.stop_gradient(t)
    nearest = jnp.where(fixed > 0, jnp.where(fixed < 1, fixed, 1), 0)
    return nearest + jnp.where(inside, tangent_of(t), 0), defined, inside


def _to_unit(x: Array, unit_map: UnitMap) -> Array:
    """Comparisons of x decide the segment, so that rounding t takes no point across a break."""
    line = unit_map.line
    u = x = wrap(x, line.low, line.high) if unit_map.warp is Warp.WRAP else x
    if unit_map.warp in (Warp.LOG, Warp.ARCTAN):
        u = unit_map.warp((x - line.centre) / line.length)
    t = (u - line.low - line.rest) / line.width
    if unit_map.segments is None:
        return t
    starts, first, last = unit_map.segments
    at = count_below(starts[1:], x)
    fixed = jax.lax.stop_gradient(t)
    return fixed.clip(first[at], last[at]) + jnp.where(jnp.isinf(t), 0, t - fixed)
