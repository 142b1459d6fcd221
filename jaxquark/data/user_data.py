"""A user's gridded or scattered data, checked and brought to the unit box."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxquark._util.arrays import Channels
from jaxquark._util.labels import aligned, in_order
from jaxquark.data.samples import Scatter
from jaxquark.domain.axes import AxisMap, Domain, Warp
from jaxquark.domain.box import MAX_AXES, as_domain

FEWEST = 8  # samples, among which one can stand out
MOST_WILD = 0.01  # share of the samples; more are a feature of the data
GAP = 8  # times as far from the median as the next, beyond the ratio of that one to its next

MERGED = 0.9  # share of distinct coordinates below which rounding may have merged them
COLLINEAR_RATIO = 1e-9  # of the least to the greatest singular value of points on a line

# From the root mean square and the standard deviation of each output to the error that it may have.
Weigh = Callable[[np.ndarray, np.ndarray], np.ndarray]


def wild_sample(name: str, columns: np.ndarray, numbers: np.ndarray) -> str | None:
    """Name the farthest of a few rows that are far from all others. `numbers` are the user's."""
    distances = np.hypot.reduce(abs(columns - np.median(columns, axis=0)), axis=1)
    most = max(int(MOST_WILD * len(columns)), 1)
    farthest = np.sort(distances)[::-1][: most + 2]
    if len(columns) < FEWEST or not farthest.all():
        return None
    ratios = farthest[:-1] / farthest[1:]
    if not (is_gap := ratios[:-1] > GAP * ratios[1:]).any():
        return None
    others = int(np.flatnonzero(is_gap)[-1])
    return (
        f"{name.format(numbers[distances.argmax()])} is {farthest[0] / farthest[others + 1]:.3g} "
        f"times as far from the median as any ordinary sample"
        + f", and {others} more are far too"
        * bool(others)
        + ". A least-squares fit is ruled by such a sample. If it is a mistake, or stands for a "
        "missing value, leave it out."
    )


class GridData(NamedTuple):
    """Real channels of size at most 1, on the unit box."""

    sites: list[np.ndarray]  # ascending
    values: Float[np.ndarray, "*site channel"]  # zero in the holes
    holes: Bool[np.ndarray, "*site"]
    domain: Domain
    channels: Channels
    units: Float[np.ndarray, " output"]  # of each, as a share of the channels' scale


class ScatteredData(NamedTuple):
    scatter: Scatter
    given: np.ndarray  # its points as the user gave them
    samples: int  # before copies of a row were merged
    domain: Domain
    channels: Channels
    units: Float[np.ndarray, " output"]  # of each, as a share of the channels' scale
    doubts: list[str]  # about the input, for warnings


def read_table(axes: Any, values: Any, domain: Any, weigh: Weigh) -> GridData:
    form = f"axes must be an array x, or up to {MAX_AXES} arrays (x, y, ...); got"
    if not np.iterable(axes) or next(iter(axes), None) is None:
        raise ValueError(f"{form} {axes!r}.")
    given = [axes] if np.ndim(next(iter(axes))) == 0 else list(axes)
    if len(given) > MAX_AXES:
        raise ValueError(f"{form} {len(given)} arrays. For rows of points use fit_scattered.")
    coordinates = [_read_axis(f"axes[{n}]", axis) for n, axis in enumerate(given)]
    data, shape = _numbers("values", _by_labels(given, values)), tuple(map(len, coordinates))
    if data.shape[: len(shape)] != shape:
        swapped = data.shape[: len(shape)] == shape[::-1]
        raise ValueError(
            f"values has the shape {data.shape}, but the axes have the lengths {shape}. "
            + "The values look transposed: pass values.swapaxes(0, 1), or swap the axes. " * swapped
            + "values[i, j] belongs to (axes[0][i], axes[1][j]), and any outputs come last."
        )
    box = _read_box(domain, coordinates, lambda axis, n: f"axes[{axis}][{n}]")
    columns, holes, channels, units = _read_values(data, len(shape), weigh)
    sites = [_on_unit(side, x) for side, x in zip(box, coordinates)]
    orders, sites = np.ix_(*map(np.argsort, sites)), list(map(np.sort, sites))
    for n, (side, t) in enumerate(zip(box, sites)):
        if np.any(np.diff(t) == 0):
            cause = "are a period apart" if side.warp is Warp.WRAP else "differ only by rounding"
            raise ValueError(f"Two coordinates of axes[{n}] {cause}. Drop one of them.")
    return GridData(sites, columns[orders], holes[orders], box, channels, units)


def _by_labels(axes: list, values: Any) -> Any:
    """A Series is paired with the values by its index, and an Index by its own entries."""
    if len(axes) == 1 and hasattr(axes[0], "iloc"):
        return in_order("values", values, "axes", axes[0].index)
    for n, (axis, name) in enumerate(zip(axes, ("index", "columns"))):
        labels: Any = getattr(values, name, None)
        are_indices = all(hasattr(own, "get_indexer") for own in (axis, labels))
        if are_indices and labels.is_unique and set(axis) == set(labels):
            values = values.reindex(axis) if n == 0 else values[axis]
    return values


