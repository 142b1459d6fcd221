"""Query points: checks, the map to the unit box, and what happens outside it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxquark._util.arrays import is_traced
from jaxquark._util.placement import fetched
from jaxquark._util.precision import working_dtype
from jaxquark.axis.map import AxisMap, Domain

OUTSIDE = ("nan", "clamp", "extrapolate")
# Rounding errors past an end that count as inside: one of the caller's, and one of our map's.
ROUNDINGS = 2

Coordinates = Array | np.ndarray


class Ruler(NamedTuple):
    """Maps one coordinate to the unit interval: t = (x - low - rest) / width."""

    low: Any
    rest: Any  # what the working precision cannot hold of the lower end
    width: Any
    slack: Any  # how far t may lie past an end and still be inside
    slope: Any  # dt/dx in the user's units, even if the host has mapped x already


def check_outside(outside: str) -> None:
    if outside not in OUTSIDE:
        raise ValueError(f"outside must be one of {OUTSIDE}; got {outside!r}.")


def to_domain(side: AxisMap, t: np.ndarray) -> np.ndarray:
    """Points of the closed unit interval on a side; unlike `from_unit` it reaches the ends."""
    return np.select([t == 0, t == 1], [side.low, side.high], side.from_unit(t))


def read_points(domain: Domain, points: tuple) -> tuple[list[Coordinates], tuple[Ruler, ...]]:
    """One array in the working precision for each axis, and its ruler. Host arrays stay there."""
    if len(points) != len(domain):
        call = "a(x)" if len(domain) == 1 else "a(x, y), or a(*points.T) for rows of points"
        raise TypeError(
            f"A function on {list(domain)} takes one argument for each axis; got "
            f"{len(points)}. Call it as {call}."
        )
    arrays, rulers = zip(*map(_read_axis, domain, points))
    return list(arrays), rulers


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
    lengths, arrays = grid_lengths(domain, axes), map(_as_array, fetched(*axes))
    return [
        x.reshape(n, *[1] * (len(axes) - 1 - axis))
        for axis, (x, n) in enumerate(zip(arrays, lengths))
    ]


def _as_array(given: Any) -> Coordinates:
    if isinstance(given, jax.Array):
        return given
    if isinstance(given, np.ma.MaskedArray):
        return np.where(given.mask, np.nan, given.data)
    if isinstance(given, list | tuple) and is_traced(given):
        return jnp.asarray(given)
    return np.asarray(float(given) if isinstance(given, int) else given)


def _read_axis(side: AxisMap, given: Any) -> tuple[Coordinates, Ruler]:
    x = _as_array(given)
    floating, dtype = jnp.issubdtype(x.dtype, jnp.floating), working_dtype()
    if not floating and x.dtype.kind not in "biu":
        raise TypeError(f"Points must be real numbers; got {type(given).__name__} of {x.dtype}.")
    precision = max(float(jnp.finfo(x.dtype if floating else float).eps), np.finfo(float).eps)
    slack = ROUNDINGS * precision * max(abs(side.low), abs(side.high)) / side.width
    with np.errstate(over="ignore"):  # what float32 cannot hold is outside, or infinite
        low, width, rest = side.low, side.width, 0.0
        if dtype == np.float32 and not is_traced(x) and x.dtype != dtype:
            x, low, width = side.to_unit(np.asarray(x, float)), 0.0, 1.0
        elif dtype == np.float32:
            slack = max(slack, ROUNDINGS * float(np.finfo(dtype).eps))
            rest = low - float(np.float32(low))
        ruler = Ruler(*np.array([low, rest, width, slack, 1 / side.width], dtype))
        return x.astype(dtype, copy=False), ruler


def locate(
    x: Float[Array, " m"], ruler: Ruler, outside: str
) -> tuple[Float[Array, " m"], Bool[Array, " m"], Bool[Array, " m"]]:
    """A harmless point of the unit interval, whether it has a value, and whether it is inside."""
    t = (x - ruler.low - ruler.rest) / ruler.width
    inside = (t >= -ruler.slack) & (t <= 1 + ruler.slack)
    defined = {"nan": inside, "clamp": ~jnp.isnan(t), "extrapolate": jnp.isfinite(t)}[outside]
    if outside == "extrapolate":
        return jnp.where(defined, t, 0), defined, defined
    fixed = jax.lax.stop_gradient(t)
    nearest = jnp.where(fixed > 0, jnp.minimum(fixed, 1), 0)
    return nearest + jnp.where(inside, t - fixed, 0), defined, inside
