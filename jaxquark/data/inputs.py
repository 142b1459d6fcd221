"""A user's gridded or scattered data, checked and brought to the unit square."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxquark.axis.domain import as_plain_domain
from jaxquark.axis.map import Domain
from jaxquark.data.guesses import Points, Values

COLLINEAR_RATIO = 1e-9  # of the least to the greatest singular value of points on a line


class Units(NamedTuple):
    """What was taken off the data. A fit sees real channels of size at most 1 on the unit box."""

    domain: Domain
    outputs: tuple[int, ...]
    is_complex: bool
    scale: float

    def restore(self, channels: Float[np.ndarray, "n channel"]) -> np.ndarray:
        values = np.ascontiguousarray(channels * self.scale)
        return (values.view(complex) if self.is_complex else values).reshape(-1, *self.outputs)


class GridData(NamedTuple):
    sites: list[np.ndarray]  # ascending, for two axes
    values: Float[np.ndarray, "x y channel"]  # zero in the holes
    holes: Bool[np.ndarray, "x y"]
    units: Units


class ScatteredData(NamedTuple):
    points: Points
    values: Values
    weights: Float[np.ndarray, " point"]  # positive, with a mean of 1
    samples: int  # before copies of a row were merged
    units: Units


def read_table(axes: Any, values: Any) -> GridData:
    if not np.iterable(axes) or next(iter(axes), None) is None:
        raise ValueError(f"axes must be an array x or a pair of arrays (x, y); got {axes!r}.")
    given = [axes] if np.ndim(next(iter(axes))) == 0 else list(axes)
    if len(given) > 2:
        raise ValueError(
            f"axes must be an array x or a pair of arrays (x, y); got {len(given)} arrays. For "
            f"rows of points use fit_scattered."
        )
    coordinates = [_read_axis(f"axes[{n}]", axis) for n, axis in enumerate(given)]
    data, shape = _numbers("values", values), tuple(map(len, coordinates))
    if data.shape[: len(shape)] != shape:
        swapped = data.shape[: len(shape)] == shape[::-1]
        raise ValueError(
            f"values has the shape {data.shape}, but the axes have the lengths {shape}. "
            + "The values look transposed: pass values.swapaxes(0, 1), or swap the axes. " * swapped
            + "values[i, j] belongs to (axes[0][i], axes[1][j]), and any outputs come last."
        )
    domain = as_plain_domain([(x.min(), x.max()) for x in coordinates], "fit_grid")
    channels, holes, units = _read_values(data, len(shape), domain)
    orders = np.ix_(*map(np.argsort, coordinates))
    sites = [side.to_unit(np.sort(x)) for side, x in zip(domain, coordinates)]
    if any(np.any(np.diff(t) == 0) for t in sites):
        raise ValueError("Two coordinates of an axis differ only by rounding. Drop one of them.")
    if len(sites) == 1:
        return GridData(
            [*sites, np.zeros(1)], channels[orders][:, None], holes[orders][:, None], units
        )
    return GridData(sites, channels[orders], holes[orders], units)


def _read_axis(name: str, axis: Any) -> np.ndarray:
    x = _coordinates(name, axis)
    if x.ndim != 1 or len(x) < 2:
        raise ValueError(
            f"{name} must be a one-dimensional array of two or more coordinates; got the shape "
            f"{x.shape}. Pass the axes themselves, not a meshgrid, and leave out one of length 1."
        )
    distinct, counts = np.unique(x, return_counts=True)
    if len(distinct) < len(x):
        raise ValueError(
            f"{name} holds {distinct[counts.argmax()]} more than once. Average the repeated "
            f"samples, or use fit_scattered."
        )
    return x


def read_scatter(points: Any, values: Any, weights: Any, domain: Any) -> ScatteredData:
    x, data = _coordinates("points", points), _numbers("values", values)
    x = x[:, None] if x.ndim == 1 else x
    if not x.size:
        raise ValueError("There are no samples: points is empty.")
    if x.ndim != 2 or x.shape[1] > 2 or data.shape[:1] != x.shape[:1]:
        raise ValueError(
            f"points must have the shape (n,), (n, 1) or (n, 2), and values one row for each "
            f"point; got {x.shape} and {data.shape}. For x and y pass np.column_stack([x, y])."
        )
    shares = _read_weights(weights, len(x))
    data = np.ma.masked_where(np.broadcast_to(shares == 0, data.T.shape).T, data)
    used = ~np.ma.getmaskarray(data).reshape(len(x), -1).any(axis=1)
    if used.any():
        _check_extent(x[used])
    box = _read_box(domain, x)
    channels, _, units = _read_values(data, 1, box)
    unit = np.zeros((len(x), 2))
    unit[:, : len(box)] = np.transpose([side.to_unit(t) for side, t in zip(box, x.T)])
    # A copy of a row is no new evidence: held out, it would vouch for a fit of its own noise.
    rows, which = np.unique(np.c_[unit, channels][used], axis=0, return_inverse=True)
    shares = np.bincount(which.ravel(), shares[used] / shares.max())
    return ScatteredData(rows[:, :2], rows[:, 2:], shares / shares.mean(), int(used.sum()), units)


def _read_weights(weights: Any, count: int) -> np.ndarray:
    shares = np.ones(count) if weights is None else _coordinates("weights", weights)
    if shares.shape != (count,):
        raise ValueError(
            f"weights must hold one number for each of the {count} points; got the shape "
            f"{shares.shape}."
        )
    if shares.min() < 0:
        raise ValueError(
            f"weights[{shares.argmin()}] is negative. A weight is like 1/variance; 0 drops a point."
        )
    return shares


def _check_extent(x: np.ndarray) -> None:
    widths = np.ptp(x, axis=0)
    if not widths.any():
        raise ValueError(
            f"All samples are at the one point {x[0].tolist()}, which determines no function. "
            f"Their mean is all that can be known."
        )
    singular_values = np.linalg.svd(
        (x - x.mean(axis=0)) / np.where(widths, widths, 1), compute_uv=False
    )
    if singular_values[-1] <= COLLINEAR_RATIO * singular_values[0]:
        raise ValueError(
            "The points are collinear, so they say nothing about the values beside their line. "
            "Fit them as a function of one variable, the position along that line."
        )


def _read_box(domain: Any, x: np.ndarray) -> Domain:
    domain = np.c_[x.min(axis=0), x.max(axis=0)] if domain is None else domain
    box = as_plain_domain(domain, "fit_scattered")
    if len(box) != x.shape[1]:
        raise ValueError(
            f"The domain has {len(box)} side(s), but the points have {x.shape[1]} coordinate(s)."
        )
    low, high = np.transpose(box)
    if (outside := ((x < low) | (x > high)).any(axis=1)).any():
        raise ValueError(
            f"points[{outside.argmax()}] is {x[outside][0].tolist()}, outside the domain {box}. "
            f"Leave it out, or widen the domain."
        )
    return box


def _read_values(
    data: np.ma.MaskedArray, axes: int, domain: Domain
) -> tuple[np.ndarray, np.ndarray, Units]:
    """Real channels, and the holes: a sample is missing if any of its outputs is masked."""
    shape, outputs = data.shape[:axes], data.shape[axes:]
    if not math.prod(outputs):
        raise ValueError(f"values has no outputs: its shape is {data.shape}.")
    holes = np.asarray(np.ma.getmaskarray(data).reshape(*shape, -1).any(axis=-1))
    if holes.all():
        raise ValueError("There are no samples: every value is masked or has the weight 0.")
    filled = np.where(holes.reshape(shape + (1,) * len(outputs)), 0, data.data)
    _check_finite("values", filled, "Mark missing values with np.ma.masked_invalid(values).")
    channels = np.ascontiguousarray(filled.reshape(*shape, -1)).view(float)
    scale = float(np.abs(channels).max()) or 1.0
    return channels / scale, holes, Units(domain, outputs, np.iscomplexobj(data), scale)


def _coordinates(name: str, given: Any) -> np.ndarray:
    array = _numbers(name, given).filled(np.nan)
    if np.iscomplexobj(array):
        raise TypeError(f"{name} must be real; got complex numbers.")
    _check_finite(name, array, "Drop that sample.")
    return array


def _check_finite(name: str, array: np.ndarray, remedy: str) -> None:
    if not np.isfinite(array).all():
        place = np.argwhere(~np.isfinite(array))[0].tolist()
        raise ValueError(f"{name}{place} is {array[tuple(place)]}. {remedy}")


def _numbers(name: str, given: Any) -> np.ma.MaskedArray:
    """Any array of numbers, in double precision."""
    if isinstance(given, jax.core.Tracer):
        raise TypeError(
            f"{name} is traced, but choosing terms cannot be. Fit outside jit, vmap and grad, and "
            f"pass the approximant in."
        )
    try:
        may_mask = isinstance(given, np.ma.MaskedArray | list | tuple)
        array = np.ma.asarray(given if may_mask else np.asarray(given))
        if array.dtype.kind in "SUmM":
            raise TypeError(f"got {array.dtype}")
        return np.ma.asarray(array, complex if array.dtype.kind == "c" else float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a rectangular array of numbers: {error}. Convert dates and text first."
        ) from None