def _read_axis(name: str, axis: Any) -> np.ndarray:
    x = _coordinates(name, axis)
    if x.ndim != 1 or len(x) < 2:
        raise ValueError(
            f"{name} must be a one-dimensional array of two or more coordinates; got the shape "
            f"{x.shape}. Pass the axes themselves, not a meshgrid, and leave out one of length 1."
        )
    distinct, counts = np.unique(x, return_counts=True)
    if len(distinct) < len(x):
        remedy = _rounding(name, axis, x) or "Average the repeated samples, or use fit_scattered."
        raise ValueError(f"{name} holds {distinct[counts.argmax()]} more than once. {remedy}")
    return x


def _rounding(name: str, given: Any, x: np.ndarray) -> str | None:
    """Whether coordinates are so dense for their type that it has made some equal."""
    dtype, distinct = np.asarray(given).dtype, np.unique(x)
    if dtype not in (np.float16, np.float32) or len(distinct) > MERGED * len(x):
        return None
    gaps = np.spacing(abs(distinct).astype(dtype))
    if len(distinct) > 1 and np.median(np.diff(distinct) / gaps[1:]) > 1:
        return None
    return (
        f"{name} is of {dtype}, whose numbers are {gaps.max():g} apart there, so different "
        f"coordinates have become equal. Make them in float64 with NumPy, or subtract an offset "
        f"first."
    )


def read_scatter(
    points: Any, values: Any, weights: Any, domain: Any, weigh: Weigh
) -> ScatteredData:
    points, values, weights = aligned({"points": points, "values": values, "weights": weights})
    x, data = _coordinates("points", points), _numbers("values", values)
    names = ["points[{}]"] if x.ndim == 1 else ["points[{}, 0]", "points[{}, 1]"]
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
    used = np.flatnonzero(~np.ma.getmaskarray(data).reshape(len(x), -1).any(axis=1))
    if len(used):
        _check_extent(x[used])
    box = _read_box(domain, x.T, lambda axis, n: f"points[{n}]")
    columns, _, channels, units = _read_values(data, 1, weigh)
    unit = np.stack(list(map(_on_unit, box, x.T)), axis=1)

    doubts = [wild_sample("values[{}]", columns[used], used)]
    for name, t, given in zip(names, unit.T, x.T):
        doubts += [wild_sample(name, t[used, None], used), _rounding("points", points, given)]
    # A copy of a row is no new evidence: held out, it would vouch for a fit of its own noise.
    rows = np.c_[unit, columns][used]
    order = np.lexsort(rows.T[::-1])
    firsts = np.flatnonzero(np.r_[True, np.diff(rows[order], axis=0).any(axis=1)])
    kept, sums = used[order[firsts]], np.add.reduceat(shares[used[order]] / shares.max(), firsts)
    periodic = tuple(side.warp is Warp.WRAP for side in box)
    scatter = Scatter(unit[kept], columns[kept], sums / sums.mean(), periodic)
    return ScatteredData(
        scatter, x[kept], len(used), box, channels, units, list(filter(None, doubts))
    )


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


def _read_box(domain: Any, coordinates: Any, name: Callable[[int, int], str]) -> Domain:
    """`name` gives that of a coordinate, from its axis and its number."""
    box = as_domain(
        [(x.min(), x.max()) for x in coordinates] if domain is None else domain, MAX_AXES
    )
    if len(box) != len(coordinates):
        raise ValueError(
            f"The domain has {len(box)} side(s), but the points have {len(coordinates)} "
            f"coordinate(s)."
        )
    for axis, (side, x) in enumerate(zip(box, coordinates)):
        if side.warp is Warp.ARCTAN:
            raise ValueError(f"The domain of data must be finite; got the side {side}. Cut it off.")
        if side.warp is not Warp.WRAP and (outside := (x < side.low) | (x > side.high)).any():
            raise ValueError(
                f"{name(axis, outside.argmax())} has {x[outside][0]}, outside the domain's side "
                f"{side}. Leave it out, or widen the domain."
            )
    return box


def _on_unit(side: AxisMap, x: np.ndarray) -> np.ndarray:
    """The upper end of a period stays there, as tables often hold both ends."""
    return side.to_unit(np.where(x == side.high, x, side.wrapped(x))).clip(0, 1)


def _read_values(
    data: np.ma.MaskedArray, axes: int, weigh: Weigh
) -> tuple[np.ndarray, np.ndarray, Channels, np.ndarray]:
    """Real channels in which all outputs may have the same error, the holes, and their units.

    A sample is missing if any of its outputs is masked.
    """
    shape, outputs = data.shape[:axes], data.shape[axes:]
    if not math.prod(outputs):
        raise ValueError(f"values has no outputs: its shape is {data.shape}.")
    holes = np.asarray(np.ma.getmaskarray(data).reshape(*shape, -1).any(axis=-1))
    if holes.all():
        raise ValueError("There are no samples: every value is masked or has the weight 0.")
    filled = np.where(holes.reshape(shape + (1,) * len(outputs)), 0, data.data)
    _check_finite("values", filled, "Mark missing values with np.ma.masked_invalid(values).")
    filled = filled.reshape(*shape, -1)
    known = filled[~holes]
    tops = np.where(known.any(axis=0), abs(known).max(axis=0), 1)
    sizes = np.sqrt(np.mean(abs(known / tops) ** 2, axis=0)), np.std(known / tops, axis=0)
    allowed = weigh(*(tops * size for size in sizes))
    units = np.where(allowed > 0, allowed / (allowed.max() or 1), 1)
    channels = np.ascontiguousarray(filled / units).view(float)
    scale = float(np.abs(channels).max()) or 1.0
    return channels / scale, holes, Channels(outputs, np.iscomplexobj(data), scale), units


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
